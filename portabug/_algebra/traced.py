"""Recording which part of an expression is Σ weight · A Y Bᵀ, for the members Y that `f` is given.

Whatever is not recorded counts as the rest, so an operation that knows nothing of this stays right.
On request, a nonlinear operation records its derivative too, as terms that are *tangents*.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.real_forms import in_kind_of
from portabug._algebra.rows import count, indices, is_all
from portabug._algebra.terms import FactoredTerm
from portabug._foundations.types import Rows, Tall
from portabug.backend import Backend
from portabug.operators import Diagonal, Operator
from portabug.operators._base import may_change
from portabug.operators._fusion import components, composed
from portabug.operators._matrices import selection

Change: TypeAlias = Callable[[LazySum], LazySum]

# Repeated sums of products double the terms each time.
_MOST_TERMS = 256


def _after(outer: Operator | None, inner: Operator | None) -> Operator | None:
    if outer is None or inner is None:
        return outer or inner
    return composed(outer, inner)


class LinearTerm(NamedTuple):
    """weight · left @ Y @ rightᵀ, where None is the identity. The flags apply to Y itself."""

    weight: complex = 1.0
    left: Operator | None = None
    right: Operator | None = None
    is_transposed: bool = False
    is_conjugated: bool = False
    #: Which of the recording's states Y is.
    member: int = 0
    #: Whether it belongs to the derivative of the rest, and so adds nothing to the value.
    is_tangent: bool = False

    @property
    def is_plain(self) -> bool:
        return not (self.is_transposed or self.is_conjugated)

    @property
    def may_change(self) -> bool:
        return any(may_change(A) for A in (self.left, self.right) if A)

    def between(self, left: Operator | None, right: Operator | None) -> LinearTerm:
        return self._replace(left=_after(left, self.left), right=_after(right, self.right))

    def of(self, Y: LazySum) -> LazySum:
        Y = Y.T if self.is_transposed else Y
        Y = Y.conj() if self.is_conjugated else Y
        Y = Y if self.left is None else Y.mapped(self.left)
        return (Y if self.right is None else Y.T.mapped(self.right).T).scaled(self.weight)


class Recording:
    """One call of `f` at some states. What `f` keeps beyond it is a constant from then on."""

    def __init__(self, states: Mapping[int, LazySum], accuracy: float | None = None) -> None:
        assert not any(X.unfactored for X in states.values()), "terms apply only to factors"
        self.is_open, self.states = True, states
        #: The relative accuracy of the coefficients in tangents, or None to record no tangents.
        self.accuracy = accuracy

    def state(self, member: int) -> Traced:
        traced = Traced(self, (LinearTerm(member=member),), self.states[member].only())
        traced.is_orthonormal = self.states[member].is_orthonormal
        return traced

    def is_complex(self, term: LinearTerm) -> bool:
        return self.states[term.member].dtype.kind == "c"

    def conjugate(self, term: LinearTerm) -> LinearTerm:
        return term._replace(
            weight=term.weight.conjugate(),
            left=term.left and term.left.conj(),
            right=term.right and term.right.conj(),
            is_conjugated=self.is_complex(term) > term.is_conjugated,
        )

    def real_terms(self, term: LinearTerm) -> Iterator[LinearTerm]:
        """Those of its real part."""
        if self.is_complex(term):
            half = term._replace(weight=term.weight / 2)
            yield from (half, self.conjugate(half))
            return
        for (a, A), (b, B) in itertools.product(components(term.left), components(term.right)):
            if weight := (term.weight * a * b).real:
                yield term._replace(weight=weight, left=A, right=B)


class Traced(LazySum):
    """The sum of `terms` at the recording's states, plus `rest`, which may depend on them at will.

    The terms are applied only if their values are needed.
    """

    def __init__(self, recording: Recording, terms: Iterable[LinearTerm], rest: LazySum) -> None:
        super().__init__(rest.backend, rest.shape, rest.dtype, (), rest.unfactored)
        del self.factored
        self.recording, self.terms, self.rest = recording, tuple(terms), rest
        if len(self.terms) > _MOST_TERMS:
            self.terms = tuple(term for term in self.terms if not term.is_tangent)
        if len(self.terms) > _MOST_TERMS:
            self.rest, self.terms = untraced(self), ()

    @cached_property
    def factored(self) -> tuple[FactoredTerm, ...]:  # type: ignore[override]
        total = self.only()
        for term in self.terms:
            if not term.is_tangent:
                total = total.plus(term.of(self.recording.states[term.member].moved(self.backend)))
        return in_kind_of(total, self).plus(self.rest).factored

    @property
    def is_traced(self) -> bool:  # type: ignore[override]
        return self.recording.is_open

    def __reduce__(self) -> tuple[Any, ...]:
        return LazySum, (self.backend, self.shape, self.dtype, self.factored, self.unfactored)

    def _with(self, change: Change, terms: Iterable[LinearTerm]) -> LazySum:
        if not self.is_traced:
            return change(untraced(self))
        return Traced(self.recording, terms, change(self.rest))

    def changed(
        self, change: Change, left: Operator | None = None, right: Operator | None = None
    ) -> LazySum:
        """After a change that amounts to left @ self @ rightᵀ."""
        return self._with(change, (term.between(left, right) for term in self.terms))

    def plus(self, other: LazySum) -> LazySum:
        if not self.is_traced:
            return untraced(self).plus(other)
        terms, rest = parts_of(other, self.recording)
        return Traced(self.recording, self.terms + terms, self.rest.plus(rest))

    def scaled(self, factor: complex) -> LazySum:
        terms = (term._replace(weight=factor * term.weight) for term in self.terms)
        return self._with(lambda part: part.scaled(factor), terms)

    @cached_property
    def T(self) -> LazySum:
        terms = (
            w._replace(left=w.right, right=w.left, is_transposed=not w.is_transposed)
            for w in self.terms
        )
        return self._with(lambda part: part.T, terms)

    @cached_property
    def _conjugate(self) -> LazySum:
        return self._with(LazySum.conj, map(self.recording.conjugate, self.terms))

    def component(self, of_rest: Change, is_imaginary: bool) -> LazySum:
        """The real or the imaginary part."""
        turned = (w._replace(weight=-1j * w.weight) if is_imaginary else w for w in self.terms)
        return self._with(of_rest, itertools.chain(*map(self.recording.real_terms, turned)))

    def mapped(self, operator: Operator) -> LazySum:
        return self.changed(lambda part: part.mapped(operator), operator)

    def taken(self, rows: Rows, columns: Rows) -> LazySum:
        left, right = map(_picking, (rows, columns), self.shape)
        if left is None and right is None:
            return self
        return self.changed(lambda part: part.taken(rows, columns), left, right)

    def moved(self, backend: Backend) -> LazySum:
        return self if backend == self.backend else self.changed(lambda part: part.moved(backend))

    def with_factors(self, finish: Callable[[list[Tall]], list[Tall]]) -> LazySum:
        return self.changed(lambda part: part.with_factors(finish)) if self.backend.lazy else self

    @cached_property
    def _resolved(self) -> LazySum:
        return self.changed(LazySum.resolved)


def untraced(matrix: LazySum) -> LazySum:
    return matrix.only(matrix.factored, matrix.unfactored) if type(matrix) is Traced else matrix


def parts_of(matrix: LazySum, recording: Recording) -> tuple[tuple[LinearTerm, ...], LazySum]:
    """The linear terms and the rest, as far as this recording knows them."""
    if isinstance(matrix, Traced) and matrix.recording is recording:
        return matrix.terms, matrix.rest
    return (), untraced(matrix)


def recording_of(values: Iterable[Any]) -> Recording | None:
    return next((x.recording for x in values if isinstance(x, Traced) and x.is_traced), None)


def depending_on(values: Iterable[Any], result: LazySum) -> LazySum:
    """Mark a nonlinear result, so that it is not taken for a constant coefficient."""
    recording = recording_of(values)
    return result if recording is None else Traced(recording, (), result)


def _picking(rows: Rows, n: int) -> Operator | None:
    return None if is_all(rows) else selection(indices(rows, n), n)


def _mask(rows: Rows, n: int, inside: bool) -> Operator:
    values = np.full(n, float(not inside))
    values[rows] = inside
    return Diagonal(values)


def without_block(
    cleared: Callable[[LazySum, Rows, Rows], LazySum], matrix: LazySum, rows: Rows, columns: Rows
) -> LazySum:
    """`cleared` for a traced matrix: the other rows remain, and the other columns of these."""
    assert isinstance(matrix, Traced)
    n, m = matrix.shape
    pairs: list[tuple[Operator | None, Operator | None]] = []
    if count(rows, n) < n:
        pairs.append((_mask(rows, n, False), None))
    if count(columns, m) < m:
        pairs.append((_mask(rows, n, True) if pairs else None, _mask(columns, m, False)))
    terms = [term.between(*pair) for term in matrix.terms for pair in pairs]
    return Traced(matrix.recording, terms, cleared(matrix.rest, rows, columns))


def added_block(
    add: Callable[[LazySum, Rows, Rows, LazySum], LazySum],
    matrix: LazySum,
    rows: Rows,
    columns: Rows,
    block: LazySum,
) -> LazySum:
    """`with_block_added`, where the matrix or the block is traced."""
    recording = recording_of([matrix, block])
    assert recording is not None
    (terms, rest), (inner, inner_rest) = parts_of(matrix, recording), parts_of(block, recording)
    left, right = (A and A.T for A in map(_picking, (rows, columns), matrix.shape))
    terms += tuple(term.between(left, right) for term in inner)
    return Traced(recording, terms, add(rest, rows, columns, inner_rest))
