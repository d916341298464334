"""The projector-splitting integrator of Lubich and Oseledets."""

from portabug import _checks
from portabug._algebra.lowrank import LowRank
from portabug._algebra.matrix import Term
from portabug._methods.base import Function, Method
from portabug._methods.substeps import Substeps
from portabug._methods.tableau import Tableau, as_tableau, describe
from portabug._methods.tangent import widened
from portabug._stepping.outcome import Outcome
from portabug._stepping.truncation import Truncation
from portabug._types import Array, Small, double


class ProjectorSplitting(Method):
    """Lie (`order=1`) or Strang (`order=2`) splitting of the tangent-space projector.

    Each substep is one step of the tableau `substeps`. The rank is fixed, and F is projected
    on the tangent space. The S-step runs backward in time, which can be unstable under strong
    dissipation.
    """

    _adapts_rank = False

    def __init__(self, order: int = 2, *, substeps: str | Tableau = "heun") -> None:
        self.order = _checks.one_of("order", order, (1, 2))
        self.substeps = as_tableau("substeps", substeps)
        if self.substeps.order < self.order:
            raise ValueError(f"substeps must have order {self.order} or more")

    def _step(
        self, f: Function, t: float, Y: LowRank, h: float, rule: Truncation, estimate: bool
    ) -> Outcome:
        def qr(X: Array) -> tuple[Array, Small]:
            Q, R = Y._backend.qr(X)
            return Q, R.astype(double(R.dtype))

        Y, neglected, missed = widened(f, t, Y, h, rule)
        solve, (U, S, W), part = Substeps(f, Y._backend, self.substeps), Y._term, h / self.order
        U, S = qr(solve.K(t, part, U, S, W))
        S = solve.S(t, part, U, S, W, sign=-1)
        W, R = qr(solve.L(t, h, U, S, W))
        S = R.T
        if self.order == 2:
            S = solve.S(t + part, part, U, S, W, sign=-1)
            U, S = qr(solve.K(t + part, part, U, S, W))
        return Outcome(LowRank._of(Y._backend, Term(U, S, W)).truncate(Y.rank), neglected, missed)

    def __repr__(self) -> str:
        return f"ProjectorSplitting(order={self.order}, substeps={describe(self.substeps)})"
