"""Work on each column of a tall array by itself, for which a matrix product would be a waste."""

from __future__ import annotations

from functools import partial
from typing import cast

from portabug._algebra.entrywise import cast_tile, namespace
from portabug._foundations.types import Array, DType, Small, Tall, absorbing
from portabug.backend import Backend, _registry


def _scaled(factors: Small, dtype: DType, X: Array) -> Array:
    return cast_tile(X, dtype) * _registry.owner(X).asarray(factors.astype(dtype))


def scaled_columns(backend: Backend, X: Tall, factors: Small) -> Tall:
    dtype = absorbing(backend.dtype(X), factors.dtype)
    return cast(Tall, backend.rowwise(partial(_scaled, factors, dtype), [X], X.shape[1], dtype))


def _sums(first_row: int, X: Array) -> Array:
    return namespace(X).sum(X, axis=0, keepdims=True)


def _conjugate_times(dtype: DType, X: Array, Z: Array) -> Array:
    X = namespace(X).conj(X) if namespace(X).isdtype(X.dtype, "complex floating") else X
    return cast_tile(X, dtype) * cast_tile(Z, dtype)


def column_products(backend: Backend, X: Tall, Z: Tall) -> Array:
    """Rows whose sum is the diagonal of Xᴴ Z, to be fetched by `evaluate`."""
    dtype, width = absorbing(backend.dtype(X), backend.dtype(Z)), X.shape[1]
    products = backend.rowwise(partial(_conjugate_times, dtype), [X, Z], width, dtype)
    return backend.by_chunks(_sums, products, (1, width), dtype)
