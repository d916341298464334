"""What an index selects, by NumPy's rules."""

from __future__ import annotations

import operator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from portabug._algebra.reductions import panels
from portabug._algebra.rows import ALL
from portabug._array.dense import NeedsDense
from portabug._array.window import Window
from portabug._foundations.types import Indices
from portabug.backend import _registry

# The entries that a mask may select from a large matrix, since they are gathered in one vector.
_MOST_SELECTED = 2**24

Lines: TypeAlias = slice | Indices


class Block(NamedTuple):
    """The entries where `rows` cross `columns`. NumPy's result has them in this `shape`."""

    rows: Lines
    columns: Lines
    shape: tuple[int, ...]
    is_view: bool


class Points(NamedTuple):
    """The entry (rows[k], columns[k]) for each k. NumPy's result has them in this `shape`."""

    rows: Indices
    columns: Indices
    shape: tuple[int, ...]


def true_entries(mask: Window) -> tuple[Indices, Indices]:
    found, start = [np.zeros(0, np.intp)], 0
    for panel in panels(mask.value()):
        found.append(np.flatnonzero(panel) + start)
        start += panel.size
        if sum(map(len, found)) > _MOST_SELECTED:
            raise NeedsDense("choose the entries with np.where(mask, a, b)")
    rows, columns = np.divmod(np.concatenate(found), mask.shape[1])
    return rows, columns


def _on_host(key: Any) -> Any:
    if key is None or key is Ellipsis or isinstance(key, slice | Window):
        return key
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        return operator.index(key)
    if _registry.is_array(key):
        return np.asarray(_registry.owner(key).to_numpy(key))
    array = np.asarray(key)
    return array if array.size else array.astype(np.intp)


def whole_mask(key: Any, shape: tuple[int, int]) -> Any:
    """The key as a boolean window or array of the whole shape, or None if it is no such thing."""
    keys = key if isinstance(key, tuple) else (key,)
    key = _on_host(keys[0]) if len(keys) == 1 else None
    is_array_mask = isinstance(key, np.ndarray) and key.dtype == bool and key.ndim == 2
    if not (is_array_mask or isinstance(key, Window)):
        return None
    if isinstance(key, Window) and not key.kind.is_boolean:
        raise TypeError("an expression in an index must be boolean: compare first, as in Y != 0")
    if key.shape != shape:
        raise IndexError(f"a mask of shape {key.shape} does not fit a matrix of shape {shape}")
    return key


def _checked(key: Any, n: int) -> Any:
    """An integer or an array of them, counted from the start."""
    if isinstance(key, np.ndarray) and key.dtype == bool:
        if len(key) != n:
            raise IndexError(f"a mask of length {len(key)} does not fit an axis of length {n}")
        return np.flatnonzero(key)
    lines = np.asarray(key)
    if lines.dtype.kind not in "iu":
        raise IndexError(f"an index must be made of integers or booleans, got {lines.dtype}")
    if (outside := lines[(lines < -n) | (lines >= n)]).size:
        raise IndexError(f"index {outside[0]} is out of bounds for an axis of length {n}")
    return lines.astype(np.intp) % n


def parsed(key: Any, shape: tuple[int, int]) -> Block | Points:
    if (mask := whole_mask(key, shape)) is not None:
        rows, columns = true_entries(mask) if isinstance(mask, Window) else np.nonzero(mask)
        return Points(rows, columns, rows.shape)
    keys = list(map(_on_host, key if isinstance(key, tuple) else [key]))
    given = [k for k in keys if k is not None and k is not Ellipsis]
    masks = [k for k in given if isinstance(k, np.ndarray) and k.dtype == bool]
    if any(isinstance(k, Window) for k in given) or any(k.ndim != 1 for k in masks):
        raise NeedsDense
    dots = [i for i, k in enumerate(keys) if k is Ellipsis]
    if len(given) > 2 or len(dots) > 1:
        raise IndexError(f"too many indices for a matrix of shape {shape}")
    at = dots[0] if dots else len(keys)
    keys[at : at + 1] = [ALL] * (2 - len(given))
    axes = [k for k in keys if k is not None]
    is_view = all(isinstance(k, int | slice) for k in axes)
    if not is_view and len(keys) > 2:
        raise NeedsDense
    lines: list[Any] = [
        k if isinstance(k, slice) else _checked(k, n) for k, n in zip(axes, shape, strict=True)
    ]
    shapes = [
        (len(range(n)[k]),) if isinstance(k, slice) else k.shape
        for k, n in zip(lines, shape, strict=True)
    ]
    remaining = iter(shapes)
    result = sum(((1,) if k is None else next(remaining) for k in keys), ())
    if not any(isinstance(k, slice) for k in lines):
        if is_view and (dots or result):  # A view of a single entry.
            raise NeedsDense
        return _paired(*lines)
    if len(result) > 2 or (len(result) == 2 and () in shapes and not is_view):
        raise NeedsDense
    down, across = (
        k if isinstance(k, slice) else slice(int(k), int(k) + 1) if is_view else k.reshape(-1)
        for k in lines
    )
    return Block(down, across, result, is_view)


def _paired(rows: Indices, columns: Indices) -> Block | Points:
    try:
        shape = np.broadcast_shapes(rows.shape, columns.shape)
    except ValueError:
        raise IndexError(f"indices of shapes {rows.shape} and {columns.shape} do not fit") from None
    is_mesh = (
        len(shape) == 2
        and rows.shape == (shape[0], 1)
        and columns.shape in (shape[1:], (1, shape[1]))
    )
    if is_mesh or (len(shape) == 1 and min(rows.size, columns.size) == 1 < shape[0]):
        return Block(rows.reshape(-1), columns.reshape(-1), shape, False)
    down, across = (np.broadcast_to(lines, shape).ravel() for lines in (rows, columns))
    return Points(down, across, shape)
