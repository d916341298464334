"""For methods that see only the tangent space: that part of F, and what to do about the rest."""

from typing import NamedTuple

import numpy as np

from portabug._array.matrices import LowRank
from portabug._foundations.types import Small
from portabug._kinds.matrix.coordinates import Point
from portabug._kinds.matrix.frame import MatrixFrame, MatrixRule
from portabug._methods.comparison.base import Function
from portabug.backend import small
from portabug.backend.small import rank_for, tail_norms


def _tangent_part(F: Small, point: Point) -> Small:
    u, w = small.padded(point.left, F.shape[0]), small.padded(point.right, F.shape[1])
    along_u = u @ (small.adjoint(u) @ F)
    tangent: Small = along_u + ((F - along_u) @ w.conj()) @ w.T
    return tangent


def stage_tangent(F: Small, stage: Point, start: Point, rule: MatrixRule) -> Small:
    """F on the tangent space of a stage, and on the directions by which `widened` grew the start.

    Those have no weight yet, so an adaptive rank has dropped them from the stage.
    """
    tangent = _tangent_part(F, stage)
    if not rule.is_probing or rule.is_fixed:
        return tangent
    both: Small = tangent + _tangent_part(F - tangent, start)
    return both


class Widened(NamedTuple):
    """A state with zero singular values along the part of F that its tangent space lacked."""

    y: LowRank
    #: The norm of what is still lacking of h·F: by the tolerance, and because of the rank limit.
    neglected: float = 0.0
    missed: float = 0.0


def widened(f: Function, t: float, Y: LowRank, h: float, rule: MatrixRule) -> Widened:
    """Unless the rule is probing, the rank stays as it is, and the loss is only measured."""
    first = _widened_at(f, t, Y, h, rule, may_replace=True)
    if not rule.is_probing:
        return first
    # A source may switch on within the step. The directions just added are not to be given up.
    second = _widened_at(f, t + h, first.y, h, rule, may_replace=first.y is Y)
    return Widened(second.y, *map(max, first[1:], second[1:]))


def _widened_at(
    f: Function, t: float, Y: LowRank, h: float, rule: MatrixRule, may_replace: bool
) -> Widened:
    frame, r = MatrixFrame(Y, h, rule, 1), Y.rank
    increment = frame.increment([1.0], [frame.absorb(f(t, Y), frame.start)])
    _, neglected, missed, *_ = frame.outcome(frame.start)
    if not increment[r:, r:].size:
        return Widened(Y, neglected, missed)
    left, sigma, right = small.svd(increment[r:, r:])
    tails = tail_norms(sigma)
    tolerance = rule.tolerance(max(Y.norm(), small.norm(increment)))
    wanted = 0 if not rule.is_probing else rank_for(tails, tolerance)
    count = min(wanted, rule.max_rank - r)
    u, S, w, _ = frame.start
    if count < wanted and may_replace:  # At the limit, directions of no weight make room.
        inner_left, weights, inner_right = small.svd(S)
        losses = tail_norms(weights)
        kept = max(rank_for(losses, tolerance / 2), rule.max_rank - wanted)
        u, S, w = u @ inner_left[:, :kept], np.diag(weights[:kept]), w @ inner_right[:, :kept]
        count, neglected = min(wanted, rule.max_rank - kept), neglected + float(losses[kept])
    if count:
        u, w = small.block_diagonal(u, left[:, :count]), small.block_diagonal(w, right[:, :count])
        Y = frame.member(Point(u, small.padded(S, len(S) + count, len(S) + count), w))
    if count < wanted:
        return Widened(Y, neglected, missed + float(tails[count]))
    return Widened(Y, neglected + float(tails[count]), missed)
