"""Reductions. Sums and 2-norms use the factors; the others go through panels of whole rows."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from portabug._algebra import arithmetic, components, reductions
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.matmul import matmul
from portabug._array import indexing, ufuncs
from portabug._array.dense import NeedsDense, matrix_of, only_when_large
from portabug._array.functions.arguments import Table, axes, in_dtype, on_host
from portabug._array.functions.views import diagonal_window
from portabug._array.keys import true_entries
from portabug._array.window import Window, windows_in
from portabug._foundations.types import Array, Small, double
from portabug.backend import small


def _shaped(result: Any, chosen: tuple[int, ...], keepdims: bool) -> Any:
    """A number or a vector, with the reduced axes put back if asked."""
    if not keepdims:
        return result
    if len(chosen) == 2:
        return np.reshape(result, (1, 1))
    return result[None, :] if chosen == (0,) else result[:, None]


def _rows_first(a: Any, axis: Any) -> tuple[LazySum, tuple[int, ...]]:
    """The matrix with the lines to reduce as its rows, and the axes."""
    if not (chosen := axes(axis)):
        raise NeedsDense("leave out a reduction over no axis")
    return matrix_of(a).T if chosen == (0,) else matrix_of(a), chosen


def _summed(matrix: LazySum, chosen: tuple[int, ...]) -> Any:
    return reductions.total(matrix) if len(chosen) == 2 else reductions.row_sums(matrix)


def _counts(a: Window, sums: Any) -> Any:
    """Sums of zeros and ones as integers."""
    if isinstance(sums, np.generic):
        return np.int64(np.rint(sums))
    return a.backend.cast(a.backend.xp.round(sums), np.dtype(np.int64))


def total(
    a: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False, initial: Any = None,
    where: Any = True,
) -> Any:  # fmt: skip
    if where is not True:
        a = ufuncs.where(where, a, False)
    matrix, chosen = _rows_first(a, axis)
    if a.kind.is_boolean and dtype is None:
        sums = _counts(a, _summed(components.astype(matrix, double(matrix.dtype)), chosen))
    else:
        sums = _summed(in_dtype(matrix, dtype), chosen)
    return _shaped(sums if initial is None else sums + initial, chosen, keepdims)


def _mean(a: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False) -> Any:
    matrix, chosen = _rows_first(a, axis)
    count = math.prod(a.shape[i] for i in chosen)
    return _shaped(_summed(in_dtype(matrix, dtype), chosen) / count, chosen, keepdims)


def _average(a: Any, axis: Any = None, weights: Any = None, *, keepdims: bool = False) -> Any:
    if weights is None:
        return _mean(a, axis, keepdims=keepdims)
    matrix, chosen = _rows_first(a, axis)
    if not isinstance(weights, Window):
        weights = on_host(weights)
    if weights.shape == a.shape:
        sums = np.sum if isinstance(weights, np.ndarray) else total
        scale = sums(weights, axis=axis)
        weighted = total(
            Window.of(arithmetic.multiply(a.value(), *ufuncs.values_of(weights))), axis
        )
    elif len(chosen) == 1 and weights.shape == matrix.shape[1:]:
        scale, weighted = weights.sum(), matmul(matrix, weights)
    else:
        raise ValueError(f"weights of shape {weights.shape} do not fit axis={axis} of {a.shape}")
    if not (scale := on_host(scale)).all():
        raise ZeroDivisionError("weights sum to zero")
    divisor = a.backend.asarray(scale) if scale.ndim else scale.item()
    return _shaped(weighted / divisor, chosen, keepdims)


def _norms(matrix: LazySum, chosen: tuple[int, ...]) -> Any:
    if len(chosen) == 1:
        return reductions.row_norms(matrix)
    return np.finfo(matrix.dtype).dtype.type(matrix.norm())


def _deviation(
    power: int, a: Any, axis: Any = None, *, ddof: float = 0, correction: float = 0,
    keepdims: bool = False,
) -> Any:  # fmt: skip
    matrix, chosen = _rows_first(a, axis)
    count = math.prod(a.shape[i] for i in chosen)
    means = _summed(matrix, chosen) / count
    centred = arithmetic.subtract(matrix, means if len(chosen) == 2 else means[:, None])
    scale = float(np.sqrt(np.divide(1, max(count - ddof - correction, 0))))
    return _shaped((_norms(centred, chosen) * scale) ** power, chosen, keepdims)


def _by_rows(function: Callable[..., Small], a: Window, matrix: LazySum) -> Small:
    is_boolean = a.kind.is_boolean
    return reductions.by_rows(lambda X: function(X != 0 if is_boolean else X, axis=1), matrix)


def reduced(
    function: Callable[..., Any],
    of_rows: Callable[[Small], Any] | None,
    a: Any,
    axis: Any = None,
    *,
    keepdims: bool = False,
    **options: Any,
) -> Any:
    """Any reduction. For both axes, `of_rows` combines the results for the rows, if it can."""
    matrix, chosen = _rows_first(a, axis)
    if "where" in options or windows_in(options) or any(map(np.ndim, options.values())):
        raise NeedsDense("choose the entries with np.where first")
    if len(chosen) == 2 and (of_rows is None or "initial" in options):
        raise NeedsDense("give it an axis")
    values = _by_rows(partial(function, **options), a, matrix)
    if of_rows is not None and len(chosen) == 2:
        return _shaped(of_rows(values), chosen, keepdims)
    return _shaped(a.backend.asarray(values), chosen, keepdims)


def _extreme(name: str, a: Any, axis: Any = None, **options: Any) -> Any:
    matrix, function = matrix_of(a), getattr(np, name)
    if axis is not None or options or matrix.dtype.kind == "c" or a.kind.is_boolean:
        only_when_large(a)
        return reduced(function, function, a, axis, **options)
    return function(matrix.tile_values(getattr(matrix.backend.xp, name)))


def _position(
    function: Any, extreme: Any, a: Any, axis: Any = None, *, keepdims: bool = False
) -> Any:
    if axis is not None:
        return reduced(function, None, a, axis, keepdims=keepdims)
    row = function(_by_rows(extreme, a, matrix_of(a)))
    column = function(on_host(indexing.read(a, np.asarray(row))))
    return _shaped(row * a.shape[1] + column, (0, 1), keepdims)


def _spread(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return _extreme("max", a, axis, keepdims=keepdims) - _extreme("min", a, axis, keepdims=keepdims)


def _quantile(function: Any, a: Any, q: Any, axis: Any = None, *, method: str = "linear") -> Array:
    return reduced(partial(function, q=on_host(q), method=method), None, a, axis)


def _nanmean(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    if len(axes(axis)) == 1:
        return reduced(np.nanmean, None, a, axis, keepdims=keepdims)
    known = ufuncs.call(np.equal, a, a)
    return total(a, where=known, keepdims=keepdims) / int(total(known))


def _singular_values(matrix: LazySum) -> Small:
    if (source := matrix.resolved()).unfactored:
        raise NeedsDense("take the singular values of its .truncate(rtol=...)")
    return small.svd(source.orthogonalised().core)[1]


def _vector_norm(x: Any, /, *, axis: Any = None, keepdims: bool = False, ord: Any = 2) -> Any:
    matrix, chosen = _rows_first(x, axis)
    if ord in (None, 2):
        return _shaped(_norms(matrix, chosen), chosen, keepdims)
    of_rows = np.sum if ord == 0 else partial(np.linalg.norm, ord=ord)
    return reduced(np.linalg.norm, of_rows, x, axis, keepdims=keepdims, ord=ord)


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    if len(chosen := axes(axis)) == 1:
        return _vector_norm(x, axis=axis, keepdims=keepdims, ord=ord)
    matrix = matrix_of(x).T if chosen == (1, 0) else matrix_of(x)
    if ord in (None, "fro", "f"):
        return _shaped(_norms(matrix, chosen), chosen, keepdims)
    only_when_large(x)
    if ord in (2, "nuc"):
        sigma = _singular_values(matrix)
        return _shaped(sigma[0] if ord == 2 else sigma.sum(), chosen, keepdims)
    if ord not in (1, -1, np.inf, -np.inf):
        raise NeedsDense("use the singular values of its .truncate()")
    sums = reductions.by_rows(
        lambda X: np.abs(X).sum(axis=1), matrix.T if abs(ord) == 1 else matrix
    )
    return _shaped(sums.max() if ord > 0 else sums.min(), chosen, keepdims)


def _trace(a: Window, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Any:
    window = diagonal_window(a, offset, axis1, axis2)
    trace = a.dtype.type(0)
    if window is not None:
        trace = reductions.fetched_sum(a.backend, reductions.diagonal(window.value()))
    return _counts(a, trace) if a.kind.is_boolean else trace


def nonzero(a: Window) -> tuple[Array, ...]:
    return tuple(map(a.backend.asarray, true_entries(a)))


AT_ANY_SIZE: Table = {
    np.sum: total,
    np.mean: _mean,
    np.trace: _trace,
    np.linalg.trace: lambda x, /, *, offset=0: _trace(x, offset),
    np.linalg.norm: _norm,
    **dict.fromkeys([np.max, np.amax], partial(_extreme, "max")),
    **dict.fromkeys([np.min, np.amin], partial(_extreme, "min")),
}
WHEN_LARGE: Table = {
    np.average: _average,
    np.std: partial(_deviation, 1),
    np.var: partial(_deviation, 2),
    np.linalg.vector_norm: _vector_norm,
    np.linalg.matrix_norm: lambda x, /, *, keepdims=False, ord="fro": _norm(x, ord, None, keepdims),
    np.ptp: _spread,
    np.argmax: partial(_position, np.argmax, np.max),
    np.argmin: partial(_position, np.argmin, np.min),
    np.count_nonzero: partial(reduced, np.count_nonzero, np.sum),
    np.nansum: partial(reduced, np.nansum, np.sum),
    np.nanprod: partial(reduced, np.nanprod, np.prod),
    np.nanmax: partial(reduced, np.fmax.reduce, np.nanmax),
    np.nanmin: partial(reduced, np.fmin.reduce, np.nanmin),
    np.nanmean: _nanmean,
    np.nonzero: nonzero,
    **{function: partial(reduced, function, function) for function in (np.any, np.all, np.prod)},
    **{
        function: partial(reduced, function, None)
        for function in (np.median, np.nanmedian, np.nanstd, np.nanvar, np.nanargmax, np.nanargmin)
    },
    **{function: partial(_quantile, function) for function in (np.quantile, np.percentile)},
}
