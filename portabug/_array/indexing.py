"""Reading and assigning through an index, and storing the result of an operation in place."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from portabug._algebra import components
from portabug._algebra.entries import entries, entry
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.operands import as_scalar, broadcast, operand
from portabug._algebra.rows import ALL, count, indices
from portabug._algebra.traced_arrays import traced_form
from portabug._array import loans, ufuncs
from portabug._array.foreign import is_boolean, numpy_matrix_refusal
from portabug._array.keys import Block, Lines, Points, parsed, whole_mask
from portabug._array.window import Window
from portabug._foundations.errors import warn
from portabug._foundations.types import Array, Indices, Rows, absorbing, in_precision
from portabug.backend import _registry
from portabug.backend._memory import require_memory


def _rows(lines: Lines, n: int) -> Rows:
    if not isinstance(lines, slice):
        return lines
    return ALL if range(n)[lines] == range(n) else indices(lines, n)


def _with_shape(window: Window, array: Array, shape: tuple[int, ...]) -> Array:
    return array if tuple(array.shape) == shape else window.backend.xp.reshape(array, shape)


def read(window: Window, key: Any) -> Any:
    """A window, or else a dense array or a number, as NumPy's result has two dimensions or not."""
    backend, (n, m) = window.backend, window.shape
    # A probe reads one entry at each of many outputs, and parsing its key would take longer.
    if type(key) is tuple and [*map(type, key)] == [int, int] and not window.kind.is_boolean:
        (i, j), matrix = key, window.value()
        if -n <= i < n and -m <= j < m and not matrix.unfactored:
            return entry(matrix, i % n, j % m)
    chosen = parsed(key, window.shape)
    if window.kind.is_numpy_matrix and len(chosen.shape) == 1:
        raise numpy_matrix_refusal("a single row or column")
    dtype = np.dtype(bool) if window.kind.is_boolean else window.dtype
    if 0 in chosen.shape:
        return backend.asarray(np.zeros(chosen.shape, dtype))
    if isinstance(chosen, Points):
        values = entries(window.value(), chosen.rows, chosen.columns).astype(dtype)
        return backend.asarray(values.reshape(chosen.shape)) if chosen.shape else values[0]
    shape = count(chosen.rows, n), count(chosen.columns, m)
    if isinstance(chosen.rows, slice) and isinstance(chosen.columns, slice):
        view = window.sliced(chosen.rows, chosen.columns)
        if len(chosen.shape) == 1:
            return loans.lent_vector(view, "line")
        return view if chosen.shape == shape else view.T
    copy = window.value().taken(_rows(chosen.rows, n), _rows(chosen.columns, m))
    result = Window.of(copy, window.kind)
    return result if chosen.shape == shape else _with_shape(window, result.to_dense(), chosen.shape)


def _converted(window: Window, value: Any, warns: bool) -> Any:
    """A lazy matrix or an array, with entries of the kind that the window holds."""
    was_boolean, (value,) = is_boolean(value), ufuncs.values_of(value)
    value = operand("the assigned value", value, window.dtype)
    is_lazy = isinstance(value, LazySum)
    if window.kind.is_boolean and not was_boolean:
        value = ufuncs.on_values(np.not_equal, value, 0) if is_lazy else value != 0
        value = operand("the assigned value", value, window.dtype)
    dtype = value.dtype if is_lazy else _registry.owner(value).dtype(value)
    if dtype.kind == "c" and window.dtype.kind != "c":
        if window.region.component:
            raise TypeError("cannot write complex values to .real or .imag")
        if warns:
            warn(
                "complex values make this real matrix complex, where NumPy would drop their "
                "imaginary part: convert it with .astype(complex) first, or assign their .real",
                np.exceptions.ComplexWarning,
            )
    return components.astype(value, in_precision(dtype, window.dtype)) if is_lazy else value


def _fitted(value: Any, shape: tuple[int, ...]) -> Any:
    """A value that broadcasts to `shape`. It is an array unless that has two dimensions."""
    given = tuple(value.shape)
    core = given[max(0, len(given) - len(shape)) :]
    fits = all(k in (1, n) for k, n in zip(core[::-1], shape[::-1], strict=False))
    if not fits or math.prod(core) != math.prod(given):
        raise ValueError(f"cannot assign shape {given} to a selection of shape {shape}")
    if isinstance(value, LazySum):
        if len(shape) == 2:
            return value
        value = value.block(ALL, ALL)
    return value if core == given else _registry.owner(value).xp.reshape(value, core)


def _as_block(window: Window, value: Any, shape: tuple[int, int]) -> LazySum:
    source = value.backend if isinstance(value, LazySum) else _registry.owner(value)
    backend = _registry.common(window.backend, source)
    if backend != window.backend and window.backend.is_host:
        # As in arithmetic, NumPy data join the other backend.
        window.cell.value = window.cell.read().moved(backend)
    if not isinstance(value, LazySum) and math.prod(value.shape) == 1 and as_scalar(value) == 0:
        return LazySum(window.backend, shape, window.dtype)
    return broadcast(value, window.backend, shape)


