"""Arithmetic on matrices. An operand is a `LazySum`, a scalar or an array."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from portabug._algebra.entrywise import Entrywise, Kernel, cast_tile, namespace
from portabug._algebra.lazy_sum import FactoredTerm, LazySum, once_each
from portabug._algebra.operands import aligned, as_scalar, constant, meeting_point, operand
from portabug._algebra.products import product
from portabug._foundations.types import Array, DType, absorbing, floating, real_part
from portabug.backend import Backend, _registry
from portabug.operators._base import Action, Operator, mismatch
from portabug.operators._matrices import as_operator
from portabug.operators._spectral import Diagonal

_LARGEST_REPEATED_POWER = 8


def apply(function: Kernel, *values: Any) -> LazySum:
    """`function` entry by entry. Scalars reach it as they are, everything else as tiles."""
    scalars = [as_scalar(value) for value in values]
    matrices = aligned([v for v, scalar in zip(values, scalars, strict=True) if scalar is None])

    def kernel(*tiles: Array) -> Array:
        remaining = iter(tiles)
        return function(*(next(remaining) if scalar is None else scalar for scalar in scalars))

    return LazySum.of(Entrywise(kernel, matrices))


def add(a: Any, b: Any) -> LazySum:
    if not isinstance(a, LazySum):
        a, b = b, a
    if isinstance(b, int | float) and b == 0:  # The start of Python's sum().
        same: LazySum = a
        return same
    a, b = aligned([a, b])
    total: LazySum = a.plus(b)
    return total


def negative(a: Any) -> Any:
    if isinstance(a, LazySum):
        return a.scaled(-1.0)
    return -(a.astype(floating(a.dtype)) if scipy.sparse.issparse(a) else operand("an operand", a))


def subtract(a: Any, b: Any) -> LazySum:
    return add(a, negative(b))


def multiply(a: Any, b: Any) -> LazySum:
    matrix: LazySum
    matrix, other = (a, b) if isinstance(a, LazySum) else (b, a)
    if isinstance(other, scipy.sparse.spmatrix):  # For this class alone, * is the matrix product.
        return matmul(a, b)  # type: ignore[no-any-return]
    if (scalar := as_scalar(other)) is not None:
        return matrix.scaled(scalar)
    if not matrix.parts and not isinstance(other, LazySum):
        (_, array), backend, shape, _ = meeting_point([matrix, other])
        # A row or a column scales one factor and leaves the other as it is.
        if shape == matrix.shape and tuple(array.shape) == (shape[0], 1):
            return matrix.moved(backend).mapped(Diagonal(array[:, 0]))
        if shape == matrix.shape and tuple(array.shape) in ((shape[1],), (1, shape[1])):
            return (
                matrix.moved(backend)
                .T.mapped(Diagonal(array[0, :] if array.ndim == 2 else array))
                .T
            )
    return product(aligned([matrix, other]))


def divide(a: Any, b: Any) -> LazySum:
    if isinstance(b, LazySum):
        return apply(lambda x, y: x / y, a, b)
    if (scalar := as_scalar(b)) is None:
        return multiply(a, 1 / _registry.numeric("the divisor", b))
    return multiply(a, np.divide(1, scalar))


def _magnitude(tile: Array) -> Array:
    return namespace(tile).abs(tile)


def absolute(a: LazySum) -> LazySum:
    return LazySum.of(Entrywise(_magnitude, [a], real_part(a.dtype)))


def power(base: Any, exponent: Any) -> LazySum:
    p = as_scalar(exponent)
    if not (isinstance(p, float) and p.is_integer() and 0 <= p <= _LARGEST_REPEATED_POWER):
        return apply(lambda x, y: x**y, base, exponent)
    count = int(p)
    if count == 0:
        return constant(base.backend, base.shape, 1.0, base.dtype)
    if count % 2 == 0 and not base.terms and len(base.parts) == 1:
        weight, part = base.parts[0]
        if isinstance(part, Entrywise) and part.function is _magnitude:
            Y = part.arguments[0]
            squares = LazySum.of(SquaredMagnitude(Y)) if Y.dtype.kind == "c" else product([Y, Y])
            return product([squares] * (count // 2)).scaled(weight**count)
    return product([base] * count)


class SquaredMagnitude(Entrywise):
    """|Y|² for a complex Y: real, and still a product with an exact factored form."""

    def __init__(self, Y: LazySum) -> None:
        super().__init__(_squared_magnitude, [Y], real_part(Y.dtype))

    def _with(self, arguments: Any) -> Entrywise:
        return SquaredMagnitude(arguments[0])

    def width(self) -> int | None:
        width = self.arguments[0].width()
        return None if width is None else width**2

    def expanded(self) -> LazySum:
        # With Y = Σ aᵢ bᵢᵀ, the terms (i, j) and (j, i) of Y·conj(Y) are conjugates. For such a
        # pair, c dᵀ + conj(c dᵀ) = (Re c + Im c)(Re d − Im d)ᵀ + (Re c − Im c)(Re d + Im d)ᵀ.
        Y, backend = self.arguments[0].expanded(), self.backend
        (A, core, B), dtype = product([Y, Y.conj()]).expanded().terms[0], self.dtype
        A = backend.rowwise(lambda c: _re(c) + _im(c), [A], len(core), dtype)
        B = backend.rowwise(lambda d: _re(d) - _im(d), [B], len(core), dtype)
        return LazySum(backend, self.shape, dtype, (FactoredTerm(A, core, B),))


def _re(tile: Array) -> Array:
    return namespace(tile).real(tile)


def _im(tile: Array) -> Array:
    return namespace(tile).imag(tile)


def _squared_magnitude(tile: Array) -> Array:
    return _re(tile) ** 2 + _im(tile) ** 2


def real(a: LazySum) -> LazySum:
    if a.dtype.kind != "c":
        return a
    backend, dtype = a.backend, real_part(a.dtype)
    result = LazySum(backend, a.shape, dtype)
    if a.terms:
        A, B = a.factors
        k = A.shape[1]
        for part, sign in (_re, 1), (_im, -1):
            left, right = (backend.rowwise(part, [X], k, dtype) for X in (A, B))
            result = result.plus(result.only((FactoredTerm(left, sign * np.eye(k), right),)))
    if a.parts:
        result = result.plus(LazySum.of(Entrywise(_re, [a.only(parts=a.parts)], dtype)))
    return result


def imag(a: LazySum) -> LazySum:
    return real(a.scaled(-1j)) if a.dtype.kind == "c" else a.only()


def astype(a: LazySum, dtype: DType) -> LazySum:
    """`a` in another precision, or made complex."""
    if a.dtype == dtype:
        return a
    backend = a.backend
    cast = once_each(lambda X: backend.cast(X, absorbing(real_part(dtype), backend.dtype(X))))
    terms = tuple(FactoredTerm(cast(A), core, cast(B)) for A, core, B in a.terms)
    result = LazySum(backend, a.shape, dtype, terms)
    if not a.parts:
        return result
    parts = Entrywise(lambda tile: cast_tile(tile, dtype), [a.only(parts=a.parts)], dtype)
    return result.plus(LazySum.of(parts))


class MatrixOperator(Operator):
    """A matrix in the role of an operator on another."""

    def __init__(self, matrix: LazySum) -> None:
        super().__init__(matrix.shape, matrix.dtype)
        self._matrix = matrix

    def _prepare(self, backend: Backend, dtype: DType) -> Action:
        return self._matrix.moved(backend).times

    def _transposed(self) -> Operator:
        return MatrixOperator(self._matrix.T)

    def _conjugated(self) -> Operator:
        return MatrixOperator(self._matrix.conj())


def _matrix_product(a: LazySum, b: LazySum) -> LazySum:
    backend = _registry.common(a.backend, b.backend)
    a, b = a.moved(backend).resolved(), b.moved(backend).resolved()
    dtype = np.promote_types(a.dtype, b.dtype)
    if b.parts and not a.parts:
        return _matrix_product(b.T, a.T).T
    if a.parts:
        return astype(b, dtype).mapped(MatrixOperator(a))
    shape = (a.shape[0], b.shape[1])
    if not a.terms or not b.terms:
        return LazySum(backend, shape, dtype)
    # Only the cores change, so factors that are in a step's basis stay recognisable.
    pairs = [(x, y) for x in a.terms for y in b.terms]
    conj: Callable[[Array], Array] = once_each(backend.conj)
    inners, _ = backend.evaluate([backend.gram([conj(x.right)], [y.left]) for x, y in pairs])
    terms = tuple(
        FactoredTerm(x.left, x.core @ inner @ y.core, y.right)
        for (x, y), inner in zip(pairs, inners, strict=True)
    )
    return LazySum(backend, shape, dtype).plus(LazySum(backend, shape, dtype, terms))


def matmul(a: Any, b: Any) -> Any:
    """a @ b: a matrix, or an array if one operand is a vector."""
    a, b = (np.asarray(x) if isinstance(x, list | tuple) else x for x in (a, b))
    shapes = [tuple(getattr(x, "shape", ())) for x in (a, b)]
    if any(len(shape) not in (1, 2) for shape in shapes) or shapes[0][-1] != shapes[1][0]:
        raise mismatch(*shapes)
    if isinstance(a, LazySum) and isinstance(b, LazySum):
        return _matrix_product(a, b)
    on_the_left = isinstance(b, LazySum)
    matrix, other = (b, a) if on_the_left else (a, b)
    if _registry.is_array(other):
        matrix = matrix.moved(_registry.common(matrix.backend, _registry.owner(other)))
        if other.ndim == 1:
            vector = _registry.numeric("the vector", other, matrix.dtype)
            column = _registry.move(vector[:, None], matrix.backend)
            return (matrix.T if on_the_left else matrix).times(column)[:, 0]
    operator = as_operator("the operand of @", other)
    return matrix.mapped(operator) if on_the_left else matrix.T.mapped(operator.T).T
