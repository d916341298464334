"""A matrix, moved a little in the directions in which a step changes it or may err."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from portabug._algebra.lazy_sum import LazySum
from portabug._array.matrices import LowRank
from portabug._foundations.random import Stream
from portabug._foundations.types import Small
from portabug._stepping.frames import matrix_frame
from portabug._stepping.probe import DIRECTIONS
from portabug._stepping.truncation import Truncation
from portabug.backend import small

_SIZE = 1e-3  # Beside the norm of the matrix.
_ABOVE_ROUNDOFF = 16


class Nudged(NamedTuple):
    y: LowRank
    distance: float
    #: The speed at which the slope moves the matrix that way.
    speed: float


def nudged(Y: LowRank, F: LazySum, h: float, rule: Truncation) -> Iterator[Nudged]:
    """Along its slope F, however faint that is, and along all of its own directions alike."""
    frame = matrix_frame(Y, h, replace(rule, probe=None, conserved=0), 2)
    slope = frame.absorb(F, frame.start)
    if rule.probe is not None:
        rule.probe.enlarge(F, frame.growing, DIRECTIONS, 0.0)
    along = frame.coordinates(frame.point(frame.projected(slope), DIRECTIONS))
    size = _SIZE * (Y.norm() or abs(h) * small.norm(along))

    def moved(direction: Small) -> LowRank:
        S = frame.origin + direction / small.norm(direction) * size
        return frame.matrix(frame.point(S, max(frame.start.core.shape) + DIRECTIONS))

    if along.any():
        yield Nudged(moved(along), size, small.norm(along))
    own = frame.point(frame.origin)
    floor = _ABOVE_ROUNDOFF * rule.roundoff * Y.norm()
    if count := np.count_nonzero(np.abs(own.core.diagonal()) > floor):
        core = np.random.default_rng(Stream.JITTER).standard_normal((count, count))
        direction = own.left[:, :count] @ (core + core.T) @ own.right[:, :count].T
        yield Nudged(moved(direction), size, 0.0)
