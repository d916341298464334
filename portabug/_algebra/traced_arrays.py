"""NumPy arrays that remember how they are linear in a traced state, as a density Y @ w is.

`rho[:, None] - Y` then has both its gain and its loss among the terms. The record is used only
while the array still holds the values that it was made with, so it cannot change a result.
"""

from __future__ import annotations

import numbers
import operator
from functools import partialmethod
from typing import Any

import numpy as np

from portabug._algebra.entrywise import Entrywise
from portabug._algebra.inner_products import times_vector
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.operands import aligned, as_scalar, from_array
from portabug._algebra.products import product
from portabug._algebra.rows import ALL
from portabug._algebra.tangents import differentiated, is_differentiated
from portabug._algebra.traced import Traced
from portabug._foundations.types import Array, Small
from portabug.operators._matrices import Dense


class TracedArray(np.ndarray[Any, Any]):
    #: The matrix, and a copy of the values that the array had.
    record: tuple[LazySum, Small] | None

    def __array_finalize__(self, source: Any) -> None:
        self.record = getattr(source, "record", None)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return _recorded_call(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function is np.outer and len(args) == 2 and not kwargs:
            a, b = args
            if all(isinstance(x, np.ndarray) and x.ndim == 1 for x in args):
                return np.multiply(a[:, None], b)
        return super().__array_function__(function, types, args, kwargs)

    def __getitem__(self, key: Any) -> Any:
        part = super().__getitem__(key)
        if self.ndim == 1 and type(part) is np.float64 and is_differentiated(varying_form(self)):
            return with_record(
                part, traced_form(self).taken(ALL, np.arange(self.size)[key].ravel())
            )
        if self.ndim == 1 and isinstance(part, TracedArray) and 0 < part.size <= self.size:
            places = np.arange(self.size)[key].ravel()
            is_moved = not np.array_equal(places, np.arange(self.size))
            if is_moved and isinstance(matrix := traced_form(self), LazySum):
                part.record = matrix.taken(ALL, places), np.array(part)
        return part

    def __reduce_ex__(self, protocol: Any) -> Any:
        return np.asarray(self).__reduce_ex__(protocol)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def _operators(ufunc: Any, operation: Any) -> tuple[Any, Any]:
    """A method and its reflection. An operand that cannot take up the record gets a float."""

    def applied(number: Any, other: Any, order: int) -> Any:
        is_numpy = isinstance(other, np.ndarray | np.generic | numbers.Number)
        if is_numpy or hasattr(other, "__portabug_backend__"):
            return ufunc(*(number, other)[::order])
        return operation(*(float(number), other)[::order])

    return partialmethod(applied, order=1), partialmethod(applied, order=-1)


class TracedNumber(np.float64):
    """The same for a number, where tangents are recorded."""

    record: tuple[LazySum, Small]

    __add__, __radd__ = _operators(np.add, operator.add)
    __sub__, __rsub__ = _operators(np.subtract, operator.sub)
    __mul__, __rmul__ = _operators(np.multiply, operator.mul)
    __truediv__, __rtruediv__ = _operators(np.divide, operator.truediv)
    __pow__, __rpow__ = _operators(np.power, operator.pow)

    def __neg__(self) -> Any:
        return np.negative(self)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return _recorded_call(ufunc, method, inputs, options)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return np.float64, (float(self),)


def _recorded_call(ufunc: Any, method: str, inputs: Any, options: dict[str, Any]) -> Any:
    if any(hasattr(x, "__portabug_backend__") for x in (*inputs, *options.get("out", ()))):
        return NotImplemented  # The expression takes over, and reads the record.
    outputs, operands = options.get("out", ()), list(map(traced_form, inputs))
    is_call = method == "__call__" and options.keys() <= {"out"}
    options = {key: _plain(value) for key, value in options.items()}
    result = getattr(ufunc, method)(*map(_plain, inputs), **options)
    is_array = type(result) is np.ndarray and result.ndim in (1, 2)
    if is_call and (is_array or type(result) is np.float64) and np.isfinite(result).all():
        matrix = _linear_result(ufunc, operands) or _nonlinear_result(ufunc, operands, result)
        result = with_record(result, matrix)
    if len(outputs) == 1 and isinstance(outputs[0], TracedArray):
        outputs[0].record = getattr(result, "record", None)
    return outputs[0] if len(outputs) == 1 else result


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    if isinstance(value, TracedNumber):
        return np.float64(float(value))
    return np.asarray(value) if isinstance(value, TracedArray) else value


def with_record(values: Any, matrix: LazySum | None) -> Any:
    """An array or a number that stands for a traced matrix, as far as it can."""
    if matrix is None:
        return values
    if isinstance(values, np.ndarray):
        traced: TracedArray | TracedNumber = values.view(TracedArray)
    elif isinstance(values, float) and is_differentiated(matrix):
        traced = TracedNumber(values)
    else:
        return values
    traced.record = matrix, np.array(values)
    return traced


def traced_form(value: Any) -> Any:
    """The traced matrix that an array stands for, or else the value itself."""
    if isinstance(value, TracedNumber):
        return value.record[0] if value.record[0].is_traced else _plain(value)
    if not isinstance(value, TracedArray):
        return value
    values = np.asarray(value)
    if value.record is None or not value.record[0].is_traced or values.ndim not in (1, 2):
        return values
    (matrix, then), shape = value.record, (1, *values.shape)[-2:]
    if 1 in shape and shape[::-1] == matrix.shape != shape:
        matrix = matrix.T
    is_intact = shape == matrix.shape and np.array_equal(values.ravel(), then.ravel())
    return matrix if is_intact and values.dtype == then.dtype else values


def varying_form(value: Any) -> Any:
    """The same for a coefficient, which counts as a constant unless tangents are recorded."""
    is_varying = isinstance(value, TracedArray | TracedNumber) and value.record is not None
    return traced_form(value) if is_varying and is_differentiated(value.record[0]) else value


def _nonlinear_result(ufunc: Any, operands: list[Any], values: Small) -> LazySum | None:
    is_entrywise = ufunc.signature is None and values.dtype.kind in "fc" and values.size
    if not (is_entrywise and any(map(is_differentiated, operands))):
        return None
    arguments = aligned(operands)
    whole = from_array(np.atleast_2d(values), arguments[0].backend, arguments[0].shape)
    return differentiated(Entrywise(ufunc, arguments, values.dtype), whole)


def _linear_result(ufunc: Any, operands: list[Any]) -> LazySum | None:
    known = [x for x in operands if isinstance(x, LazySum)]
    others = [x for x in operands if not isinstance(x, LazySum)]
    if not known or not all(type(x) is np.ndarray or np.isscalar(x) for x in others):
        return None
    if ufunc is np.negative:
        return known[0].scaled(-1.0)
    if ufunc in (np.add, np.subtract):
        a, b = aligned(operands)
        return a.plus(b if ufunc is np.add else b.scaled(-1.0))
    if not others or not (ufunc is np.multiply or (ufunc is np.divide and operands[0] is known[0])):
        return None
    factor = others[0] if ufunc is np.multiply else 1 / others[0]
    if (scalar := as_scalar(factor)) is not None:
        return known[0].scaled(scalar)
    return product(aligned([known[0], factor]))


def times_column(matrix: LazySum, column: Array) -> Array:
    """matrix @ column, as a vector."""
    values: Array = times_vector(matrix, column)[:, 0]
    if not (isinstance(matrix, Traced) and matrix.is_traced and type(values) is np.ndarray):
        return values
    return with_record(values, matrix.T.mapped(Dense(np.array(column.T))).T)
