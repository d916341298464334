"""Choosing the form in which one of NumPy's functions or ufuncs runs."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from portabug._array import indexing, ufuncs
from portabug._array.dense import NeedsDense, densely, is_left_to_numpy, only_when_large
from portabug._array.foreign import is_numpy_matrix, numpy_matrix_refusal
from portabug._array.functions import (
    calculus,
    contraction,
    fourier,
    pointwise,
    rearranging,
    scipy_fft,
    statistics,
    views,
)
from portabug._array.window import Window, nested, windows_in
from portabug._foundations.exposure import exposed

_MODULES = calculus, contraction, fourier, pointwise, rearranging, scipy_fft, statistics, views
_AT_ANY_SIZE = {key: form for module in _MODULES for key, form in module.AT_ANY_SIZE.items()}
# On a small matrix these give plain arrays, which cost no more there.
_WHEN_LARGE = {key: form for module in _MODULES for key, form in module.WHEN_LARGE.items()}
_ADVICE: dict[Any, str] = {
    np.linalg.svd: "read U, V and singular_values() from its .truncate()",
    np.linalg.svdvals: "use .truncate().singular_values()",
    np.linalg.matrix_rank: "use .truncate().rank",
    np.linalg.solve: "apply the inverse with @, as a wrapped LinearOperator",
    np.ravel: "reduce it along its axes",
    np.sort: "sort single rows or columns",
}


@cache
def _fits(form: Callable[..., Any], count: int, names: tuple[str, ...]) -> bool:
    try:
        inspect.signature(form).bind(*range(count), **dict.fromkeys(names))
    except TypeError:
        return False
    return True


def _as_numpy_matrix(name: str, result: Any) -> Any:
    if isinstance(result, Window) and not result.kind.is_numpy_matrix:
        return Window.of(result.value(), result.kind._replace(is_numpy_matrix=True))
    if len(getattr(result, "shape", ())) == 1:
        raise numpy_matrix_refusal(name)
    return result


@cache
def _defaults(function: Callable[..., Any]) -> dict[str, Any]:
    try:
        return {key: p.default for key, p in inspect.signature(function).parameters.items()}
    except (TypeError, ValueError):  # Compiled functions may have no signature.
        return {}


def _is_default(function: Callable[..., Any], key: str, value: Any) -> bool:
    """Other libraries spell out arguments that a cheap form does not know."""
    return value is _defaults(function).get(key, inspect.Parameter.empty)


def attempt(
    name: str,
    form: Callable[..., Any] | None,
    function: Callable[..., Any],
    args: Sequence[Any],
    kwargs: dict[str, Any],
) -> Any:
    """Run the cheap `form` of a function if there is one for these arguments, or else densely."""
    advice, out = _ADVICE.get(function), kwargs.get("out")
    options = {
        key: value
        for key, value in kwargs.items()
        if key != "out" and not _is_default(function, key, value)
    }
    if form is not None and _fits(form, len(args), tuple(options)) and windows_in((args, options)):
        try:
            result = form(*args, **options)
        except NeedsDense as reason:
            advice = str(reason) or advice
        else:
            if out is not None:
                indexing.store(out, result if isinstance(result, Window) else exposed(result))
                return out
            if any(map(is_numpy_matrix, [*args, *windows_in(args)])):
                return nested(partial(_as_numpy_matrix, name), result)
            return result
    result = densely(name, function, args, kwargs, advice)
    return result if out is None else out


def call_function(function: Callable[..., Any], args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    form = _AT_ANY_SIZE.get(function)
    if form is None and not is_left_to_numpy(args, kwargs):
        form = _WHEN_LARGE.get(function)
    package = "scipy.fft" if str(function.__module__).startswith("scipy") else "numpy"
    return attempt(f"{package}.{function.__name__}", form, function, args, kwargs)


def _ufunc_call(ufunc: Any, *operands: Any, dtype: Any = None) -> Any:
    if dtype is not None:
        only_when_large(operands)
        if np.dtype(dtype).kind not in "fc":
            raise NeedsDense("convert its result with .astype()")
        operands = tuple(
            pointwise.astype(x, dtype) if isinstance(x, Window) else x for x in operands
        )
    if ufunc.nout == 1:
        return ufuncs.call(ufunc, *operands)
    only_when_large(operands)
    values = ufuncs.values_of(*operands)
    return tuple(Window.of(ufuncs.on_values(ufunc, *values, output=i)) for i in range(ufunc.nout))


def _ufunc_reduce(ufunc: Any, a: Any, axis: Any = 0, **options: Any) -> Any:
    only_when_large(a)
    ufunc.reduce(np.ones((2, 2), pointwise.dtype_of(a)), axis)  # NumPy's checks of the axis.
    if ufunc is np.add:
        return statistics.total(a, axis, **options)
    return statistics.reduced(ufunc.reduce, ufunc.reduce, a, axis, **options)


def _running_sum(a: Any, axis: Any = 0, dtype: Any = None) -> Window:
    only_when_large(a)
    return calculus.cumsum(a, axis, dtype)


def _vecdot(x1: Any, x2: Any, *, axis: int = -1) -> Any:
    only_when_large(x1, x2)
    return contraction.vecdot(x1, x2, axis=axis)


@cache
def _ufunc_form(ufunc: Any, method: str) -> Callable[..., Any] | None:
    if method == "__call__" and (ufunc.signature is None or ufunc is np.matmul):
        return partial(_ufunc_call, ufunc)
    if method == "reduce":
        return partial(_ufunc_reduce, ufunc)
    special: dict[Any, Callable[..., Any]] = {
        (np.add, "accumulate"): _running_sum,
        (np.vecdot, "__call__"): _vecdot,
    }
    return special.get((ufunc, method))


def call_ufunc(ufunc: Any, method: str, inputs: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    form, function = _ufunc_form(ufunc, method), getattr(ufunc, method)
    name = f"numpy.{ufunc.__name__}" + ("" if method == "__call__" else f".{method}")
    if method == "at" and isinstance(inputs[0], Window):
        inputs[0].check_writable()  # NumPy writes even to a read-only array here.
        return densely(name, function, inputs, kwargs, "add to a slice, or add a sparse array")
    outputs = kwargs.pop("out", None)
    mask = kwargs.pop("where", True) if outputs and method == "__call__" else True
    if not windows_in((inputs, kwargs)):
        result = function(*inputs, **kwargs)
    elif (
        form and method == "__call__" and not kwargs and ufunc.nout == 1 and ufunc is not np.vecdot
    ):
        result = ufuncs.call(ufunc, *inputs)
    else:
        result = attempt(name, form, function, inputs, kwargs)
    if outputs is None:
        return result
    results = list(result) if len(outputs) > 1 else [result]
    for i, out in enumerate(outputs):
        if out is not None:
            choose = ufuncs.where if windows_in([mask, results[i], out]) else np.where
            indexing.store(out, results[i] if mask is True else choose(mask, results[i], out))
            results[i] = out
    return tuple(results) if len(results) > 1 else results[0]
