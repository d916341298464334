"""Turning users' arrays and factors into matrices, by NumPy's broadcasting rules."""

from __future__ import annotations

import cmath
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from portabug._algebra.entrywise import Entrywise
from portabug._algebra.finiteness import seems_finite
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.replacement import with_block_added
from portabug._algebra.rows import ALL, constant_column
from portabug._algebra.terms import FactoredTerm, SparseEntries, Stored
from portabug._foundations.sparse import canonical, require_well_formed
from portabug._foundations.types import Array, DType, Indices, Small, double, floating, in_precision
from portabug.backend import Backend, _registry
from portabug.backend._devices import on_own_device
from portabug.operators._matrices import selection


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


def repeated(backend: Backend, column: Array, m: int) -> LazySum:
    """m copies of a column."""
    dtype = backend.dtype(column)
    term = FactoredTerm(column, np.ones((1, 1)), constant_column(backend, m, 1.0, dtype))
    return LazySum(backend, (column.shape[0], m), dtype, (term,))


def _repeated_apart(backend: Backend, column: Small, m: int) -> LazySum:
    """The same, kept out of the factors. There, an inf would meet zeros and turn into NaN."""
    matrix = repeated(backend, backend.asarray(column), m)
    return LazySum.of(Entrywise(lambda tile: tile, [matrix], matrix.dtype))


def constant(backend: Backend, shape: tuple[int, int], value: complex, like: DType) -> LazySum:
    if cmath.isfinite(value):
        ones = constant_column(backend, shape[0], 1.0, like)
        return repeated(backend, ones, shape[1]).scaled(value)
    column = np.full((shape[0], 1), value, in_precision(np.result_type(value), like))
    return _repeated_apart(backend, column, shape[1])


def finite_part(backend: Backend, column: Array, m: int) -> tuple[Array, Indices, LazySum | None]:
    """A column with zeros for inf and NaN, the rows of those, and m copies of them if any."""
    if seems_finite(backend, column):
        return column, np.zeros(0, np.intp), None
    values = backend.to_numpy(column)
    rows = np.flatnonzero(~np.isfinite(values))
    finite = backend.asarray(np.where(np.isfinite(values), values, 0))
    return finite, rows, _repeated_apart(backend, values[rows], m)


def from_array(array: Array, backend: Backend, shape: tuple[int, int]) -> LazySum:
    """A floating array, broadcast to `shape`. Rows and columns become terms of rank one.

    The data are copied: expressions are lazy, and `f` may well reuse its buffers.
    """
    if tuple(array.shape) != shape and (array.ndim == 1 or (array.ndim and array.shape[0] == 1)):
        column = array.T if array.ndim == 2 else array[:, None]
        if column.shape[0] > 1:
            return from_array(column, backend, shape[::-1]).T
    owner = _registry.owner(array)
    if tuple(array.shape) == shape:
        return LazySum.of(Stored(backend, _registry.move(owner.snapshot(array), backend)))
    if (scalar := as_scalar(array)) is not None:
        return constant(backend, shape, scalar, owner.dtype(array))
    column, rows, others = finite_part(owner, owner.snapshot(array), shape[1])
    matrix = repeated(backend, _registry.move(column, backend), shape[1])
    others = others and others.moved(backend)
    return matrix if others is None else with_block_added(matrix, rows, ALL, others)


def operand(name: str, value: Any, like: DType | None = None) -> Any:
    """A `LazySum` or a floating array. A constant takes the precision of `like`, if given."""
    if isinstance(value, LazySum):
        return value
    if not scipy.sparse.issparse(value := _registry.unwrapped(value, name)):
        return _registry.numeric(name, value, like)
    dtype = floating(value.dtype) if like is None else in_precision(value.dtype, like)
    require_well_formed(name, value)
    return LazySum.of(SparseEntries(_registry.host(), canonical(value, dtype)))


def as_lazy_sum(name: str, value: Any, copy: bool) -> LazySum:
    """A sparse or dense matrix. Without `copy`, the result may share its memory."""
    array = operand(name, value)
    if len(array.shape) != 2 or 0 in array.shape:
        raise ValueError(f"{name} must be a non-empty matrix, got shape {tuple(array.shape)}")
    if isinstance(array, LazySum):
        return array
    backend = _registry.owner(array)
    return LazySum.of(Stored(backend, backend.snapshot(array) if copy else array))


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
    return [broadcast(x, backend, shape) for x in operands]


def broadcast(value: Any, backend: Backend, shape: tuple[int, int]) -> LazySum:
    """A matrix or a floating array whose shape is known to fit."""
    if not isinstance(value, LazySum):
        return from_array(value, backend, shape)
    if value.shape == shape:
        return value.moved(backend)
    if value.is_traced:  # As products, which keep the record.
        for n in shape:
            repeats = selection(np.zeros(n, np.intp), 1)
            value = (value if value.shape[0] == n else value.mapped(repeats)).T
        traced: LazySum = value.moved(backend)
        return traced
    return from_array(value.block(ALL, ALL), backend, shape)


def checked_factor(name: str, value: Any) -> Array:
    array = _registry.numeric(name, value)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or 0 in array.shape:
        raise ValueError(f"{name} must be a non-empty matrix, got shape {tuple(array.shape)}")
    return array


@on_own_device
def checked_term(U: Any, S: Any, V: Any) -> tuple[Backend, FactoredTerm]:
    """U S Vᴴ, and the backend on which the factors meet."""
    U, V = checked_factor("U", U), checked_factor("V", V)
    core = _registry.move(_registry.numeric("S", S), _registry.host())
    r = U.shape[1]
    if V.shape[1] != r or core.shape not in ((r,), (r, r)):
        raise ValueError(
            "U, S and V must have shapes (n, r), (r, r) or (r,), and (m, r), "
            f"got {tuple(U.shape)}, {core.shape} and {tuple(V.shape)}"
        )
    owners = _registry.owner(U), _registry.owner(V)
    backend = _registry.common(*owners)
    precision = np.result_type(owners[0].dtype(U), owners[1].dtype(V))
    U, V = (
        _registry.move(o.cast(o.snapshot(X), in_precision(o.dtype(X), precision)), backend)
        for o, X in zip(owners, (U, V), strict=True)
    )
    core = (np.diag(core) if core.ndim == 1 else core).astype(double(core.dtype))
    _, (U, W) = backend.evaluate([], [backend.as_tall(U), backend.as_tall(backend.conj(V))])
    return backend, FactoredTerm(U, core, W)
