"""Functions that act entry by entry but are no ufuncs, and those that only ask for a shape."""

from __future__ import annotations

import copy
import inspect
from functools import partial
from typing import Any

import numpy as np

from portabug._algebra import arithmetic, components
from portabug._algebra.lazy_sum import LazySum
from portabug._array import ufuncs
from portabug._array.dense import NeedsDense, only_when_large
from portabug._array.foreign import is_boolean
from portabug._array.functions import statistics
from portabug._array.functions.arguments import Table
from portabug._array.functions.rearranging import filled
from portabug._array.window import BOOLEANS, NUMBERS, Window, windows_in
from portabug._foundations.types import Array, DType, floating
from portabug.backend import _registry

# For each function, the arguments that it broadcasts.
_NUMERIC = {
    np.round: ["a"], np.around: ["a"], np.fix: ["x"], np.nan_to_num: ["x"], np.angle: ["z"],
    np.sinc: ["x"], np.i0: ["x"], np.interp: ["x"], np.polyval: ["x"], np.digitize: ["x"],
}  # fmt: skip
_PREDICATES = {
    np.isclose: ["a", "b"], np.isposinf: ["x"], np.isneginf: ["x"], np.isreal: ["x"],
    np.iscomplex: ["x"], np.isin: ["element"],
}  # fmt: skip


def _by_tiles(function: Any, *args: Any, **kwargs: Any) -> Window:
    """NumPy's own function on each tile, which goes to the host for it."""
    names, options = (
        (_NUMERIC | _PREDICATES)[function],
        inspect.signature(function).bind(*args, **kwargs).arguments,
    )
    operands = [options.pop(name) for name in names]
    if windows_in(options) or options.get("out") is not None or not options.get("copy", True):
        raise NeedsDense("assign its result")
    options = copy.deepcopy(options)

    def kernel(*tiles: Any) -> Array:
        backend = _registry.owner(next(X for X in tiles if _registry.is_array(X)))
        on_host = (backend.to_numpy(X) if _registry.is_array(X) else X for X in tiles)
        return backend.asarray(function(**dict(zip(names, on_host, strict=True)), **options))

    result = arithmetic.apply(kernel, *ufuncs.values_of(*operands), like=function)
    return Window.of(result, BOOLEANS if function in _PREDICATES else NUMBERS)


def _all(mask: Window) -> bool:
    return bool(statistics.reduced(np.all, np.all, mask))


def _array_equal(a1: Any, a2: Any) -> bool:
    first, second = (tuple(getattr(x, "shape", ())) for x in ufuncs.values_of(a1, a2))
    return first == second and _all(ufuncs.call(np.equal, a1, a2))


def _where(condition: Any, /, *choices: Any) -> Any:
    if len(choices) == 2:
        return ufuncs.where(condition, *choices)
    only_when_large(condition)
    if choices:
        raise ValueError("where needs both of x and y, or neither")
    return statistics.nonzero(condition)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        choose = ufuncs.where if windows_in([condition, choice, default]) else np.where
        default = choose(condition, choice, default)
    return default


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for ufunc, bound in (
        (np.maximum, a_min),
        (np.maximum, min),
        (np.minimum, a_max),
        (np.minimum, max),
    ):
        if bound is not None:
            a = ufuncs.call(ufunc, a, bound) if windows_in([a, bound]) else ufunc(a, bound)
    return Window.of(a.value(), a.kind)


def _triangle(keeps: Any, m: Window, k: int = 0) -> Window:
    n, columns = m.shape
    # Doubles hold these differences exactly.
    offsets = arithmetic.subtract(
        arithmetic.add(LazySum(m.backend, m.shape, np.dtype(float)), np.arange(columns)),
        np.arange(n)[:, None],
    )
    mask = components.astype(ufuncs.on_values(keeps, offsets, k), np.finfo(m.dtype).dtype)
    return ufuncs.where(Window.of(mask, BOOLEANS), m, False)


def astype(x: Window, dtype: Any, /, *, copy: bool = True) -> Window:
    wanted = np.dtype(dtype)
    if not copy and wanted == dtype_of(x):
        return x
    if wanted.kind == "b":
        return Window.of(ufuncs.on_values(np.not_equal, x.value(), 0), BOOLEANS)
    if wanted.kind not in "fci" or (x.dtype.kind == "c" and wanted.kind != "c"):
        raise TypeError(f"dtype {wanted} cannot hold {x.dtype} entries")
    kind = x.kind._replace(is_boolean=False) if x.kind.is_numpy_matrix else NUMBERS
    if wanted.kind != "i":
        return Window.of(components.astype(x.value(), floating(wanted)), kind)
    only_when_large(x)
    if wanted != np.dtype(int):
        raise NeedsDense("round with np.trunc, and keep the floating dtype")
    return Window.of(ufuncs.on_values(np.trunc, x.value()), kind)


def _full_like(a: Window, fill_value: Any, dtype: Any = None) -> Window:
    wanted = dtype_of(a) if dtype is None else np.dtype(dtype)
    if wanted.kind not in "fcb":
        raise NeedsDense("give it a floating or boolean dtype")
    held = np.finfo(a.dtype).dtype if wanted.kind == "b" else floating(wanted)
    model = Window.of(
        LazySum(a.backend, a.shape, held), BOOLEANS if wanted.kind == "b" else NUMBERS
    )
    return filled(model, a.shape, fill_value)


def dtype_of(value: Any) -> DType:
    """The dtype that NumPy's array would have."""
    dtype: DType = np.dtype(bool) if is_boolean(value) else value.dtype
    return dtype


AT_ANY_SIZE: Table = {
    np.where: _where,
    np.clip: _clip,
    np.full_like: _full_like,
    np.zeros_like: lambda a, dtype=None: _full_like(a, 0, dtype),
    np.empty_like: lambda a, dtype=None: _full_like(a, 0, dtype),
    np.ones_like: lambda a, dtype=None: _full_like(a, 1, dtype),
    np.shape: lambda a: a.shape,
    np.ndim: lambda a: 2,
    np.size: lambda a, axis=None: a.shape[0] * a.shape[1] if axis is None else a.shape[axis],
    np.iscomplexobj: lambda a: a.dtype.kind == "c",
    np.isrealobj: lambda a: a.dtype.kind != "c",
    np.result_type: lambda *xs: np.result_type(
        *(dtype_of(x) if isinstance(x, Window) else x for x in xs)
    ),
}
WHEN_LARGE: Table = {
    **{function: partial(_by_tiles, function) for function in _NUMERIC | _PREDICATES},
    np.allclose: lambda *args, **kwargs: _all(_by_tiles(np.isclose, *args, **kwargs)),
    np.array_equal: _array_equal,
    np.select: _select,
    np.triu: partial(_triangle, np.greater_equal),
    np.tril: partial(_triangle, np.less_equal),
    np.astype: astype,
}
