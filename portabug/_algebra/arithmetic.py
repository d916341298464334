"""Arithmetic on matrices. An operand is a `LazySum`, a scalar or an array."""

from __future__ import annotations

import cmath
import operator
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from portabug._algebra import range_rules
from portabug._algebra.components import squared_magnitude
from portabug._algebra.condensing import condensed_sum
from portabug._algebra.domains import within_domain
from portabug._algebra.entrywise import Entrywise, Kernel, named, namespace
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.matmul import matmul
from portabug._algebra.operands import (
    aligned,
    as_scalar,
    constant,
    finite_part,
    meeting_point,
    operand,
)
from portabug._algebra.products import product
from portabug._algebra.ranges import Bound
from portabug._algebra.replacement import with_block_added
from portabug._algebra.rows import ALL
from portabug._algebra.tangents import differentiated
from portabug._algebra.traced_arrays import traced_form, varying_form
from portabug._foundations.sparse import canonical, require_well_formed
from portabug._foundations.types import Array, real_part
from portabug.backend import _registry
from portabug.operators._spectral import Diagonal

_LARGEST_REPEATED_POWER = 8


def entrywise_term(
    function: Kernel, values: Sequence[Any], name: str, bound: Bound | None = None
) -> Entrywise:
    """`function` entry by entry. Scalars reach it as they are, everything else as tiles."""
    scalars = [as_scalar(value) for value in values]
    matrices = aligned([v for v, scalar in zip(values, scalars, strict=True) if scalar is None])

    def with_scalars(inner: Kernel, *tiles: Array) -> Array:
        remaining = iter(tiles)
        return inner(*(next(remaining) if scalar is None else scalar for scalar in scalars))

    bound = None if bound is None else partial(with_scalars, bound)
    return Entrywise(named(partial(with_scalars, function), name), matrices, bound=bound)


def apply(function: Kernel, *values: Any, like: Any = None) -> LazySum:
    """`like` is the function of NumPy or SciPy that `function` stands for."""
    arguments = within_domain(like, list(map(varying_form, values)))
    bound = None if like is None else range_rules.bound_of(like)
    return differentiated(entrywise_term(function, arguments, getattr(like, "__name__", ""), bound))


def add(a: Any, b: Any) -> LazySum:
    a, b = traced_form(a), traced_form(b)
    if not isinstance(a, LazySum):
        a, b = b, a
    if isinstance(b, int | float) and b == 0:  # The start of Python's sum().
        same: LazySum = a
        return same
    a, b = aligned([a, b])
    return condensed_sum(a, b)


def negative(a: Any) -> Any:
    if isinstance(a := traced_form(a), LazySum):
        return a.scaled(-1.0)
    if not scipy.sparse.issparse(a):
        return -operand("an operand", a)
    require_well_formed("an operand", a)
    return -canonical(a)


def subtract(a: Any, b: Any) -> LazySum:
    return add(a, negative(b))


def multiply(a: Any, b: Any) -> LazySum:
    matrix: LazySum
    matrix, other = (a, varying_form(b)) if isinstance(a, LazySum) else (b, varying_form(a))
    if isinstance(other, scipy.sparse.spmatrix):  # For this class alone, * is the matrix product.
        return matmul(a, b)  # type: ignore[no-any-return]
    if (scalar := as_scalar(other)) is not None:
        # An infinite factor does not distribute over a sum.
        return (
            matrix.scaled(scalar) if cmath.isfinite(scalar) else apply(operator.mul, matrix, scalar)
        )
    if not matrix.unfactored and not isinstance(other, LazySum):
        (_, array), backend, shape, _ = meeting_point([matrix, other])
        if shape == matrix.shape and tuple(array.shape) == (shape[0], 1):
            return _scaled_rows(matrix.moved(backend), array)
        if shape == matrix.shape and tuple(array.shape) in ((shape[1],), (1, shape[1])):
            column = array.T if array.ndim == 2 else array[:, None]
            return _scaled_rows(matrix.moved(backend).T, column).T
    return product(aligned([matrix, other]))


def _scaled_rows(matrix: LazySum, column: Array) -> LazySum:
    """This changes the left factors alone, but for rows whose factor is inf or NaN."""
    column, rows, others = finite_part(_registry.owner(column), column, matrix.shape[1])
    scaled = matrix.mapped(Diagonal(column[:, 0]))
    if others is None:
        return scaled
    return with_block_added(scaled, rows, ALL, product(aligned([matrix.taken(rows, ALL), others])))


def divide(a: Any, b: Any) -> LazySum:
    if isinstance(b := varying_form(b), LazySum):
        return apply(lambda x, y: x / y, a, b, like=np.divide)
    if (scalar := as_scalar(b)) is None:
        return multiply(a, 1 / _registry.numeric("the divisor", b, a.dtype))
    return multiply(a, np.divide(1, scalar))


def _magnitude(tile: Array) -> Array:
    return namespace(tile).abs(tile)


def absolute(a: LazySum) -> LazySum:
    return differentiated(Entrywise(_magnitude, [a], real_part(a.dtype), range_rules.magnitude))


def power(base: Any, exponent: Any) -> LazySum:
    p = as_scalar(exponent)
    if not (isinstance(p, float) and p.is_integer() and 0 <= p <= _LARGEST_REPEATED_POWER):
        return apply(lambda x, y: x**y, base, exponent, like=np.power)
    count = int(p)
    if count == 0:
        return constant(base.backend, base.shape, 1.0, base.dtype)
    if count % 2 == 0 and not base.factored and len(base.unfactored) == 1:
        weight, term = base.unfactored[0]
        if weight and isinstance(term, Entrywise) and term.function is _magnitude:
            # The size of the weight goes inside, because its own power may be out of range.
            size, (Y,) = abs(weight), term.arguments
            squares = squared_magnitude(Y if size == 1 else Y.scaled(size))
            return product([squares] * (count // 2)).scaled((weight / size) ** count)
    return product([base] * count)
