"""Matrix products of a lazy matrix with another, with an operator, or with an array."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from portabug._algebra.components import astype
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.reading import current_reading
from portabug._algebra.tangents import is_differentiated
from portabug._algebra.terms import FactoredTerm, once_each
from portabug._algebra.traced import LinearTerm, Traced, parts_of, untraced
from portabug._algebra.traced_arrays import times_column
from portabug._foundations.random import Stream, gaussian
from portabug._foundations.types import Array, DType, absorbing, epsilon
from portabug.backend import Backend, _registry, small
from portabug.operators._base import Action, Operator, apply, digest, may_change, mismatch
from portabug.operators._conjugates import current_conjugates
from portabug.operators._matrices import as_operator, copied_operator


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

    def _contents(self) -> Hashable:
        if self._matrix.unfactored:
            return self
        return digest(*map(self._matrix.backend.to_numpy, self._matrix.factors))


def _quadratic(a: LazySum, b: LazySum) -> LazySum:
    """The product of two traced matrices, whose derivative is da @ b + a @ db."""
    assert isinstance(a, Traced)
    result, terms = _matrix_product(untraced(a), untraced(b)), list[LinearTerm]()
    if is_differentiated(a):
        left, right = (MatrixOperator(untraced(X).resolved()) for X in (a, b.T))
        terms += (term.between(None, right) for term in a.terms)
        terms += (term.between(left, None) for term in parts_of(b, a.recording)[0])
    return Traced(a.recording, (term._replace(is_tangent=True) for term in terms), result)


def _matrix_product(a: LazySum, b: LazySum) -> LazySum:
    if a.is_traced and b.is_traced:
        return _quadratic(a, b)
    if a.is_traced:
        return _matrix_product(b.T, a.T).T
    backend = _registry.common(a.backend, b.backend)
    a, b = (current_reading().to_roundoff(X.moved(backend)).resolved() for X in (a, b))
    dtype = np.promote_types(a.dtype, b.dtype)
    if b.unfactored and not (a.unfactored or b.is_traced):
        return _matrix_product(b.T, a.T).T
    if a.unfactored or b.is_traced:
        return astype(b, dtype).mapped(MatrixOperator(a))
    shape = (a.shape[0], b.shape[1])
    if not a.factored or not b.factored:
        return LazySum(backend, shape, dtype)
    # Only the cores change, so factors that are in a step's basis stay recognisable.
    pairs = [(x, y) for x in a.factored for y in b.factored]
    conj: Callable[[Array], Array] = once_each(backend.conj)
    inners, _ = backend.evaluate([backend.gram([conj(x.right)], [y.left]) for x, y in pairs])
    terms = tuple(
        FactoredTerm(x.left, x.core @ inner @ y.core, y.right)
        for (x, y), inner in zip(pairs, inners, strict=True)
    )
    return LazySum(backend, shape, dtype).plus(LazySum(backend, shape, dtype, terms))


def _is_plain(matrix: LazySum) -> bool:
    """Whether it is one factored term, to which an operator can be applied at once."""
    is_single_term = len(matrix.factored) == 1 and not matrix.unfactored
    return is_single_term and not (matrix.backend.lazy or current_conjugates())


def _with_term(matrix: LazySum, operator: Operator, term: FactoredTerm) -> LazySum:
    shape, dtype = (
        (term.left.shape[0], term.right.shape[0]),
        absorbing(matrix.dtype, operator.dtype),
    )
    return LazySum(matrix.backend, shape, dtype, (term,))


def matmul(a: Any, b: Any) -> Any:
    """a @ b: a matrix, or an array if one operand is a vector."""
    if type(b) is LazySum and isinstance(a, Operator) and a.shape[1] == b.shape[0]:
        if _is_plain(b):
            ((A, core, B),) = b.factored
            return _with_term(b, a, FactoredTerm(apply(a, b.backend, A), core, B))
        return _mapped(a, b)
    if type(a) is LazySum and isinstance(b, Operator) and a.shape[1] == b.shape[0]:
        if _is_plain(a):
            ((A, core, B),) = a.factored
            return _with_term(a, b, FactoredTerm(A, core, apply(b.T, a.backend, B)))
        return _mapped(b, a.T, transposed=True).T
    a, b = (
        _registry.numeric("the operand of @", x) if isinstance(x, list | tuple) else x
        for x in (a, b)
    )
    shapes = [tuple(getattr(x, "shape", ())) for x in (a, b)]
    if any(len(shape) not in (1, 2) for shape in shapes) or shapes[0][-1] != shapes[1][0]:
        raise mismatch(*shapes)
    if isinstance(a, LazySum) and isinstance(b, LazySum):
        return _matrix_product(a, b)
    on_the_left = isinstance(b, LazySum)
    matrix, other = (b, a) if on_the_left else (a, b)
    if len(other.shape) == 1:
        other = _registry.numeric("the vector", other, matrix.dtype)
    if _registry.is_array(other):
        matrix = matrix.moved(_registry.common(matrix.backend, _registry.owner(other)))
        if other.ndim == 1:
            column = _registry.move(other[:, None], matrix.backend)
            return times_column(matrix.T if on_the_left else matrix, column)
    return _mapped(other, matrix) if on_the_left else _mapped(other, matrix.T, transposed=True).T


def _mapped(given: Any, matrix: LazySum, transposed: bool = False) -> LazySum:
    """given @ matrix, or givenᵀ @ matrix, with the values that `given` has now."""
    operator, reading = as_operator("the operand of @", given), current_reading()
    if matrix.unfactored and may_change(operator):  # It cannot wait for the terms to be sampled.
        matrix = reading.to_roundoff(matrix).resolved()
    elif matrix.unfactored:
        matrix = reading.before_operator(matrix)
    # Otherwise the product is computed at once, and the operator is not kept.
    if matrix.unfactored or matrix.backend.lazy or matrix.is_traced:
        operator = copied_operator("the operand of @", given, keep=False)
    operator = operator.T if transposed else operator
    conjugates = current_conjugates()
    # A bare matrix is wrapped anew in each call, and comparing it would cost as much as using it.
    if (
        conjugates
        and isinstance(given, Operator)
        and not (matrix.is_traced or may_change(operator))
    ):
        return matrix.mapped_by(operator, conjugates.image)
    if not (matrix.unfactored and may_change(operator)):
        return matrix.mapped(operator)
    if isinstance(matrix, Traced):
        return matrix.changed(lambda part: _mapped(operator, part), left=operator)
    if (result := matrix.mapped(operator)).is_small:
        return result.stored()
    return matrix.mapped(_Watched(operator, _change_detector(operator, matrix)))


def _change_detector(operator: Operator, matrix: LazySum) -> Callable[[], None]:
    backend = matrix.backend
    x = gaussian(backend, matrix.shape[0], 1, matrix.dtype, (0, Stream.FINGERPRINT))
    then = backend.to_numpy(apply(operator, backend, x))

    def check() -> None:
        now = backend.to_numpy(apply(operator, backend, x))
        if small.norm(now - then) > epsilon(matrix.dtype) ** 0.5 * small.norm(then):
            raise ValueError(
                "a LinearOperator has changed since it was applied to an entrywise term, which is "
                "evaluated later: make a new operator, with its own data, for each use"
            )

    return check


class _Watched(Operator):
    """An operator that calls `check` before each product."""

    def __init__(self, operator: Operator, check: Callable[[], None]) -> None:
        super().__init__(operator.shape, operator.dtype)
        self._operator, self._check = operator, check

    def _prepare(self, backend: Backend, dtype: DType) -> Action:
        def action(X: Array) -> Array:
            self._check()
            return apply(self._operator, backend, X)

        return action

    def _transposed(self) -> Operator:
        return _Watched(self._operator.T, self._check)

    def _conjugated(self) -> Operator:
        return _Watched(self._operator.conj(), self._check)
