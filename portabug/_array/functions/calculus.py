"""Differences, running sums and integrals along an axis. Each acts on one factor."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from portabug._algebra import arithmetic
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.matmul import matmul
from portabug._algebra.reductions import row_sums
from portabug._algebra.rows import ALL
from portabug._array import ufuncs
from portabug._array.dense import NeedsDense, matrix_of, only_when_large
from portabug._array.functions.arguments import Table, axes, in_dtype, numbers_of, on_host, one_axis
from portabug._array.functions.rearranging import concatenate, filled
from portabug._array.window import Window
from portabug._foundations.types import Array, Small
from portabug.operators import Operator, Stencil, wrap
from portabug.operators._transforms import CumulativeSum


def along(matrix: LazySum, axis: int, operator: Operator) -> LazySum:
    return matrix.T.mapped(operator).T if axis else matrix.mapped(operator)


def _diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    (rows, columns), axis = matrix_of(a).shape, one_axis(axis)
    if n == 0:
        return a
    if prepend is not None or append is not None:
        only_when_large(a, prepend, append)
        line = (rows, 1) if axis else (1, columns)
        is_number = [not isinstance(x, Window) and np.ndim(x) == 0 for x in (prepend, append)]
        before, after = (
            [] if x is None else [np.full(line, x) if number else x]
            for x, number in zip((prepend, append), is_number, strict=True)
        )
        a = concatenate([*before, a, *after], axis)
    if not 0 < n < a.shape[axis]:
        raise NeedsDense
    a = a.T if axis else a
    for _ in range(n):
        if a.kind.is_boolean:
            a = ufuncs.call(np.not_equal, a.sliced(slice(1, None), ALL), a.sliced(slice(-1), ALL))
        else:
            differences = a.value().mapped(Stencil([-1.0, 1.0], [0, 1], a.shape[0]))
            a = Window.of(differences.taken(slice(0, a.shape[0] - 1), ALL))
    return a.T if axis else a


def _derivative(n: int, spacing: Small, edge_order: Any) -> Operator:
    if spacing.ndim == 0 and edge_order == 1 and n > 1:
        centred = Stencil([-0.5, 0.5], [-1, 1], n, top=[[-1, 1]], bottom=[[-1, 1]])
        step: complex = spacing.item()
        return centred / step
    # Each row of NumPy's formula reads three neighbours, so three combs show all its weights.
    points = np.arange(n)
    combs = (points[:, None] % 3 == np.arange(3)).astype(float)
    responses = np.gradient(combs, spacing, axis=0, edge_order=edge_order)
    columns = (points - 1).clip(0, max(0, n - 3))[:, None] + np.arange(min(n, 3))
    weights = np.take_along_axis(responses, columns % 3, axis=1)
    rows, columns = np.broadcast_arrays(points[:, None], columns)
    used = weights != 0
    return wrap(scipy.sparse.csr_array((weights[used], (rows[used], columns[used])), shape=(n, n)))


def _gradient(f: Any, *spacings: Any, axis: Any = None, edge_order: int = 1) -> Any:
    matrix, chosen, steps = numbers_of(f), axes(axis), list(map(on_host, spacings or [1.0]))
    if len(steps) == 1 and steps[0].ndim == 0:
        steps *= len(chosen)
    if len(spacings) > 1 or steps[0].ndim or edge_order != 1:
        only_when_large(f)
    if len(steps) != len(chosen):
        raise TypeError(f"gradient got {len(steps)} spacings for {len(chosen)} axes")
    slopes = tuple(
        Window.of(along(matrix, i, _derivative(matrix.shape[i], step, edge_order)))
        for i, step in zip(chosen, steps, strict=True)
    )
    return slopes[0] if len(slopes) == 1 else slopes


def cumsum(a: Any, axis: Any = None, dtype: Any = None) -> Window:
    matrix, axis = in_dtype(matrix_of(a), dtype), one_axis(axis)
    return Window.of(along(matrix, axis, CumulativeSum(matrix.shape[axis])))


def _cumulative_sum(
    x: Any, /, *, axis: Any = None, dtype: Any = None, include_initial: bool = False
) -> Window:
    sums = cumsum(x, axis, dtype)
    line = (sums.shape[0], 1) if one_axis(axis) else (1, sums.shape[1])
    return concatenate([filled(sums, line, 0), sums], axis) if include_initial else sums


def _nancumsum(a: Any, axis: Any = None, dtype: Any = None) -> Window:
    return cumsum(ufuncs.where(ufuncs.call(np.isnan, a), 0, a), axis, dtype)


def _trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Array:
    matrix = numbers_of(y) if one_axis(axis) else numbers_of(y).T
    m = matrix.shape[1]
    points = on_host(dx if x is None else x)
    if m == 1 or points.ndim > (0 if x is None else 2):
        raise NeedsDense
    if points.ndim == 2:
        widths = np.diff(points if one_axis(axis) else points.T)
        ends = matrix.taken(ALL, slice(1, m)).plus(matrix.taken(ALL, slice(0, m - 1)))
        return row_sums(arithmetic.multiply(ends, widths / 2))
    halves = np.broadcast_to(points if x is None else np.diff(points), m - 1) / 2
    return matmul(matrix, np.pad(halves, (0, 1)) + np.pad(halves, (1, 0)))


AT_ANY_SIZE: Table = {np.diff: _diff, np.gradient: _gradient, np.trapezoid: _trapezoid}
WHEN_LARGE: Table = {
    np.cumsum: cumsum,
    np.cumulative_sum: _cumulative_sum,
    np.nancumsum: _nancumsum,
}
