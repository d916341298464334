"""A basis so short that its columns are small data, where calls cost more than passes."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from portabug._bases.basis import NOISE, Basis, BasisCoordinates, Summands
from portabug._bases.round_trips import Routine
from portabug._foundations.errors import NonFiniteError
from portabug._foundations.types import Array, DType, Small, Tall, epsilon, is_single
from portabug.backend import Backend, Stack, small

# Columns with this much overlap with the basis are still orthonormal once it has been removed.
_HARMLESS_OVERLAP = 1e-9
# With more than this, one correction by a Cholesky factor is not enough.
_LARGE_OVERLAP = 0.5


def is_short(backend: Backend, shape: tuple[int, int], rank: int, dtype: DType) -> bool:
    """Whether the bases of such a matrix are better kept as `ShortBasis`."""
    return max(shape) * max(rank, 8) <= backend.short_entries and not is_single(dtype)


class _LateCoordinates(BasisCoordinates):
    """Computed when they are asked for, since a short basis is read in no time."""

    __slots__ = ("_basis", "_latest")

    def __init__(self, basis: ShortBasis, X: Tall) -> None:
        self.outside, self._basis, self._latest = X, basis, np.zeros((0, X.shape[1]))

    @property
    def coordinates(self) -> Small:  # type: ignore[override]
        if len(self._latest) < self._basis.width:
            self._latest = self._basis.adjoint.dot(self.outside)
        return self._latest


class ShortBasis(Basis):
    """`columns` is orthonormal as it stands, in double precision, and a pivoted QR extends it."""

    def __init__(self, backend: Backend, rows: int, dtype: DType, capacity: int = 0) -> None:
        self.backend, self.rows, self.dtype, self._eps = backend, rows, dtype, epsilon(dtype)
        self._known, self._tracked, self._stack = {}, [], Stack(backend)
        self._become(np.zeros((rows, 0)))

    def _become(self, columns: Small) -> None:
        self.columns, self.adjoint = columns, small.adjoint(columns)
        self.correction = small.identity(columns.shape[1])

    @property
    def blocks(self) -> list[Array]:
        return [self.columns] if self.width else []

    def adopt(self, X: Array, exact: int = 0) -> Routine[Small]:
        yield from ()
        R = self._adopted(X, small.adjoint(X).dot(X), exact)
        self._become(small.tall_product(X, self.correction))
        return R

    def expand(self, coordinates: Small) -> Array:
        return small.tall_product(self.columns[:, : len(coordinates)], coordinates)

    def locate(self, arrays: Sequence[Tall]) -> Routine[list[BasisCoordinates]]:
        yield from ()
        for X in arrays:
            if id(X) not in self._known:
                self._known[id(X)] = X, _LateCoordinates(self, X)
        return [self._known[id(X)][1] for X in arrays]

    def extend(self, summands: Summands, negligible: float = 0.0) -> Routine[None]:
        yield from ()
        if parts := [X.outside.dot(weights) for X, weights in summands if X.outside is not None]:
            self.widen(sum(parts[1:], parts[0]), negligible)

    def widen(self, K: Small, negligible: float) -> None:
        """Add the range of K, but for directions of roundoff or `negligible` size."""
        Q, room = self.columns, self.rows - self.width
        if not room:
            return
        inside = self.adjoint.dot(K)
        if not math.isfinite(size := small.largest(inside)):
            raise NonFiniteError
        reflectors, factors, lengths = small.pivoted_reflectors(K - small.tall_product(Q, inside))
        if not math.isfinite(lengths[0]):
            raise NonFiniteError
        floor = max(NOISE * self._eps * max(size, lengths[0]), negligible, 1e-300)
        count = min(room, sum(length > floor for length in lengths))
        if count:
            new = self._purged(small.reflected_columns(reflectors, factors, count))
            self._become(np.concatenate([Q.T, new.T]).T)

    def _purged(self, new: Small) -> Small:
        """Orthonormal columns without their overlap with the basis, which comes from roundoff."""
        overlap = self.adjoint.dot(new)
        new = new - small.tall_product(self.columns, overlap)
        size = small.norm(overlap)
        if size < _HARMLESS_OVERLAP:
            return new
        if size > _LARGE_OVERLAP:
            rest = small.column_space(new, _LARGE_OVERLAP)
            return self._purged(rest) if rest.size else rest
        R = small.cholesky(small.identity(new.shape[1]) - small.adjoint(overlap).dot(overlap))
        assert R is not None
        return small.tall_product(new, small.invert_triangle(R))
