"""Sums, norms and diagonals of matrices, and any reduction of whole rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse

from portabug._algebra import terms
from portabug._algebra.entries import entries, factored_entries
from portabug._algebra.entrywise import namespace
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.reading import current_reading
from portabug._algebra.rows import ALL, constant_column
from portabug._algebra.tangents import is_differentiated
from portabug._algebra.traced_arrays import times_column, with_record
from portabug._foundations.types import Array, Small, real_part
from portabug.backend import Backend
from portabug.operators._base import Sparse


def fetched_sum(backend: Backend, vector: Array) -> Any:
    return backend.evaluate([backend.xp.sum(vector)])[0][0][()]


def row_sums(matrix: LazySum) -> Array:
    return times_column(matrix, constant_column(matrix.backend, matrix.shape[1], 1.0, matrix.dtype))


def total(matrix: LazySum) -> Any:
    value = fetched_sum(matrix.backend, row_sums(matrix))
    if not is_differentiated(matrix):
        return value
    down, across = (Sparse(scipy.sparse.csr_array(np.ones((1, n)))) for n in matrix.shape)
    return with_record(value, matrix.mapped(down).T.mapped(across))


def panels(matrix: LazySum) -> Iterator[Small]:
    """The matrix on the host, a few whole rows at a time."""
    n, m = matrix.shape
    height = max(terms.DENSE_ENTRIES, matrix.backend.tile_entries) // m or 1
    for start in range(0, n, height):
        rows = ALL if height >= n else slice(start, min(start + height, n))
        yield matrix.backend.evaluate([matrix.block(rows, ALL)])[0][0]


def by_rows(function: Callable[[Small], Small], matrix: LazySum) -> Small:
    """`function` of each panel. The last axis of its results runs over the rows."""
    return np.concatenate(list(map(function, panels(matrix))), axis=-1)


def _lengths(X: Array) -> Array:
    xp = namespace(X)
    return xp.sqrt(xp.sum(xp.abs(X) ** 2, axis=1, keepdims=True))


def row_norms(matrix: LazySum) -> Array:
    backend, source = matrix.backend, current_reading().to_roundoff(matrix, by_rows=True).resolved()
    if source.unfactored:
        return backend.asarray(by_rows(lambda panel: _lengths(panel)[:, 0], matrix))
    # The left factor is not orthogonalised, so a small row keeps its relative accuracy.
    A, B = source.factors
    rows = backend.combine([A], backend.qr(B)[1].T)
    return backend.rowwise(_lengths, [rows], 1, real_part(matrix.dtype))[:, 0]


def diagonal(matrix: LazySum) -> Array:
    k = min(matrix.shape)
    if not matrix.unfactored:
        return factored_entries(matrix, *(ALL if n == k else slice(0, k) for n in matrix.shape))
    return matrix.backend.asarray(entries(matrix, np.arange(k), np.arange(k)))