def _last_of_each(lines: Indices) -> Indices:
    """Where each distinct line occurs for the last time, which is the value that NumPy keeps."""
    return len(lines) - 1 - np.unique(lines[::-1], return_index=True)[1]


def _write_points(window: Window, chosen: Points, value: Any) -> None:
    if isinstance(value, LazySum):
        value = value.block(ALL, ALL)
    values = np.broadcast_to(_registry.owner(value).to_numpy(value), chosen.shape).ravel()
    kept = _last_of_each(chosen.rows * window.shape[1] + chosen.columns)
    dtype = absorbing(window.dtype, values.dtype)
    window.write_entries(chosen.rows[kept], chosen.columns[kept], values[kept].astype(dtype))


def _write_block(window: Window, chosen: Block, value: Any) -> None:
    lines = [_rows(k, n) for k, n in zip((chosen.rows, chosen.columns), window.shape, strict=True)]
    n, m = map(count, lines, window.shape)
    if chosen.shape == (m, n) != (n, m):
        window, lines, n, m = window.T, lines[::-1], m, n
    elif len(chosen.shape) == 1 and m == 1 and value.shape:
        value = value[:, None]
    block = _as_block(window, value, (n, m))
    picks: list[Rows] = [ALL, ALL]
    for axis, given in enumerate(lines):
        if not isinstance(given, slice) and len(kept := _last_of_each(given)) < len(given):
            lines[axis], picks[axis] = given[kept], kept
    window.write_block(lines[0], lines[1], block.taken(*picks))


def _traced_block(window: Window, chosen: Block, value: Any) -> tuple[Block, LazySum] | None:
    """For an array that remembers a traced matrix. A single line becomes a block too."""
    if not (isinstance(value, np.ndarray) and isinstance(matrix := traced_form(value), LazySum)):
        return None
    if len(chosen.shape) != 1:
        return chosen, matrix
    shape = count(chosen.rows, window.shape[0]), count(chosen.columns, window.shape[1])
    if value.shape != chosen.shape:
        return None
    return chosen._replace(shape=shape), matrix if matrix.shape == shape else matrix.T


def write(window: Window, key: Any, value: Any) -> None:
    window.check_writable()
    mask = whole_mask(key, window.shape)
    chosen = None if mask is not None else parsed(key, window.shape)
    if isinstance(value, Window) and value.cell is window.cell and _is_view(window, chosen, value):
        return  # The end of `F[key] += x`, which has written through already.
    if isinstance(chosen, Block) and (block := _traced_block(window, chosen, value)):
        chosen, value = block
    value = _converted(window, value, warns=True)
    if mask is not None and tuple(value.shape) in ((), (1,)):
        result = ufuncs.where(mask, value, window).value()
        window.write_block(ALL, ALL, result.stored() if result.is_small else result)
        return
    chosen = parsed(key, window.shape) if chosen is None else chosen
    value = _fitted(value, chosen.shape)
    if 0 in chosen.shape:
        return
    if isinstance(chosen, Points):
        _write_points(window, chosen, value)
    else:
        _write_block(window, chosen, value)


def _is_view(window: Window, chosen: Block | Points | None, other: Window) -> bool:
    return (
        isinstance(chosen, Block)
        and isinstance(chosen.rows, slice)
        and isinstance(chosen.columns, slice)
        and chosen.shape == other.shape
        and window.sliced(chosen.rows, chosen.columns).region == other.region
    )


def store(target: Any, result: Any) -> None:
    """Put the result of an operation where `out=` or an in-place operator wants it."""
    shape = tuple(getattr(result, "shape", ()))
    if np.broadcast_shapes(shape, tuple(target.shape)) != tuple(target.shape):
        raise ValueError(f"a result of shape {shape} does not fit into shape {tuple(target.shape)}")
    if not isinstance(target, Window):
        if isinstance(result, Window):  # `dense += Y`: the caller already holds an n×m array.
            require_memory(result.backend, result.shape, result.dtype)
            result = result.to_dense()
        if isinstance(target, np.ndarray):
            np.copyto(target, _registry.move(result, _registry.host()))
        else:
            target[...] = result
        return
    target.check_writable()
    if target.kind.is_boolean and not is_boolean(result):
        if target.region != Window(target.cell).region:
            raise TypeError("cannot write numbers to part of a boolean matrix: use .astype(float)")
        kind = target.kind._replace(is_boolean=False)
        target.cell.write(target.cell.read(), kind, ALL, ALL)
    value = _fitted(_converted(target, result, warns=False), target.shape)
    target.write_block(ALL, ALL, _as_block(target, value, target.shape))


def update(window: Window, ufunc: Any, other: Any) -> None:
    """An in-place operator."""
    if ufunc not in (np.add, np.subtract) or window.kind.is_boolean:
        store(window, ufuncs.call(ufunc, window, other))
        return
    # A sum needs nothing cut out, and leaves the factors of the old value as they are.
    window.check_writable()
    value = _fitted(_converted(window, traced_form(other), warns=False), window.shape)
    block = _as_block(window, value, window.shape)
    window.write_block(ALL, ALL, block if ufunc is np.add else block.scaled(-1.0), adds=True)
