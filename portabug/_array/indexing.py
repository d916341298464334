"""Reading and replacing rows and columns. Both are products with selection matrices."""

from __future__ import annotations

from typing import Any

import numpy as np

from portabug._algebra import arithmetic
from portabug._algebra.lazy_sum import FactoredTerm, LazySum
from portabug._algebra.operands import aligned
from portabug._algebra.parts import ALL, is_all
from portabug._algebra.reductions import Unsupported
from portabug._foundations.types import Small
from portabug.backend import _registry
from portabug.operators._matrices import selection
from portabug.operators._spectral import Diagonal


def _parsed(key: Any, shape: tuple[int, int]) -> list[Small | None]:
    """For each axis: None for all of it, a 0-d array for one index, or a vector of indices."""
    keys = list(key) if isinstance(key, tuple) else [key]
    if any(k is None or getattr(k, "ndim", 0) == 2 for k in keys) and not _is_mesh(keys):
        raise Unsupported
    for i, k in enumerate(keys):
        if k is Ellipsis:
            keys[i : i + 1] = [ALL] * (3 - len(keys))
            break
    if len(keys) > 2:
        raise IndexError(f"too many indices for a matrix of shape {shape}")
    if _is_mesh(keys):
        keys = [k.ravel() for k in keys]
    elif sum(not isinstance(k, slice) and np.ndim(k) > 0 for k in keys) == 2:
        raise Unsupported
    keys += [ALL] * (2 - len(keys))
    return [
        None if is_all(k) else np.asarray(np.arange(n)[k]) for k, n in zip(keys, shape, strict=True)
    ]


def _is_mesh(keys: list[Any]) -> bool:
    """Whether the keys come from `numpy.ix_`."""
    two_dimensional = all(isinstance(k, np.ndarray) and k.ndim == 2 for k in keys)
    return len(keys) == 2 and two_dimensional and keys[0].shape[1] == keys[1].shape[0] == 1


def take(matrix: LazySum, picks: Small, axis: int) -> LazySum:
    if axis == 1:
        return take(matrix.T, picks, 0).T
    return matrix.mapped(selection(picks, matrix.shape[0]))


def spread(matrix: LazySum, places: Small, n: int, axis: int) -> LazySum:
    """The matrix with n rows (or columns) that is `matrix` at `places` and zero elsewhere."""
    if axis == 1:
        return spread(matrix.T, places, n, 0).T
    return matrix.mapped(selection(places, n).T)


def get(matrix: LazySum, key: Any) -> Any:
    rows, columns = picks = _parsed(key, matrix.shape)
    if any(p is not None and (p.ndim == 0 or p.size == 0) for p in picks):
        block = matrix.block(*(ALL if p is None else p.reshape(-1) for p in picks))
        row, column = (0 if p is not None and p.ndim == 0 else ALL for p in (rows, columns))
        if row == column == 0:
            return matrix.backend.evaluate([block])[0][0][0, 0]
        # A write to this copy would be lost, where NumPy's view would pass it on.
        return matrix.backend.read_only(block[row, column])
    for axis, p in enumerate(picks):
        matrix = matrix if p is None else take(matrix, p, axis)
    return matrix


def _cleared(matrix: LazySum, rows: Small | None, columns: Small | None) -> LazySum:
    """`matrix` with exact zeros where the rows cross the columns."""
    if rows is None:
        return matrix.only() if columns is None else _cleared(matrix.T, columns, None).T
    outside = np.ones(matrix.shape[0])
    outside[rows] = 0
    kept = matrix.mapped(Diagonal(outside))
    if columns is None:
        return kept
    return kept.plus(_cleared(matrix.mapped(Diagonal(1 - outside)), None, columns))


def replaced(matrix: LazySum, key: Any, value: Any) -> LazySum:
    """What `matrix[key] = value` leaves."""
    rows, columns = picks = _parsed(key, matrix.shape)
    if any(p is not None and np.unique(p).size < p.size for p in picks):
        raise Unsupported
    n, m = (length if p is None else p.size for p, length in zip(picks, matrix.shape, strict=True))
    result = _cleared(matrix, rows, columns)
    if n * m == 0 or (isinstance(value, int | float) and value == 0):
        return result
    if not isinstance(value, LazySum):
        value = _registry.numeric("the assigned value", value)
        if value.ndim == 1 and columns is not None and columns.ndim == 0:
            value = value[:, None]
    _, inserted = aligned([LazySum(matrix.backend, (n, m), matrix.dtype), value])
    if inserted.shape != (n, m):
        raise ValueError(f"cannot assign shape {tuple(value.shape)} to a block of shape {(n, m)}")
    if min(n, m) == 1 and inserted.parts:
        inserted = _line_as_term(inserted)
    for axis, p in enumerate(picks):
        if p is not None:
            inserted = spread(inserted, p.reshape(-1), matrix.shape[axis], axis)
    return arithmetic.add(result, inserted)


def _line_as_term(line: LazySum) -> LazySum:
    if line.shape[1] != 1:
        return _line_as_term(line.T).T
    one = line.backend.asarray(np.ones((1, 1), line.dtype))
    return line.only((FactoredTerm(line.block(ALL, ALL), np.ones((1, 1)), one),))
