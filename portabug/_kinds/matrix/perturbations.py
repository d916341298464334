"""A matrix that is moved a little, to measure how f reacts."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.terms import FactoredTerm
from portabug._array.matrices import LowRank, backend_of, from_term, term_of
from portabug._foundations.random import JITTER, Stream, gaussian
from portabug._foundations.types import Small, Tall, epsilon
from portabug._kinds.matrix.frame import MatrixFrame
from portabug._kinds.matrix.probe import DIRECTIONS
from portabug._state.kind import Nudge
from portabug.backend import small

_NUDGE = 1e-3  # Beside the norm of the matrix.
_ABOVE_ROUNDOFF = 16


def jittered(Y: LowRank, is_hermitian: bool, seed: int) -> LowRank:
    rng, size = np.random.default_rng((seed, Stream.JITTER)), JITTER * epsilon(Y.dtype)
    (U, core, W), backend = term_of(Y), backend_of(Y)
    noise = rng.standard_normal(core.shape)
    noise = noise + noise.T if is_hermitian else noise
    core = core + noise * (size * small.norm(core) / small.norm(noise))

    def roughened(X: Tall) -> Tall:
        rows, columns = X.shape
        rough = backend.as_tall(gaussian(backend, rows, 1, Y.dtype, (seed, Stream.JITTER)), X)
        weights = np.vstack([np.eye(columns), np.full(columns, size / rows**0.5)])
        return backend.combine([X, rough], weights)

    U, W = backend.defer([roughened(U), roughened(W)])
    return from_term(backend, FactoredTerm(U, core, W))


def nudged(frame: MatrixFrame, Y: LowRank, F: LazySum) -> Iterator[Nudge]:
    """Along its slope F, however faint that is, and along all of its own directions alike."""
    slope, rule = frame.absorb(F, frame.start), frame.rule
    rule.probe.enlarge(F, frame.growing, DIRECTIONS, 0.0)
    along = frame.coordinates(frame.point(frame.projected(slope), DIRECTIONS))
    size = _NUDGE * (Y.norm() or abs(frame.h) * small.norm(along))

    def moved(direction: Small) -> LowRank:
        S = frame.origin + direction / small.norm(direction) * size
        return frame.member(frame.point(S, max(frame.start.core.shape) + DIRECTIONS))

    if along.any():
        yield Nudge(moved(along), size, small.norm(along))
    own = frame.point(frame.origin)
    floor = _ABOVE_ROUNDOFF * rule.roundoff * Y.norm()
    if count := np.count_nonzero(np.abs(own.core.diagonal()) > floor):
        core = np.random.default_rng(Stream.JITTER).standard_normal((count, count))
        direction = own.left[:, :count] @ (core + core.T) @ own.right[:, :count].T
        yield Nudge(moved(direction), size, 0.0)
