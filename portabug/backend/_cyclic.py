"""Banded solves by block cyclic reduction, in log₂ n rounds of batched products.

A band of half width w is tridiagonal in blocks of w rows. Each round eliminates every other block.
Nothing is pivoted between blocks, which is safe for I − γA if A damps or only turns.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from portabug._foundations.types import Array, Small, absorbing, epsilon
from portabug.backend import small
from portabug.backend._banded import Pattern, tridiagonal_blocks
from portabug.backend._handling import ArrayHandling

_WIDEST_BAND = 8
_BACKWARD_ERROR = 64  # In units of the machine epsilon.


class _Round(NamedTuple):
    """The odd blocks' inverses, and those times their two neighbours. Then the even ones' pair."""

    inverse: Array
    before: Array
    after: Array
    lower: Array
    upper: Array


class _Reduction:
    """Of stacks of shape (groups, blocks, s, s)."""

    def __init__(self, xp: Any, lower: Array, middle: Array, upper: Array) -> None:
        self._xp, self._rounds = xp, list[_Round]()
        while (count := middle.shape[1]) > 1:
            inverse = self._inverse(middle[:, 1::2, ...])
            before, after = (self._product(inverse, X[:, 1::2, ...]) for X in (lower, upper))
            lower, upper, even = lower[:, ::2, ...], upper[:, ::2, ...], (count + 1) // 2
            self._rounds.append(_Round(inverse, before, after, lower, upper))
            pairs = self._beside(before, even), self._beside(after, even)
            middle = middle[:, ::2, ...] - self._product(lower, pairs[1][0])
            middle = middle - self._product(upper, pairs[0][1])
            lower, upper = -self._product(lower, pairs[0][0]), -self._product(upper, pairs[1][1])
        self._last = self._inverse(middle)

    def _inverse(self, A: Array) -> Array:
        return 1 / A if A.shape[-1] == 1 else self._xp.linalg.inv(A)

    def _product(self, A: Array, B: Array) -> Array:
        return A * B if A.shape[-1] == 1 else self._xp.matmul(A, B)

    def _beside(self, odd: Array, even: int) -> tuple[Array, Array]:
        """For each even block, the odd one before it and the one after it."""
        zero = self._xp.zeros_like(odd[:, :1, ...])
        padded = self._xp.concat([zero, odd, zero], axis=1)
        return padded[:, :even, ...], padded[:, 1 : even + 1, ...]

    def solved(self, X: Array) -> Array:
        """For X of shape (groups, blocks, s, any)."""
        xp, product, parts = self._xp, self._product, []
        for inverse, _, _, lower, upper in self._rounds:
            parts.append(product(inverse, X[:, 1::2, ...]))
            before, after = self._beside(parts[-1], lower.shape[1])
            X = X[:, ::2, ...] - product(lower, before) - product(upper, after)
        Z = product(self._last, X)
        for (_, before, after, *_), part in zip(self._rounds[::-1], parts[::-1], strict=True):
            (groups, even, *block), count = Z.shape, part.shape[1]
            zero = xp.zeros_like(Z[:, :1, ...])
            later = xp.concat([Z, zero], axis=1)[:, 1 : count + 1, ...]
            odd = part - product(before, Z[:, :count, ...]) - product(after, later)
            odd = odd if count == even else xp.concat([odd, zero], axis=1)
            Z = xp.reshape(xp.stack([Z, odd], axis=2), (groups, 2 * even, *block))
            Z = Z[:, : even + count, ...]
        return Z


def _padded(xp: Any, X: Array, rows: int) -> Array:
    return xp.concat([X, *[xp.zeros_like(X[:1, :])] * (rows - X.shape[0])], axis=0)


class CyclicSolve:
    """`Backend.banded`, in the precision of the columns."""

    def __init__(self, backend: ArrayHandling, bands: Small) -> None:
        self._backend, self._blocks = backend, tridiagonal_blocks(bands)
        self._sizes = np.abs(bands).max(axis=(1, 2))
        self._moved: dict[Any, Array] = {}

    def __call__(self, couplings: Small, X: Array) -> Array:
        with self._backend.selecting():
            return self._solved(couplings, X)

    def _solved(self, couplings: Small, X: Array) -> Array:
        backend, xp = self._backend, self._backend.xp
        (_, count, blocks, b, _), (groups, _, c, _) = self._blocks.shape, couplings.shape
        dtype = absorbing(backend.dtype(X), np.result_type(self._blocks, couplings))
        units = np.where(self._sizes, self._sizes, 1)  # Single precision has a narrow range.
        if dtype not in self._moved:
            scaled = self._blocks.swapaxes(0, 1).reshape(count, -1) / units[:, None]
            self._moved[dtype] = backend.asarray(scaled.astype(dtype))
        weights = couplings.transpose(0, 2, 3, 1).reshape(-1, count) * units
        sums = xp.matmul(backend.asarray(weights.astype(dtype)), self._moved[dtype])
        sums = xp.permute_dims(
            xp.reshape(sums, (groups, c, c, 3, blocks, b, b)), (3, 0, 4, 5, 1, 6, 2)
        )
        sums = xp.reshape(sums, (3, groups, blocks, b * c, b * c))
        loads = xp.reshape(_padded(xp, backend.cast(X, dtype), blocks * b), (-1, groups, c))
        loads = xp.reshape(xp.permute_dims(loads, (1, 0, 2)), (groups, blocks, b * c, 1))
        try:
            Z = _Reduction(xp, *(sums[k, ...] for k in range(3))).solved(loads)
        except (np.linalg.LinAlgError, RuntimeError) as error:
            if "singular" not in str(error).lower():  # The standard has no class for this.
                raise
            return X * np.nan
        Z = xp.permute_dims(xp.reshape(Z, (groups, -1, c)), (1, 0, 2))
        return xp.reshape(Z, (-1, groups * c))[: X.shape[0], :]


def _is_stable(matrix: Any, blocks: Small) -> bool:
    """Whether the reduction solves a trial about as well as LU with pivoting would."""
    n, b = matrix.shape[0], blocks.shape[-1]
    x = np.random.default_rng(0).standard_normal(blocks.shape[2] * b).astype(blocks.dtype)
    try:
        with np.errstate(all="ignore"):
            z = _Reduction(np, *blocks).solved(x.reshape(1, -1, b, 1)).ravel()[:n]
            misfit = np.abs(matrix @ z - x[:n]) / (abs(matrix) @ np.full(n, small.largest(z)))
    except np.linalg.LinAlgError:
        return False
    return bool(misfit.max() <= _BACKWARD_ERROR * epsilon(blocks.dtype))


def cyclic_solver(backend: ArrayHandling, matrix: Any) -> Callable[[Array], Array] | None:
    """The map X ↦ matrix⁻¹ X, or None if the matrix is too wide or needs pivoting."""
    pattern, n = Pattern([matrix := scipy.sparse.csr_array(matrix)]), matrix.shape[0]
    if pattern.width > _WIDEST_BAND or not np.isfinite(matrix.data).all():
        return None
    order = np.arange(n) if pattern.order is None else pattern.order
    blocks = tridiagonal_blocks(pattern.bands()).astype(matrix.dtype)
    if not _is_stable(matrix[order][:, order], blocks):
        return None
    xp, (count, b) = backend.xp, blocks.shape[2:4]
    with backend.selecting():
        reduction, back = _Reduction(xp, *map(backend.asarray, blocks)), np.argsort(order)

    def solve(X: Array) -> Array:
        with backend.selecting():
            X = X if pattern.order is None else backend.take_rows(X, order)
            Z = reduction.solved(xp.reshape(_padded(xp, X, count * b), (1, count, b, X.shape[1])))
            Z = xp.reshape(Z, (count * b, X.shape[1]))[:n, :]
            return Z if pattern.order is None else backend.take_rows(Z, back)

    return solve
