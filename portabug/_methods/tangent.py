"""For methods that see only the tangent space: that part of F, and what to do about the rest."""

from portabug import _small
from portabug._algebra.compress import rank_for, tail_norms
from portabug._algebra.lowrank import LowRank
from portabug._methods.base import Function
from portabug._stepping.frame import Frame, Point
from portabug._stepping.truncation import Truncation
from portabug._types import Small


def tangent_part(F: Small, point: Point) -> Small:
    u, w = _small.padded(point.left, F.shape[0]), _small.padded(point.right, F.shape[1])
    along_u = u @ (_small.adjoint(u) @ F)
    tangent: Small = along_u + ((F - along_u) @ w.conj()) @ w.T
    return tangent


def widened(f: Function, t: float, Y: LowRank, h: float, rule: Truncation) -> tuple[LowRank, float]:
    """Y with zero singular values along the rest of F, and the norm of what the rank leaves out."""
    if rule.probe is None:
        return Y, 0.0
    Y, at_start = _widened_at(f, t, Y, h, rule)
    Y, at_end = _widened_at(f, t + h, Y, h, rule)  # A source may switch on within the step.
    return Y, max(at_start, at_end)


def _widened_at(
    f: Function, t: float, Y: LowRank, h: float, rule: Truncation
) -> tuple[LowRank, float]:
    frame, r = Frame(Y, h, rule, 1), Y.rank
    increment = frame.increment([1.0], [frame.absorb(f(t, Y), frame.start)])
    if not increment[r:, r:].size:
        return Y, 0.0
    left, sigma, right = _small.svd(increment[r:, r:])
    tails = tail_norms(sigma)
    wanted = rank_for(tails, rule.tolerance(max(Y.norm(), _small.norm(increment))))
    count = min(wanted, rule.max_rank - r)
    if count:
        u, S, w, _ = frame.start
        u, w = _small.block_diagonal(u, left[:, :count]), _small.block_diagonal(w, right[:, :count])
        Y = frame.matrix(Point(u, _small.padded(S, r + count, r + count), w))
    return Y, float(tails[count]) if count < wanted else 0.0
