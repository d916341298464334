"""Arguments that many of NumPy's functions share."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from portabug._algebra import components
from portabug._algebra.lazy_sum import LazySum
from portabug._array.dense import NeedsDense, matrix_of
from portabug._array.foreign import is_boolean
from portabug._array.window import Window
from portabug._foundations.types import Small
from portabug.backend import _registry

Table: TypeAlias = dict[Any, Callable[..., Any]]


def axes(axis: Any) -> tuple[int, ...]:
    """The axes that a reduction runs over."""
    chosen: tuple[int, ...] = np.lib.array_utils.normalize_axis_tuple(
        (0, 1) if axis is None else axis, 2
    )
    return chosen


def one_axis(axis: Any) -> int:
    if axis is None:
        raise NeedsDense("give it an axis")
    return int(np.lib.array_utils.normalize_axis_index(axis, 2))


def numbers_of(value: Any) -> LazySum:
    """The value of an argument, for a function that would treat booleans by rules of its own."""
    if is_boolean(value):
        raise NeedsDense("convert the mask with .astype(float)")
    return matrix_of(value)


def in_dtype(matrix: LazySum, dtype: Any) -> LazySum:
    """The matrix in which a function with the argument `dtype` computes."""
    if dtype is None:
        return matrix
    dtype = np.dtype(dtype)
    if dtype.char not in "fdFD" or (matrix.dtype.kind, dtype.kind) == ("c", "f"):
        raise NeedsDense("leave out dtype")
    return components.astype(matrix, dtype)


def on_host(value: Any) -> Small:
    """A small argument, such as a vector of coordinates."""
    if isinstance(value, Window):
        raise NeedsDense
    if _registry.is_array(value) and not isinstance(value, np.ndarray):
        return np.asarray(_registry.owner(value).to_numpy(value))
    _registry.numeric("an argument", value)
    return np.asarray(value)
