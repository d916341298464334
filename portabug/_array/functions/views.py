"""Functions whose results are views in NumPy, and those that write to an argument."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from portabug._algebra.rows import ALL
from portabug._array import indexing, loans, ufuncs
from portabug._array.dense import NeedsDense
from portabug._array.functions.arguments import Table, axes, on_host, one_axis
from portabug._array.window import Window
from portabug._foundations.types import Array

_BACKWARD = slice(None, None, -1)


def _transpose(a: Window, axes: Any = None) -> Window:
    if axes is not None and len(np.lib.array_utils.normalize_axis_tuple(axes, 2)) != 2:
        raise ValueError(f"axes {axes} do not match a matrix")
    return a.T if axes is None or one_axis(axes[0]) == 1 else a


def _swapaxes(a: Window, axis1: int, axis2: int) -> Window:
    return a if one_axis(axis1) == one_axis(axis2) else a.T


def _moveaxis(a: Window, source: Any, destination: Any) -> Window:
    return a if axes(source)[:1] == axes(destination)[:1] else a.T


def _flip(m: Window, axis: Any = None) -> Window:
    return m.sliced(*(_BACKWARD if i in axes(axis) else ALL for i in (0, 1)))


def _rot90(m: Window, k: int = 1) -> Window:
    for _ in range(k % 4):
        m = _flip(m, 1).T
    return m


def _split(function: Any, ary: Window, indices_or_sections: Any, axis: int = 0) -> list[Any]:
    axis = one_axis(axis)
    runs = function(np.arange(ary.shape[axis]), indices_or_sections)
    keys = (slice(run[0], run[-1] + 1) if len(run) else slice(0) for run in runs)
    return [indexing.read(ary, (ALL, key) if axis else key) for key in keys]


def _squeeze(a: Window, axis: None = None) -> Any:
    if axis is not None:
        raise NeedsDense
    return indexing.read(a, tuple(0 if n == 1 else ALL for n in a.shape))


def _reshape(a: Window, shape: Any) -> Window:
    n, m = a.shape
    if tuple(np.atleast_1d(shape)) not in ((n, m), (-1, m), (n, -1)):
        raise NeedsDense("apply operators.kron along the axes of a flattened grid")
    return a


def diagonal_window(a: Window, offset: int, axis1: int, axis2: int) -> Window | None:
    """The window whose main diagonal is the one asked for, or None if that is empty."""
    if one_axis(axis1) == one_axis(axis2):
        raise ValueError("axis1 and axis2 must differ")
    a = a.T if one_axis(axis1) else a
    shifted = a.sliced(slice(max(0, -offset), None), slice(max(0, offset), None))
    return None if 0 in shifted.shape else shifted if offset else a


def _diagonal(a: Window, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Array:
    window = diagonal_window(a, offset, axis1, axis2)
    if window is None:
        return indexing.read(a, ([], []))
    return loans.lent_vector(window, "diagonal")


def _copyto(dst: Any, src: Any, *, where: Any = True) -> None:
    indexing.store(dst, src if where is True else ufuncs.where(where, src, dst))


def _fill_diagonal(a: Any, val: Any) -> None:
    if not isinstance(a, Window):
        raise NeedsDense
    places = np.arange(min(a.shape))
    indexing.write(a, (places, places), np.resize(on_host(val), len(places)))


AT_ANY_SIZE: Table = {
    np.transpose: _transpose,
    np.real: lambda val: val.component("real"),
    np.imag: lambda val: val.component("imag"),
    np.flip: _flip,
    np.flipud: partial(_flip, axis=0),
    np.fliplr: partial(_flip, axis=1),
    np.diagonal: _diagonal,
    np.diag: lambda v, k=0: _diagonal(v, k),
    np.linalg.diagonal: lambda x, /, *, offset=0: _diagonal(x, offset),
    np.fill_diagonal: _fill_diagonal,
}
WHEN_LARGE: Table = {
    np.swapaxes: _swapaxes,
    np.moveaxis: _moveaxis,
    np.matrix_transpose: lambda x, /: x.T,
    np.linalg.matrix_transpose: lambda x, /: x.T,
    np.rot90: _rot90,
    np.split: partial(_split, np.split),
    np.array_split: partial(_split, np.array_split),
    np.vsplit: partial(_split, np.split, axis=0),
    np.hsplit: partial(_split, np.split, axis=1),
    np.squeeze: _squeeze,
    np.reshape: _reshape,
    np.atleast_1d: lambda a, /: a,
    np.atleast_2d: lambda a, /: a,
    np.copyto: _copyto,
}
