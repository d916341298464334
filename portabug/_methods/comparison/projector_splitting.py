"""The projector-splitting integrator of Lubich and Oseledets."""

from portabug._algebra.terms import FactoredTerm
from portabug._array.matrices import LowRank, backend_of, from_term, term_of
from portabug._foundations import checks
from portabug._foundations.types import Small, Tall, double
from portabug._kinds.matrix.frame import MatrixRule
from portabug._methods.comparison.base import ForOneMatrix, Function
from portabug._methods.comparison.substeps import Substeps
from portabug._methods.comparison.tangent import widened
from portabug._methods.tableau import Tableau, as_tableau, describe
from portabug._state.outcome import Outcome


class ProjectorSplitting(ForOneMatrix):
    """The splitting of the tangent-space projector into K-, S- and L-steps.

    The rank is fixed, and F is projected on the tangent space. The S-step runs backward in time,
    which can be unstable under strong dissipation.

    Parameters
    ----------
    order : {1, 2}, default 2
        Lie or Strang splitting.
    substeps : Tableau or str, default "heun"
        Each substep is one step of this tableau.

    Examples
    --------
    >>> method = pb.ProjectorSplitting(order=2)
    >>> Y = pb.solve(lambda t, Y: -Y, (0, 1), [[1.0]], method=method, dt=0.01, rank=1).final
    >>> round(float(Y[0, 0]), 4)
    0.3679
    """

    _adapts_rank = False

    def __init__(self, order: int = 2, *, substeps: str | Tableau = "heun") -> None:
        self.order = checks.one_of("order", order, (1, 2))
        self.substeps = as_tableau("substeps", substeps)
        if self.substeps.order < self.order:
            raise ValueError(f"substeps must have order {self.order} or more")

    def _step(self, f: Function, t: float, Y: LowRank, h: float, rule: MatrixRule) -> Outcome:
        def qr(X: Tall) -> tuple[Tall, Small]:
            Q, R = backend_of(Y).qr(X)
            return Q, R.astype(double(R.dtype))

        Y, neglected, missed = widened(f, t, Y, h, rule)
        solve, (U, S, W), part = (
            Substeps(f, backend_of(Y), self.substeps),
            term_of(Y),
            h / self.order,
        )
        U, S = qr(solve.K(t, part, U, S, W))
        S = solve.S(t, part, U, S, W, sign=-1)
        W, R = qr(solve.L(t, h, U, S, W))
        S = R.T
        if self.order == 2:
            S = solve.S(t + part, part, U, S, W, sign=-1)
            U, S = qr(solve.K(t + part, part, U, S, W))
        return Outcome(
            from_term(backend_of(Y), FactoredTerm(U, S, W)).truncate(Y.rank), neglected, missed
        )

    def __repr__(self) -> str:
        return f"ProjectorSplitting(order={self.order}, substeps={describe(self.substeps)})"
