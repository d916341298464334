"""The method of a run that names none: a pair of order 4 or 5, chosen as the run goes.

Where accuracy sets the step, the fifth order takes the longest steps for its stages. Where
stability does, the fourth order does, and it damps the fast waves that the fifth amplifies.

Of the fifth-order pairs, Tsitouras's is the more accurate, but it feeds fast waves more than
Dormand–Prince does. So it takes over only while the weak directions are quiet.
"""

from typing import NamedTuple

from portabug._control.state import Choice, Control
from portabug._methods.method import Method
from portabug._methods.rkbug import RKBUG
from portabug._methods.tableau import Tableau

# Kutta's 3/8 rule. Its estimate takes one more stage, which is the next step's first. The classical
# RK4 has the same stability, but too few distinct nodes for an estimate that sees a forcing.
_B = [1 / 8, 3 / 8, 3 / 8, 1 / 8]
_THREE_EIGHTHS = Tableau(
    [[], [1 / 3], [-1 / 3, 1], [1, -1, 1], _B],
    [*_B, 0],
    embedded=[1 / 9, 5 / 12, 1 / 3, 1 / 12, 1 / 18],
)
_FOURTH, _FIFTH, _QUIET_FIFTH = range(3)
# The work of a step of each. It is counted and not timed, so that a run can be repeated exactly.
_WORK = 1.0, 1.5, 1.5
# The fifth order is worth a try below the first |hλ|, and the fourth above the second.
_SMOOTH, _ROUGH = 0.7, 1.2
_LOW_DISTORTION = 0.3
# The fourth order is enough for a step that is cut to this share of what the fifth could take.
_SHORT = 0.4
# A change is judged after this many steps.
_TRIAL_STEPS = 3
_LONGEST_WAIT = 64
# The weak directions are quiet if `distortion` is below this share of `size` for so many steps.
_QUIET, _QUIET_STEPS = 0.25, 5


def automatic_methods() -> tuple[Method, ...]:
    return RKBUG(_THREE_EIGHTHS), RKBUG("dopri5"), RKBUG("tsit5")


class Evidence(NamedTuple):
    """What a step says about the pair that took it."""

    #: The step, and the one that would be just on target.
    h: float
    natural: float
    #: Whether an output or a limit, and not the error, set the step.
    is_cut: bool
    #: The errors, which are 1 on target, and |hλ| for the mode that dominates the first.
    size: float
    distortion: float
    turn: float

    @property
    def possible(self) -> float:
        """The step that this pair can keep up.

        It is little above the last one, because near the limit of stability a small error does not
        mean that a longer step would work.
        """
        return self.h if self.is_cut else min(self.natural, 1.2 * self.h)


def _is_worth_leaving(method: int, seen: Evidence) -> bool:
    if method != _FOURTH:
        is_short = seen.is_cut and seen.possible < _SHORT * seen.natural
        return seen.turn > _ROUGH or seen.distortion > seen.size or is_short
    return seen.turn < _SMOOTH and seen.distortion < _LOW_DISTORTION and not seen.is_cut


def chosen(control: Control, seen: Evidence) -> Control:
    """Choose the pair for the next step.

    After enough steps that favour the other order, that gets a trial. It stays only if it covers
    more time for the same work.
    """
    choice, pace = control.choice, seen.possible / _WORK[control.choice.method]
    other = _FIFTH if choice.method == _FOURTH else _FOURTH
    if choice.trial:
        choice = choice._replace(trial=choice.trial - 1, margin=choice.margin * pace / choice.rival)
        if choice.trial:
            return control._replace(choice=choice)
        if choice.margin >= 1:
            # The fourth order is the safer one, so a return to it never has to wait long.
            wait = Choice().wait if choice.method == _FIFTH else choice.wait
            return control._replace(choice=choice._replace(wait=wait))
        return _changed(control, choice.rival, Choice(other, wait=choice.wait))
    votes = choice.votes + 1 if _is_worth_leaving(choice.method, seen) else max(0, choice.votes - 1)
    if votes < choice.wait:
        return _within_order(control, choice._replace(votes=votes), seen)
    # Each try makes the next one wait longer.
    wait = min(3 * choice.wait, _LONGEST_WAIT)
    return _changed(control, pace, Choice(other, 0, wait, _TRIAL_STEPS, pace))


def _within_order(control: Control, choice: Choice, seen: Evidence) -> Control:
    """Change between the two fifth-order pairs, as the weak directions are quiet or not."""
    quiet = choice.quiet + 1 if seen.distortion < _QUIET * seen.size else min(choice.quiet, 0)
    method = choice.method
    if method == _FIFTH and quiet >= _QUIET_STEPS:
        method = _QUIET_FIFTH
    elif method == _QUIET_FIFTH and seen.distortion > seen.size:
        method, quiet = _FIFTH, -_LONGEST_WAIT
    samples = control.last_samples if method == choice.method else None
    return control._replace(
        choice=choice._replace(method=method, quiet=quiet), last_samples=samples
    )


def _changed(control: Control, pace: float, choice: Choice) -> Control:
    return control._replace(h=pace * _WORK[choice.method], last_samples=None, choice=choice)
