"""The method of a run that names none: a pair of order 4 or 5, chosen as the run goes.

Where accuracy sets the step, the fifth order takes the longest steps for its stages. Where
stability does, the fourth order does, and it damps the fast waves that the fifth amplifies.
"""

from portabug._control.state import Control
from portabug._methods.method import Method
from portabug._methods.rkbug import RKBUG
from portabug._methods.tableau import Tableau
from portabug._state.kind import AnyKind, Members

# Kutta's 3/8 rule. Its estimate takes one more stage, which is the next step's first. The classical
# RK4 has the same stability, but too few distinct nodes for an estimate that sees a forcing.
_B = [1 / 8, 3 / 8, 3 / 8, 1 / 8]
_THREE_EIGHTHS = Tableau(
    [[], [1 / 3], [-1 / 3, 1], [1, -1, 1], _B],
    [*_B, 0],
    embedded=[1 / 9, 5 / 12, 1 / 3, 1 / 12, 1 / 18],
)
_FOURTH, _FIFTH = range(2)
_SMOOTH, _ROUGH = 0.7, 1.2
_LOW_DISTORTION = 0.3
_VOTES = 2
_SHORT = 0.4
_WAIT = 8
_TIGHT = 5e-5
FIFTH = Tableau(
    [
        [], [1 / 5], [3 / 40, 9 / 40], [3 / 10, -9 / 10, 6 / 5], [-11 / 54, 5 / 2, -70 / 27, 35 / 27],
        [1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096],
    ],
    [37 / 378, 0, 250 / 621, 125 / 594, 0, 512 / 1771],
    embedded=[2825 / 27648, 0, 18575 / 48384, 13525 / 55296, 277 / 14336, 1 / 4],
)  # fmt: skip


def first_method(kinds: tuple[AnyKind, ...], Y: Members) -> int:
    tolerances = (kind.tolerance(X.norm()) / X.norm() if X.norm() else kind.rtol for kind, X in zip(kinds, Y, strict=True))
    return _FIFTH if min(tolerances) < _TIGHT else _FOURTH


def automatic_methods() -> tuple[Method, ...]:
    return RKBUG(_THREE_EIGHTHS), RKBUG(FIFTH)


def chosen(control: Control, size: float, distortion: float, is_cut: bool) -> Control:
    """Choose the pair for the next step, from the errors of the last in units of the target."""
    turn = control.last_turn
    if control.method == _FOURTH:
        is_other_better = turn < _SMOOTH and distortion < _LOW_DISTORTION and not is_cut
    else:
        is_other_better = turn > _ROUGH or distortion > max(size, _LOW_DISTORTION) or (is_cut and size < _SHORT**5)
    votes = control.votes + 1 if is_other_better else max(min(control.votes + 1, 0), control.votes - 1)
    if votes < _VOTES:
        return control._replace(votes=votes)
    if control.method == _FOURTH:
        return control._replace(h=control.h * 1.5, last_samples=None, method=_FIFTH, votes=0)
    return control._replace(h=control.h / 1.5, last_samples=None, method=_FOURTH, votes=-_WAIT)
