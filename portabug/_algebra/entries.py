"""Single entries: reading them, and matrices that are exactly zero at some."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from portabug._algebra.entrywise import Entrywise, namespace
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.rows import picked_rows
from portabug._algebra.terms import FactoredTerm, SparseEntries, UnfactoredTerm
from portabug._foundations.types import Array, Indices, Rows, Small, real_part
from portabug.backend import Backend

# The entries of a block that is evaluated for the sake of some of them.
_LARGEST_BLOCK = 2**16
_POINTS_AT_ONCE = 2**16


def row_dots(A: Array, B: Array) -> Array:
    return namespace(A).sum(A * B, axis=1, keepdims=True)


def factored_entries(matrix: LazySum, rows: Rows, columns: Rows) -> Array:
    """`entries` of a matrix that has only factored terms, as a vector of its backend."""
    backend, (A, B) = matrix.backend, matrix.factors
    picked = [picked_rows(backend, A, rows), picked_rows(backend, B, columns)]
    return backend.rowwise(row_dots, picked, 1, matrix.dtype)[:, 0]


def entry(matrix: LazySum, row: int, column: int) -> Any:
    """Of a matrix that has only factored terms, from one row of each factor."""
    backend, (lefts, core, rights) = matrix.backend, matrix.joined()
    picked: list[Array] = [A[row, :] for A in lefts] + [B[column, :] for B in rights]
    both = np.concatenate(picked if backend.is_host else backend.evaluate(picked)[0])
    return matrix.dtype.type(both[: len(core)].dot(core).dot(both[len(core) :]))


def entries(matrix: LazySum, rows: Indices, columns: Indices) -> Small:
    """The entry (rows[k], columns[k]) for each k, on the host."""
    backend, values = matrix.backend, np.empty(len(rows), matrix.dtype)
    groups = [np.argsort(rows, kind="stable")] if len(rows) else []
    while groups:
        group = groups.pop()
        down, i = np.unique(rows[group], return_inverse=True)
        across, j = np.unique(columns[group], return_inverse=True)
        if len(down) * len(across) <= _LARGEST_BLOCK:
            values[group] = backend.evaluate([matrix.block(down, across)])[0][0][i, j]
        elif not matrix.unfactored and len(group) <= _POINTS_AT_ONCE:
            vector = factored_entries(matrix, rows[group], columns[group])
            values[group] = backend.evaluate([vector])[0][0]
        else:
            groups += np.array_split(group, 2)
    return values


def sparse_entries(values: Small, rows: Indices, columns: Indices, shape: tuple[int, int]) -> Any:
    return scipy.sparse.csr_array((values, (rows, columns)), shape=shape)


def _zero_where(holes: Array, tile: Array) -> Array:
    xp = namespace(tile)
    return xp.where(holes != 0, xp.zeros_like(tile), tile)


class Punctured(UnfactoredTerm):
    """`inner`, with an exact zero wherever the CSR array `holes` has an entry."""

    preferred_width = 64

    def __init__(self, inner: LazySum, holes: Any) -> None:
        self.inner, self.holes = inner, holes.astype(real_part(inner.dtype), copy=False)
        self.backend, self.shape, self.dtype = inner.backend, inner.shape, inner.dtype

    @cached_property
    def _hole_term(self) -> SparseEntries:
        return SparseEntries(self.backend, self.holes)

    @cached_property
    def _by_tiles(self) -> Entrywise:
        return Entrywise(_zero_where, [LazySum.of(self._hole_term), self.inner], self.dtype)

    @cached_property
    def _removed(self) -> SparseEntries | None:
        """What `inner` has in the holes, if it is factored and that can safely be subtracted."""
        if self.inner.width() is None:
            return None
        rows, columns = (lines.astype(np.intp) for lines in self.holes.tocoo().coords)
        values = entries(self.inner, rows, columns)
        if not np.isfinite(values).all():
            return None
        return SparseEntries(self.backend, sparse_entries(values, rows, columns, self.shape))

    def block(self, rows: Rows, columns: Rows) -> Array:
        return self._by_tiles.block(rows, columns)

    def taken(self, rows: Rows, columns: Rows) -> UnfactoredTerm:
        return Punctured(self.inner.taken(rows, columns), self.holes[rows][:, columns])

    def products(self, right: Array, left: Array) -> tuple[Array, Array]:
        if self._removed is None:
            return self._by_tiles.products(right, left)
        rest = self.inner.plus(LazySum.of(self._removed).scaled(-1.0))
        return (
            None if right is None else rest.times(right),
            None if left is None else rest.T.times(left),
        )

    def transposed(self) -> UnfactoredTerm:
        return Punctured(self.inner.T, self.holes.T.tocsr())

    def conjugated(self) -> UnfactoredTerm:
        return Punctured(self.inner.conj(), self.holes)

    def moved(self, backend: Backend) -> UnfactoredTerm:
        return Punctured(self.inner.moved(backend), self.holes)

    def width(self) -> int | None:
        width = self.inner.width()
        extra = None if self._removed is None else self._removed.width()
        return None if width is None or extra is None else width + extra

    def expanded(self) -> tuple[FactoredTerm, ...]:
        assert self._removed is not None
        return (
            self.inner.expanded().plus(LazySum.of(self._removed).expanded().scaled(-1.0)).factored
        )
