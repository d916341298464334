"""The parallel rank-adaptive integrator of Ceruti, Kusch and Lubich."""

import numpy as np

from portabug import _small
from portabug._algebra.compress import rank_for, tail_norms
from portabug._algebra.lowrank import LowRank
from portabug._methods.base import Function, Method
from portabug._methods.substeps import Substeps
from portabug._methods.tableau import Tableau, as_tableau, describe
from portabug._stepping.frame import Frame, Outcome, Point
from portabug._stepping.trips import together
from portabug._stepping.truncation import Truncation


class ParallelBUG(Method):
    """The parallel BUG integrator, of order 1: its K-, L- and S-steps do not wait for each other.

    Each is one step of the tableau `substeps`. There is no Galerkin step on the enlarged bases.
    """

    order = 1

    def __init__(self, *, substeps: str | Tableau = "heun") -> None:
        self.substeps = as_tableau("substeps", substeps)

    def _step(
        self, f: Function, t: float, Y: LowRank, h: float, rule: Truncation, estimate: bool
    ) -> Outcome:
        if rule.probe is not None and not rule.is_fixed:
            Y = _widened(f, t, Y, h, rule)
        solve, frame = Substeps(f, Y._backend, self.substeps), Frame(Y, h, rule, 1)
        K, L = together(
            frame.backend,
            frame.left.include(solve.K(t, h, *Y._term)),
            frame.right.include(solve.L(t, h, *Y._term)),
        )
        S, r = solve.S(t, h, *Y._term), Y.rank
        corner = np.zeros((len(K) - r, len(L) - r))
        return frame.outcome(frame.truncate(np.block([[S, L[r:].T], [K[r:], corner]]), final=True))

    def __repr__(self) -> str:
        return f"ParallelBUG(substeps={describe(self.substeps)})"


def _widened(f: Function, t: float, Y: LowRank, h: float, rule: Truncation) -> LowRank:
    """Y with zero singular values where F has a part that the step's empty corner would lose."""
    frame, r = Frame(Y, h, rule, 1), Y.rank
    increment = frame.increment([1.0], [frame.absorb(f(t, Y), frame.start)])
    if not increment[r:, r:].size:
        return Y
    left, sigma, right = _small.svd(increment[r:, r:])
    tolerance = rule.tolerance(max(Y.norm(), _small.norm(increment)))
    count = min(rank_for(tail_norms(sigma), tolerance), rule.max_rank - r)
    u, S, w, _ = frame.start
    u, w = _small.block_diagonal(u, left[:, :count]), _small.block_diagonal(w, right[:, :count])
    return frame.matrix(Point(u, _small.padded(S, r + count, r + count), w)) if count else Y
