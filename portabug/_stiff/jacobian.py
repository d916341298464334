"""The implicit part of an array in a system: how its slope reacts to the array itself.

An array records nothing of what `f` does to it, so that is found by differences. Whatever the
matrix misses stays in the explicit part, and the order holds however rough it is.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from portabug._foundations.errors import OUTSIDE_DOMAIN, NotConverged
from portabug._foundations.random import Stream
from portabug._foundations.types import DType, Small, double, epsilon
from portabug.backend import small
from portabug.backend._lu import sparse_solver

# Bands that reach so far from the diagonal are tried, and then the whole of a short array.
_REACHES = (1, 2, 4, 8, 16, 32, 64)
_LONGEST_DENSE = 512
# h times a rate of reaction is harmless below the first, and may be unstable above the second.
_MILD, _STIFF = 0.25, 2.0


class Jacobian:
    def __init__(self, matrix: Any, misses_stiffness: bool = False) -> None:
        self._matrix, self.misses_stiffness = matrix, misses_stiffness
        self._solvers: dict[tuple[float, DType], Callable[[Small], Small]] = {}

    def times(self, x: Small) -> Small:
        product: Small = self._matrix @ x
        return product

    def solved(self, gamma: float, R: Small) -> Small:
        """The x with x − γ J x = R."""
        dtype = np.result_type(float, R.dtype, self._matrix.dtype)
        if (gamma, dtype) not in self._solvers:
            shifted = scipy.sparse.eye_array(len(R)) - gamma * self._matrix
            try:
                self._solvers[gamma, dtype] = sparse_solver(shifted.astype(dtype))
            except np.linalg.LinAlgError:
                raise NotConverged("the implicit equation of an array is singular") from None
        return self._solvers[gamma, dtype](R.astype(dtype))


def _band(reaction: Callable[[Small], Small], n: int, reach: int) -> Any:
    """A periodic band. Columns that share no row are disturbed together."""
    width, columns = min(2 * reach + 1, n), np.arange(n)
    regular = n - n % width
    groups = np.where(columns < regular, columns % width, columns - regular + width)
    images = np.array([reaction(1.0 * (groups == group)) for group in range(groups.max() + 1)])
    rows = (columns + np.arange(width)[:, None] - reach) % n
    places = rows.ravel(), np.tile(columns, width)
    matrix = scipy.sparse.csr_array((images[groups, rows].ravel(), places), shape=(n, n))
    matrix.eliminate_zeros()
    return matrix


def jacobian(g: Callable[[Small], Small], x: Small, h: float) -> Jacobian | None:
    """The narrowest band that leaves no stiffness in g, or zero. None if g shows no reaction."""
    value, n = g(x), len(x)
    delta = epsilon(x.dtype) ** (1 / 3) * (small.largest(x) or abs(h) * small.largest(value) or 1.0)

    def reaction(direction: Small) -> Small:
        moved = x + delta * direction
        try:
            change = g(moved.astype(x.dtype)) - value
        except OUTSIDE_DOMAIN:
            return np.full(n, np.nan)
        rate: Small = change.astype(double(change.dtype)) / delta
        return rate

    # Upward only, since many quantities must not fall below zero.
    trial = np.random.default_rng(Stream.IMPLICIT).uniform(0.05, 1, (2, n))
    direction = trial[0] + 1j * trial[1] if x.dtype.kind == "c" else trial[0]
    seen = reaction(direction)
    if not (seen.any() and np.isfinite(seen).all()):
        return None
    for reach in (*_REACHES, n) if n <= _LONGEST_DENSE else _REACHES:
        matrix = _band(reaction, n, reach)
        if not np.isfinite(matrix.data).all():
            return None
        if 2 * reach + 1 >= n or abs(h) * small.largest(seen - matrix @ direction) < _MILD:
            return Jacobian(matrix)
    return Jacobian(scipy.sparse.csr_array((n, n)), abs(h) * small.largest(seen) > _STIFF)
