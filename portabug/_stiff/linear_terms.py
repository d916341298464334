"""Reading the terms weight · A Y Bᵀ from what a function returns, and working with them."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.reading import current_reading
from portabug._algebra.terms import FactoredTerm
from portabug._algebra.traced import LinearTerm, Recording, Traced, parts_of
from portabug._array.matrices import (
    LowRank,
    backend_of,
    expression,
    from_term,
    value_of,
    with_value,
)
from portabug._equation.parts import Semilinear, Split, source_of, value_at
from portabug._foundations.random import Stream, gaussian
from portabug._foundations.types import epsilon, slack
from portabug._kinds.matrix.hermitian_sums import hermitian_part, sampled
from portabug._state.kind import AnyKind
from portabug._stiff.linear_map import operator_key
from portabug.backend import small
from portabug.operators import Identity
from portabug.operators._base import Combination, Operator, Sparse, compact_matrix

Terms: TypeAlias = tuple[LinearTerm, ...]
AtOneTime: TypeAlias = Callable[[LowRank], LazySum]
_ASYMMETRY = 1000  # In units of the machine epsilon.


def applied(terms: Iterable[LinearTerm], Y: LowRank) -> LazySum:
    """For terms of a single member."""
    total = value_of(Y).only()
    for term in terms:
        total = total.plus(term.of(value_of(Y)))
    return total.deferred()


def without_zeros(F: LazySum) -> LazySum:
    factored = tuple(term for term in F.factored if term.core.any())
    return F.only(factored, tuple(pair for pair in F.unfactored if pair[0]))


def traced(f: AtOneTime, Y: LowRank) -> tuple[Terms, LazySum]:
    """The terms of f(Y) that apply operators to Y, and the sum of all others."""
    recording = Recording({0: value_of(Y)})
    try:
        terms, rest = parts_of(f(with_value(recording.state(0))), recording)
    finally:
        recording.is_open = False
    return tuple(term for term in terms if term.weight), without_zeros(rest)


def _operators(term: LinearTerm) -> Hashable:
    flags = term.is_transposed, term.is_conjugated, term.member
    return operator_key(term.left), operator_key(term.right), flags


def difference(terms: Terms, subtracted: Terms) -> list[LinearTerm]:
    """Equal terms cancel before they are applied, since a stiff one would leave much roundoff."""
    counts: Counter[tuple[Hashable, complex]] = Counter()
    examples = {}
    for sign, group in (1, terms), (-1, subtracted):
        for term in group:
            counts[_operators(term), term.weight] += sign
            examples[_operators(term)] = term
    weights: dict[Hashable, complex] = dict.fromkeys(examples, 0.0)
    for (key, weight), count in counts.items():
        weights[key] += count * weight
    return [examples[key]._replace(weight=weight) for key, weight in weights.items() if weight]


def _sum_of(summands: list[tuple[complex, Operator | None]], n: int) -> Operator:
    total = Combination([(weight, A or Identity(n)) for weight, A in summands])
    matrix = compact_matrix(total)
    return Sparse(matrix) if scipy.sparse.issparse(matrix) else total


def merged(terms: Iterable[LinearTerm], shape: tuple[int, int]) -> Terms:
    """Fewer terms for a result of this shape, in which those that share an operator are summed."""
    groups = defaultdict[tuple[int, Hashable], list[LinearTerm]](list)
    for term in (terms := list(terms)):
        groups[0, _operators(term._replace(left=None))].append(term)
        groups[1, _operators(term._replace(right=None))].append(term)
    result, done = [], set[int]()
    for (side, _), group in sorted(groups.items(), key=lambda item: -len(item[1])):
        group = [term for term in group if id(term) not in done]
        done.update(map(id, group))
        if len(group) > 1:
            total = _sum_of([(w.weight, w.right if side else w.left) for w in group], shape[side])
            first = group[0]._replace(weight=1.0)
            result.append(first._replace(right=total) if side else first._replace(left=total))
        else:
            result += group
    return tuple(result)


def with_plain_terms(F: LazySum, symmetrised: bool, member: int = 0) -> LazySum:
    """F, with Y in the place of Yᴴ. If `symmetrised`, each term is shared with its adjoint."""
    F = hermitian_part(F) if symmetrised else F
    if not isinstance(F, Traced):
        return F

    def plain(term: LinearTerm) -> LinearTerm:
        is_adjoint = term.is_transposed and term.is_conjugated == F.recording.is_complex(term)
        is_own = term.member == member and is_adjoint
        return term._replace(is_transposed=False, is_conjugated=False) if is_own else term

    return Traced(F.recording, map(plain, F.terms), F.rest)


def keep_hermitian(terms: Terms, Y: LowRank, share: float | None = None) -> bool:
    """Whether the terms alone do. Part of a Hermitian f may have been left to the explicit rest."""
    backend = backend_of(Y)
    u, X = (gaussian(backend, Y.shape[0], 2, Y.dtype, (3, Stream.IMPLICIT, i)) for i in (0, 1))
    core = np.array([[1, 1j], [-1j, 1]]) if Y.dtype.kind == "c" else np.eye(2)
    seen = sampled(applied(terms, from_term(backend, FactoredTerm(u, core, u), False)), X)
    return small.norm(seen.asymmetry) <= (share or _ASYMMETRY * epsilon(Y.dtype)) * seen.scale


def terms_of(f: Semilinear) -> Terms:
    left = () if f.A is None else (LinearTerm(1.0, f.A),)
    return left if f.B is None else (*left, LinearTerm(1.0, None, f.B.T))


def require_adjoint_pair(f: Semilinear, Y: LowRank) -> None:
    """For a method that takes A and B apart from g, in a run with a structure."""
    source_of(f, Y.shape)
    if not keep_hermitian(terms_of(f), Y, slack(Y.dtype)):
        raise ValueError(
            "structure needs a Hermitian X', but A Y + Y B is not Hermitian for a Hermitian Y: "
            "the Semilinear's B must be the conjugate transpose of its A"
        )


def as_semilinear(f: Split, fast: Any, kind: AnyKind, t: float, Y: LowRank) -> Semilinear:
    """A and B are the terms of `fast` at (t, Y) that act on one side. g is all the rest of f."""

    def stiff(function: Any, t: float, Z: LowRank) -> LazySum:
        value = value_at("stiff", function, t, Z)
        F: LazySum = kind.slope(value, Z, "stiff", current_reading().to_roundoff)
        return with_plain_terms(F, False) if kind.guard else F

    def one_sided(function: AtOneTime) -> Terms:
        terms = traced(function, Y)[0]
        return tuple(w for w in terms if w.is_plain and (w.left is None or w.right is None))

    terms = one_sided(partial(stiff, fast, t))
    if kind.guard and not keep_hermitian(terms, Y):
        terms = one_sided(lambda Z: with_plain_terms(stiff(fast, t, Z), True))
    lefts = [(w.weight, w.left or Identity(Y.shape[0])) for w in terms if w.right is None]
    rights = [(w.weight, w.right.T) for w in terms if w.right is not None]

    def g(t: float, Z: LowRank) -> Any:
        found, rest = traced(partial(stiff, f.stiff, t), Z)
        G = expression(rest.plus(applied(difference(found, terms), Z)))
        return G if f.rest is None else G + value_at("rest", f.rest, t, Z)

    A, B = (Combination(side) if side else None for side in (lefts, rights))
    return Semilinear(A, B, g)
