"""The implicit part of an array in a system: how its slope reacts to the array itself.

An array records nothing of what `f` does to it, so that is found by differences. Whatever the
matrix misses stays in the explicit part, and the order holds however rough it is.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse

from portabug._foundations.errors import OUTSIDE_DOMAIN, NotConverged
from portabug._foundations.random import Stream
from portabug._foundations.types import DType, Small, double, epsilon
from portabug._kinds.array import Vector
from portabug._state.kind import Members, Slopes
from portabug.backend import small
from portabug.backend._lu import sparse_solver

# Bands that reach so far from the diagonal are tried, and then the whole of a short array.
_REACHES = (1, 2, 4, 8, 16, 32, 64)
_LONGEST_DENSE = 512
# h times a rate of reaction is harmless below the first, and may be unstable above the second.
_MILD, _STIFF = 0.25, 2.0


class Jacobian:
    def __init__(self, matrix: Any, misses_stiffness: bool = False) -> None:
        self.matrix, self.misses_stiffness = matrix, misses_stiffness
        self._solvers: dict[tuple[float, DType], Callable[[Small], Small]] = {}

    def solved(self, gamma: float, R: Small) -> Small:
        """The x with x − γ J x = R."""
        dtype = np.result_type(float, R.dtype, self.matrix.dtype)
        if (gamma, dtype) not in self._solvers:
            shifted = scipy.sparse.eye_array(len(R)) - gamma * self.matrix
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


def _jacobian(g: Callable[[Small], Small], x: Small, h: float) -> Jacobian | None:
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


class Jacobians:
    """Those of the arrays of a system, each of which covers one or several members."""

    def __init__(self, f: Callable[[Members], Slopes], Y: Members, h: float, jointly: bool) -> None:
        self._f, self._Y, self._h = f, Y, h
        self._arrays = {i: X.entries for i, X in enumerate(Y) if isinstance(X, Vector)}
        everyone = tuple(self._arrays)
        joint = self._of(everyone) if jointly and len(everyone) > 1 else None
        if joint is not None and joint.matrix.nnz:
            found: Mapping[tuple[int, ...], Jacobian | None] = {everyone: joint}
        else:
            found = {(i,): self._of((i,)) for i in everyone}
        self.groups = {group: J for group, J in found.items() if J is not None}

    @property
    def miss_stiffness(self) -> bool:
        return any(J.misses_stiffness for J in self.groups.values())

    def split(self, group: tuple[int, ...], x: Small) -> dict[int, Small]:
        ends = np.cumsum([len(self._arrays[i]) for i in group])
        parts = zip(group, np.split(x, ends[:-1]), strict=True)
        return {i: X if self._arrays[i].dtype.kind == "c" else X.real for i, X in parts}

    def _of(self, group: tuple[int, ...]) -> Jacobian | None:
        arrays = [self._arrays[i] for i in group]
        # Interleaved, so that arrays on one grid stay within a band, and each in its own unit.
        order = np.argsort(
            np.concatenate([np.linspace(0, 1, len(x)) for x in arrays]), kind="stable"
        )
        sizes = [small.largest(x) for x in arrays]
        units = np.repeat([s / max(sizes) if s else 1.0 for s in sizes], list(map(len, arrays)))
        back, start = np.argsort(order), np.concatenate(arrays)

        def slope(x: Small) -> Small:
            moved = self.split(group, x[back] * units)
            Y = (
                Vector(moved[i].astype(X.dtype)) if i in moved else X for i, X in enumerate(self._Y)
            )
            F: Any = self._f(tuple(Y))
            scaled: Small = (np.concatenate([F[i].entries for i in group]) / units)[order]
            return scaled

        found = _jacobian(slope, (start / units)[order].astype(start.dtype), self._h)
        if found is None or len(group) == 1:
            return found
        scale, unscale = map(scipy.sparse.diags_array, (units, 1 / units))
        return Jacobian(scale @ found.matrix[back][:, back] @ unscale, found.misses_stiffness)

    def eigenvalues(self, member: int, is_probed: bool) -> Small:
        """All of its Jacobian. Of a long one, the real points that bound them."""
        matrix = next((J.matrix for group, J in self.groups.items() if member in group), None)
        if matrix is None:
            return np.zeros(1)
        if matrix.shape[0] <= _LONGEST_DENSE:
            return np.linalg.eigvals(matrix.toarray())
        middle = matrix.diagonal().real
        reach = abs(matrix).sum(axis=1) - np.abs(matrix.diagonal())
        return np.array([(middle - reach).min(), (middle + reach).max()])

    def times(self, Z: Members) -> dict[int, Small]:
        arrays: Any = Z
        products: dict[int, Small] = {}
        for group, J in self.groups.items():
            products |= self.split(
                group, J.matrix @ np.concatenate([arrays[i].entries for i in group])
            )
        return products

    def solved(self, gamma: float, R: Mapping[int, Small]) -> dict[int, Small]:
        """The x with x − γ J x = R, for the arrays in R."""
        solutions = dict(R)
        for group, J in self.groups.items():
            if group[0] in R:
                x = J.solved(gamma, np.concatenate([R[i] for i in group]))
                solutions |= self.split(group, x) if len(group) > 1 else {group[0]: x}
        return solutions
