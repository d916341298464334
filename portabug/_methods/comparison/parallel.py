"""The parallel rank-adaptive integrator of Ceruti, Kusch and Lubich."""

import numpy as np

from portabug._array.matrices import LowRank, backend_of, term_of
from portabug._bases.round_trips import together
from portabug._kinds.matrix.frame import MatrixFrame, MatrixRule
from portabug._methods.comparison.base import ForOneMatrix, Function
from portabug._methods.comparison.substeps import Substeps
from portabug._methods.comparison.tangent import widened
from portabug._methods.tableau import Tableau, as_tableau, describe
from portabug._state.outcome import Outcome


class ParallelBUG(ForOneMatrix):
    """The parallel BUG integrator, of order 1: its K-, L- and S-steps do not wait for each other.

    There is no Galerkin step on the enlarged bases.

    Parameters
    ----------
    substeps : Tableau or str, default "heun"
        Each of the three is one step of this tableau.

    Examples
    --------
    >>> Y = pb.solve(lambda t, Y: -Y, (0, 1), [[1.0]], method=pb.ParallelBUG(), dt=0.01).final
    >>> round(float(Y[0, 0]), 4)
    0.3679
    """

    order = 1

    def __init__(self, *, substeps: str | Tableau = "heun") -> None:
        self.substeps = as_tableau("substeps", substeps)

    def _step(self, f: Function, t: float, Y: LowRank, h: float, rule: MatrixRule) -> Outcome:
        Y, neglected, missed = widened(f, t, Y, h, rule)
        solve, frame = Substeps(f, backend_of(Y), self.substeps), MatrixFrame(Y, h, rule, 1)
        columns, rows = solve.K(t, h, *term_of(Y)), solve.L(t, h, *term_of(Y))
        K, L = together(frame.backend, frame.left.include(columns), frame.right.include(rows))
        S, r = solve.S(t, h, *term_of(Y)), Y.rank
        frame.note_outside([(frame.left, columns, K, np.eye(r)), (frame.right, rows, L, np.eye(r))])
        corner = np.zeros((len(K) - r, len(L) - r))
        point = frame.truncate(np.block([[S, L[r:].T], [K[r:], corner]]))
        return Outcome(
            frame.member(point), point.dropped + neglected, missed, left_out=frame.left_out
        )

    def __repr__(self) -> str:
        return f"ParallelBUG(substeps={describe(self.substeps)})"
