"""Sums, extrema and diagonals of matrices."""

from __future__ import annotations

from typing import Any

import numpy as np

from portabug._algebra.entrywise import namespace
from portabug._algebra.lazy_sum import LazySum, constant_column
from portabug._foundations.types import Array

_DIAGONAL_BLOCK = 256


class Unsupported(Exception):
    """A call that has no form but the dense one."""


def axes(axis: Any) -> tuple[int, ...]:
    chosen: tuple[int, ...] = np.lib.array_utils.normalize_axis_tuple(
        (0, 1) if axis is None else axis, 2
    )
    return chosen


def _fetched_sum(matrix: LazySum, vector: Array) -> Any:
    return matrix.backend.evaluate([matrix.backend.xp.sum(vector)])[0][0][()]


def total(matrix: LazySum, axis: Any = None, keepdims: bool = False) -> Any:
    summed = axes(axis)
    source = matrix.T if summed == (0,) else matrix
    column = source.times(constant_column(matrix.backend, source.shape[1], 1.0, matrix.dtype))
    if len(summed) == 2:
        scalar = _fetched_sum(matrix, column)
        return scalar.reshape(1, 1) if keepdims else scalar
    if not keepdims:
        return column[:, 0]
    return column.T if summed == (0,) else column


def mean(matrix: LazySum, axis: Any = None, keepdims: bool = False) -> Any:
    count = int(np.prod([matrix.shape[i] for i in axes(axis)]))
    return total(matrix.scaled(1 / count), axis, keepdims)


def extremum(name: str, matrix: LazySum, axis: Any = None) -> Any:
    if axis is not None or matrix.dtype.kind == "c":
        raise Unsupported
    return getattr(np, name)(matrix.tile_values(getattr(matrix.backend.xp, name)))


def _row_dots(A: Array, B: Array) -> Array:
    return namespace(A).sum(A * B, axis=1, keepdims=True)


def diagonal(matrix: LazySum) -> Array:
    source, backend, k = matrix.resolved(), matrix.backend, min(matrix.shape)
    if not source.parts:
        A, B = (backend.take_rows(X, slice(0, k)) for X in source.factors)
        return backend.rowwise(_row_dots, [A, B], 1, source.dtype)[:, 0]
    pieces = []
    for start in range(0, k, _DIAGONAL_BLOCK):
        span = slice(start, min(start + _DIAGONAL_BLOCK, k))
        identity = backend.small(np.eye(span.stop - start, dtype=source.dtype))
        pieces.append(backend.xp.sum(source.block(span, span) * identity, axis=1))
    return backend.xp.concat(pieces)


def trace(matrix: LazySum) -> Any:
    return _fetched_sum(matrix, diagonal(matrix))
