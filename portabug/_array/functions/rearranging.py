"""Functions that copy rows and columns to other places."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from portabug._algebra import components
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.operands import from_array
from portabug._algebra.replacement import with_block_added
from portabug._algebra.rows import ALL
from portabug._algebra.traced_arrays import traced_form
from portabug._array import indexing, ufuncs
from portabug._array.dense import NeedsDense, matrix_of, only_when_large
from portabug._array.foreign import is_boolean
from portabug._array.functions.arguments import Table, on_host, one_axis
from portabug._array.window import BOOLEANS, NUMBERS, Window, windows_in
from portabug._foundations.types import Small
from portabug.backend import _registry
from portabug.operators import Stencil


def _lines(a: Any, axis: Any) -> Small:
    return np.arange(matrix_of(a).shape[one_axis(axis)])


def _picked(a: Window, lines: Small, axis: Any) -> Any:
    """A copy of those lines, also where there is only one."""
    key = np.asarray(lines)
    return indexing.read(a, (ALL, key) if one_axis(axis) else key)


def _take(a: Any, indices: Any, axis: Any = None, *, mode: Any = "raise") -> Any:
    if axis is None and mode == "raise":
        return indexing.read(a, tuple(np.divmod(on_host(indices), matrix_of(a).shape[1])))
    return _picked(a, np.take(_lines(a, axis), on_host(indices), mode=mode), axis)


def _repeat(a: Any, repeats: Any, axis: Any = None) -> Any:
    return _picked(a, np.repeat(_lines(a, axis), repeats), axis)


def _delete(arr: Any, obj: Any, axis: Any = None) -> Any:
    return _picked(arr, np.delete(_lines(arr, axis), obj), axis)


def _compress(condition: Any, a: Any, axis: Any = None) -> Any:
    return _picked(a, np.compress(on_host(condition), _lines(a, axis)), axis)


def _tile(A: Any, reps: Any) -> Any:
    if len(counts := np.atleast_1d(reps)) > 2:
        raise NeedsDense
    down, across = (1, 1, *counts)[-2:]
    return indexing.read(A, np.ix_(np.tile(_lines(A, 0), down), np.tile(_lines(A, 1), across)))


def _insert(arr: Any, obj: Any, values: Any, axis: Any = None) -> Window:
    lines, values = _lines(arr, axis), on_host(values)
    if values.ndim > (np.ndim(obj) == 0 and not isinstance(obj, slice)):
        raise NeedsDense("join the pieces with np.concatenate")
    lines = np.insert(lines, obj, -1)
    result: Window = _picked(arr, lines, axis)
    indexing.write(result.T if one_axis(axis) else result, lines < 0, values)
    return result


def _roll(a: Window, shift: Any, axis: Any = None) -> Window:
    matrix = a.value()
    for step, along in np.broadcast(shift, axis):
        rolled = Stencil([1.0], [-int(step)], matrix.shape[one_axis(along)], periodic=True)
        matrix = matrix.T.mapped(rolled).T if one_axis(along) else matrix.mapped(rolled)
    return Window.of(matrix, a.kind)


def _shift(sign: int, x: Window, axes: Any = None) -> Window:
    chosen = np.atleast_1d((0, 1) if axes is None else axes)
    return _roll(x, [sign * (x.shape[axis] // 2) for axis in chosen], chosen)


def _traced_if_matrix(value: Any) -> Any:
    return traced_form(value) if getattr(value, "ndim", None) == 2 else value


def concatenate(arrays: Sequence[Any], axis: Any = 0) -> Window:
    axis, windows = one_axis(axis), windows_in(list(arrays))
    precision = np.result_type(*(window.dtype for window in windows))
    values = [
        x if isinstance(x, LazySum) else _registry.numeric("an operand", x, precision)
        for x in map(_traced_if_matrix, ufuncs.values_of(*arrays))
    ]
    shapes: list[Any] = [tuple(x.shape) for x in values]
    if any(len(shape) != 2 for shape in shapes) or len({s[1 - axis] for s in shapes}) > 1:
        raise ValueError(f"cannot join shapes {shapes} on axis {axis}")
    backend = _registry.common(
        *(x.backend if isinstance(x, LazySum) else _registry.owner(x) for x in values)
    )
    blocks = [
        x.moved(backend) if isinstance(x, LazySum) else from_array(x, backend, shape)
        for x, shape in zip(values, shapes, strict=True)
        if shape[axis]
    ]
    dtype, start = np.result_type(*(block.dtype for block in blocks)), 0
    joined = LazySum(backend, (sum(s[axis] for s in shapes), shapes[0][1 - axis]), dtype)
    for block in blocks:
        rows = ALL if len(blocks) == 1 else np.arange(start, start := start + block.shape[axis])
        joined = with_block_added(
            joined, rows, ALL, components.astype(block.T if axis else block, dtype)
        )
    return Window.of(
        joined.T if axis else joined, BOOLEANS if is_boolean(list(arrays)) else NUMBERS
    )


def _stacked(axis: int, tup: Sequence[Any]) -> Window:
    """Vectors count as rows for axis 0, and as columns for axis 1."""
    blocks: list[Any] = [x if isinstance(x, Window) else ufuncs.values_of(x)[0] for x in tup]
    is_vector = [len(getattr(x, "shape", ())) == 1 for x in blocks]
    if any(is_vector):
        only_when_large(tup)
    key = (ALL, None) if axis else (None, ALL)
    return concatenate([x[key] if v else x for x, v in zip(blocks, is_vector, strict=True)], axis)


def _block(arrays: Any) -> Window:
    def joined(blocks: Any, axis: int) -> Any:
        return concatenate(blocks, axis) if windows_in(blocks) else np.concatenate(blocks, axis)

    if not isinstance(arrays, list):
        raise NeedsDense
    rows = arrays if isinstance(arrays[0], list) else [arrays]
    return concatenate([joined(row, 1) for row in rows], 0)


def filled(model: Window, shape: tuple[int, int], value: Any) -> Window:
    """A new matrix of the same kind and dtype, with `value` broadcast over it."""
    result = Window.of(LazySum(model.backend, shape, model.dtype), model.kind)
    indexing.write(result, ..., value)
    return result


def _pad(array: Window, pad_width: Any, mode: Any = "constant", **options: Any) -> Window:
    if options:
        only_when_large(array)
    copies = ("edge", "wrap", "reflect", "symmetric")
    allowed = {"constant_values"} if mode == "constant" else set()
    if mode not in ("constant", *copies) or set(options) - allowed or isinstance(pad_width, dict):
        raise NeedsDense("join the borders with np.concatenate")
    widths = np.broadcast_to(pad_width, (2, 2))
    values = np.broadcast_to(options.get("constant_values", 0), (2, 2))
    for axis in 0, 1:
        lines = np.pad(_lines(array, axis), widths[axis], mode)  # This also checks the widths.
        if mode in copies:
            array = _picked(array, lines, axis) if widths[axis].any() else array
            continue
        n, m = array.shape
        before, after = (
            [filled(array, (n, int(k)) if axis else (int(k), m), value)] if k else []
            for k, value in zip(widths[axis], values[axis], strict=True)
        )
        array = concatenate([*before, array, *after], axis)
    return Window.of(array.value(), array.kind)


AT_ANY_SIZE: Table = {
    np.roll: _roll,
    np.pad: _pad,
    np.concatenate: concatenate,
    np.vstack: partial(_stacked, 0),
    np.hstack: lambda tup: concatenate(tup, 1),
    np.copy: lambda a, order="K": Window.of(a.value(), a.kind),
}
WHEN_LARGE: Table = {
    np.take: _take,
    np.repeat: _repeat,
    np.delete: _delete,
    np.compress: _compress,
    np.tile: _tile,
    np.insert: _insert,
    np.append: lambda arr, values, axis=None: concatenate([arr, values], axis),
    np.column_stack: partial(_stacked, 1),
    np.block: _block,
    np.fft.fftshift: partial(_shift, 1),
    np.fft.ifftshift: partial(_shift, -1),
}
