"""Turning what users combine with an expression into matrices, by NumPy's broadcasting rules."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from portabug._algebra.lazy_sum import FactoredTerm, LazySum, constant_column
from portabug._algebra.parts import ALL, SparseEntries, Stored
from portabug._foundations.types import Array, DType, floating, in_precision
from portabug.backend import Backend, _registry


def as_scalar(value: Any) -> complex | None:
    """`value` as a Python number, which never changes a precision, or None if it is no scalar."""
    if isinstance(value, float | int):
        return float(value)
    if isinstance(value, complex):
        return complex(value)
    if isinstance(value, LazySum) or scipy.sparse.issparse(value):
        return None
    array = _registry.numeric("an operand", value)
    if any(length != 1 for length in array.shape) or array.ndim > 2:
        return None
    number: complex = _registry.owner(array).evaluate([array])[0][0].item()
    return number


def broadcast_shape(shapes: Sequence[tuple[int, ...]]) -> tuple[int, int]:
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        shape = ()
    if len(shape) != 2:
        listed = " and ".join(str(tuple(shape)) for shape in shapes)
        raise ValueError(f"shapes {listed} do not broadcast to one matrix")
    return shape[0], shape[1]


def constant(backend: Backend, shape: tuple[int, int], value: complex, like: DType) -> LazySum:
    A, B = (constant_column(backend, n, 1.0, like) for n in shape)
    return LazySum(backend, shape, backend.dtype(A), (FactoredTerm(A, np.ones((1, 1)), B),)).scaled(
        value
    )


def from_array(array: Array, backend: Backend, shape: tuple[int, int]) -> LazySum:
    """A floating array, broadcast to `shape`. Rows and columns become terms of rank one.

    The data are copied: expressions are lazy, and `f` may well reuse its buffers.
    """
    array = _registry.move(_registry.owner(array).snapshot(array), backend)
    if tuple(array.shape) == shape:
        return LazySum.of(Stored(backend, array))
    dtype = backend.dtype(array)
    if (scalar := as_scalar(array)) is not None:
        return constant(backend, shape, scalar, dtype)
    if array.ndim == 2 and array.shape[0] > 1:
        A, B = array, constant_column(backend, shape[1], 1.0, dtype)
    else:
        A = constant_column(backend, shape[0], 1.0, dtype)
        B = array.T if array.ndim == 2 else array[:, None]
    return LazySum(backend, shape, dtype, (FactoredTerm(A, np.ones((1, 1)), B),))


def operand(name: str, value: Any, like: DType | None = None) -> Any:
    """A `LazySum` or a floating array. A constant takes the precision of `like`, if given."""
    if isinstance(value, LazySum):
        return value
    if not scipy.sparse.issparse(value):
        return _registry.numeric(name, value, like)
    dtype = floating(value.dtype) if like is None else in_precision(value.dtype, like)
    return LazySum.of(
        SparseEntries(_registry.host(), scipy.sparse.csr_array(value, dtype=dtype, copy=True))
    )


def meeting_point(values: Sequence[Any]) -> tuple[list[Any], Backend, tuple[int, int], DType]:
    """The operands as matrices and floating arrays, and their common backend, shape and dtype."""
    dtype = np.result_type(*(value.dtype for value in values if isinstance(value, LazySum)))
    operands = [operand("an operand", value, dtype) for value in values]
    backend = _registry.common(
        *(x.backend if isinstance(x, LazySum) else _registry.owner(x) for x in operands)
    )
    return operands, backend, broadcast_shape([x.shape for x in operands]), dtype


def aligned(values: Sequence[Any]) -> list[LazySum]:
    """Matrices and arrays as matrices of one shape on one backend."""
    first = values[0]
    if all(
        isinstance(value, LazySum) and value.shape == first.shape and value.backend is first.backend
        for value in values
    ):
        return list(values)
    operands, backend, shape, _ = meeting_point(values)
    return [
        x.moved(backend)
        if isinstance(x, LazySum) and x.shape == shape
        else from_array(x.block(ALL, ALL) if isinstance(x, LazySum) else x, backend, shape)
        for x in operands
    ]
