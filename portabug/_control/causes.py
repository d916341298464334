"""What has set the length of a step, and the rank after it. `Solution.explain` has the words."""

from portabug._control import limits
from portabug._control.error import UNSOLVED, Attempt
from portabug._control.settings import Settings
from portabug._control.state import Ledger, State
from portabug._state.kind import AnyKind
from portabug._state.outcome import Member

# Accuracy alone lets a member move by about the fourth root of its tolerance in a step. One that
# moves so many times less is held back by a part of it that is fast and faint.
_HELD_BACK = 30
_NEARLY = 0.98
_EASY = 0.05  # A step with this part of the error that it aims at could have been far longer.


def of_limit(settings: Settings, state: State, h: float, is_at_a_switch: bool) -> str | None:
    """None if its error or a stop has ended the step."""
    seen = state.control.outlook
    if is_at_a_switch and (seen.rough or seen.clear == seen.switch):  # Up to it, or across it.
        return "switch"
    if h < _NEARLY * limits.longest(settings, state):
        return None
    if h >= _NEARLY * seen.longest:
        return "source"
    return "longest" if settings.max_step is None else "max_step"


def of_error(kinds: tuple[AnyKind, ...], state: State, attempt: Attempt) -> str:
    outcomes = attempt.outcomes or ()
    if state.noise.found or state.budget.is_waived:
        return "noise"
    if any(x.feedback.is_limiting or x.feedback.stiffness > 1 for x in outcomes):
        return "explicit part"
    held_back = [
        x.motion < norm * (kind.tolerance(norm) / norm) ** (1 / 4) / _HELD_BACK
        for kind, x in zip(kinds, outcomes, strict=True)
        if x.motion and (norm := x.y.norm())
    ]
    if held_back and all(held_back):
        return "fast mode"
    if attempt.error < _EASY:
        return "recovery"
    if attempt.distortion > attempt.size:
        return "weak directions"
    members = zip(kinds, (Y.norm() for Y in state.y), outcomes, strict=True)
    keeps_norms = all(abs(x.y.norm() - norm) <= kind.tolerance(norm) for kind, norm, x in members)
    return "wave" if keeps_norms else "accuracy"


def of_rejection(attempt: Attempt) -> str:
    if attempt.outcomes is not None:
        return "error"
    return "unsolved" if attempt is UNSOLVED else "not finite"


def of_rank(kind: AnyKind, Y: Member, ledger: Ledger) -> str:
    rule, rank = kind.policy.whole, kind.rank(Y)
    if isinstance(kind.policy.asked, int):
        return "rank"
    if rank == rule.max_rank < min(kind.shape) - rule.conserved:
        return "max_rank"
    if rank == rule.min_rank > 1:
        return "min_rank"
    return "alpha" if kind.policy.paper else "others" if ledger.strictness < 0.1 else "tolerance"
