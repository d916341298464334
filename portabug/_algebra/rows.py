"""Picking rows out of tall arrays, and putting them back among zeros."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from portabug._foundations.types import Array, DType, Indices, Rows, Small, real_part
from portabug.backend import Backend
from portabug.operators._base import apply
from portabug.operators._matrices import selection

ALL = slice(None)


def indices(rows: Rows, n: int) -> Indices:
    return np.arange(*rows.indices(n)) if isinstance(rows, slice) else rows


def count(rows: Rows, n: int) -> int:
    return len(range(n)[rows] if isinstance(rows, slice) else rows)


def is_all(rows: Rows) -> bool:
    return isinstance(rows, slice) and rows == ALL


def picked_rows(backend: Backend, X: Array, rows: Rows) -> Array:
    if is_all(rows):
        return X
    if backend.lazy:  # Indexing would fragment the chunks.
        return apply(selection(indices(rows, X.shape[0]), X.shape[0]), backend, X)
    return backend.take_rows(X, rows)


def spread_rows(backend: Backend, n: int, blocks: Sequence[tuple[Rows, Array]]) -> Array:
    """The sum of arrays of n rows, each of which is a block at its rows and zero elsewhere."""
    dtype = np.result_type(*(backend.dtype(X) for _, X in blocks))
    if len(blocks) == 1 and is_all(blocks[0][0]):
        return blocks[0][1]
    if backend.is_host:
        total = np.zeros((n, blocks[0][1].shape[1]), dtype, order="F")
        for rows, X in blocks:
            total[rows] += X
        return total
    places = np.concatenate([indices(rows, n) for rows, _ in blocks])
    stacked = backend.xp.concat([backend.cast(X, dtype) for _, X in blocks], axis=0)
    return apply(selection(places, n).T, backend, stacked)


def _unit_rows(places: Indices, start: int, stop: int) -> Small:
    units: Small = np.arange(start, stop)[:, None] == places
    return units


def unit_columns(backend: Backend, n: int, places: Indices, like: DType) -> Array:
    """Those columns of the n×n identity, in the precision of `like`."""
    if backend.lazy:
        return backend.generate(partial(_unit_rows, places), (n, len(places)), real_part(like))
    rows = backend.xp.arange(n, device=backend.device)[:, None]
    return backend.cast(rows == backend.asarray(places), real_part(like))


def constant_column(backend: Backend, n: int, value: float, like: DType) -> Array:
    """A real n×1 array of one value, in the precision of `like`."""
    dtype = real_part(like)
    if backend.lazy:
        return backend.generate(lambda first, end: np.full((end - first, 1), value), (n, 1), dtype)
    return backend.xp.full((n, 1), value, dtype=backend.native(dtype), device=backend.device)


def is_finite(backend: Backend, array: Array) -> bool:
    if backend.is_host:
        return bool(np.isfinite(array).all())
    xp = backend.xp
    bad = backend.cast(xp.any(~xp.isfinite(array)), np.dtype(np.float32))
    return not backend.evaluate([bad])[0][0]
