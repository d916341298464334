"""The method of a run that names none: a pair of order 4 or 5, chosen as the run goes.

Where accuracy sets the step, the fifth order covers the most time with its stages. Where stability
or an output does, the fourth order does, and it damps the fast waves that the fifth amplifies.
`stiffness.py` changes to the third method, which is implicit.
"""

from portabug._control.error import Attempt
from portabug._control.state import Control
from portabug._control.tuning import TUNING
from portabug._methods.implicit import ImplicitBUG
from portabug._methods.method import Method
from portabug._methods.rkbug import RKBUG
from portabug._methods.tableau import Tableau
from portabug._state.kind import AnyKind, Members

# From Kutta's family of order 4, with the stability of the classical RK4. Its estimate takes one
# more stage, which is the next step's first. With symmetric nodes, as in RK4 and the 3/8 rule, the
# estimate would not see a pulse in the middle of a step.
_B = [1 / 9, 16 / 63, 125 / 252, 5 / 36]
_KUTTA = Tableau(
    [[], [1 / 4], [-6 / 25, 21 / 25], [6 / 5, -57 / 35, 10 / 7], _B],
    [*_B, 0],
    embedded=[5 / 54, 8 / 27, 25 / 54, 5 / 54, 1 / 18],
)
# Cash and Karp, ACM Transactions on Mathematical Software 16 (1990), 201–222. For the same step on
# a smooth solution, its estimate sees a jump in f 8 times as clearly as that of Dormand and Prince.
_CASH_KARP = Tableau(
    [
        [],
        [1 / 5],
        [3 / 40, 9 / 40],
        [3 / 10, -9 / 10, 6 / 5],
        [-11 / 54, 5 / 2, -70 / 27, 35 / 27],
        [1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096],
    ],
    [37 / 378, 0, 250 / 621, 125 / 594, 0, 512 / 1771],
    embedded=[2825 / 27648, 0, 18575 / 48384, 13525 / 55296, 277 / 14336, 1 / 4],
)
_FOURTH, _FIFTH, IMPLICIT = range(3)
_WORK = 1.5  # Of a step of the fifth order. It is not timed, so that a run can be repeated exactly.
_SLOW_TURN = 0.6
_VOTES = 3  # A change takes so many more steps that speak for it than against it.


def automatic_methods() -> tuple[Method, ...]:
    return RKBUG(_KUTTA), RKBUG(_CASH_KARP), ImplicitBUG()


def first_method(kinds: tuple[AnyKind, ...], Y: Members) -> int:
    norms = (X.norm() or 1.0 for X in Y)
    tightest = min(kind.tolerance(norm) / norm for kind, norm in zip(kinds, norms, strict=True))
    return _FIFTH if tightest < TUNING.fifth_order_below else _FOURTH


def chosen(control: Control, seen: Attempt, is_cut: bool, steps: int) -> Control:
    """Choose the pair for the next step. Each return to the fourth order lasts longer."""
    turn = min(trend.turn for trend in seen.trends)
    if control.method == _FOURTH:
        # An error in the weak directions may be a fast wave, unless it changes slowly.
        is_other_better = turn < (1 if seen.size > seen.distortion else _SLOW_TURN) and not is_cut
    else:
        is_other_better = turn == 1 or (is_cut and seen.error < TUNING.idle)
    votes = control.votes + (1 if is_other_better or control.votes < 0 else -min(1, control.votes))
    if votes < _VOTES:
        return control._replace(votes=votes)
    if control.method == _FOURTH:
        return control._replace(h=_WORK * control.h, trends=(), method=_FIFTH, votes=1)
    return control._replace(h=control.h / _WORK, trends=(), method=_FOURTH, votes=-steps // 2)
