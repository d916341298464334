"""Reading the terms weight · A Y Bᵀ from what a function returns, and testing what remains."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.reading import current_reading
from portabug._algebra.terms import FactoredTerm
from portabug._algebra.traced import LinearTerm, Recording, Traced, parts_of
from portabug._array.matrices import (
    LowRank,
    backend_of,
    expression,
    from_term,
    orthonormal,
    value_of,
    with_value,
)
from portabug._equation.parts import Semilinear, Split, source_of, value_at
from portabug._foundations.errors import NonFiniteError
from portabug._foundations.random import Stream, gaussian
from portabug._foundations.types import Small, epsilon, slack
from portabug._kinds.matrix.hermitian import as_hermitian_state
from portabug._kinds.matrix.hermitian_sums import hermitian_part, sampled
from portabug._kinds.matrix.probe import samples_by_term
from portabug._kinds.matrix.structure import HERMITIAN
from portabug._state.kind import AnyKind
from portabug._state.truncation import Truncation
from portabug._stiff.linear_map import operator_key
from portabug.backend import small
from portabug.operators import Identity
from portabug.operators._base import Combination, may_change

Terms: TypeAlias = tuple[LinearTerm, ...]
AtOneTime: TypeAlias = Callable[[LowRank], LazySum]
_ASYMMETRY = 1000  # In units of the machine epsilon.
# The points are Y, Y + Z and Y − _BACK·Z. Equal distances would miss an odd function around zero.
_BACK = 0.6
_LEAST_CHANGE = 16  # In units of the machine epsilon.

_NOT_AFFINE = (
    "stiff is not affine in Y: move its nonlinear terms to rest, or pass solve(t, gamma, R), "
    "which returns the Y with Y − gamma·stiff(t, Y) = R"
)


def applied(terms: Iterable[LinearTerm], Y: LowRank) -> LazySum:
    total = value_of(Y).only()
    for term in terms:
        total = total.plus(term.of(value_of(Y)))
    return total.deferred()


def without_zeros(F: LazySum) -> LazySum:
    factored = tuple(term for term in F.factored if term.core.any())
    return F.only(factored, tuple(pair for pair in F.unfactored if pair[0]))


def traced(f: AtOneTime, Y: LowRank) -> tuple[Terms, LazySum]:
    """The terms of f(Y) that apply operators to Y, and the sum of all others."""
    recording = Recording(value_of(Y))
    try:
        terms, rest = parts_of(f(with_value(recording.state())), recording)
    finally:
        recording.is_open = False
    return tuple(term for term in terms if term.weight), without_zeros(rest)


def _operators(term: LinearTerm) -> Hashable:
    flags = term.is_transposed, term.is_conjugated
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


class Linearised:
    """f at one time, as the linear `terms` that it has at Y, and a remainder."""

    def __init__(self, f: AtOneTime, Y: LowRank) -> None:
        self._f, self._Y = f, Y
        self.terms, self._rest = traced(f, Y)
        operators = (A for term in self.terms for A in (term.left, term.right) if A is not None)
        #: Whether another call of f could change what the operators do.
        self.may_change = any(map(may_change, operators))

    def restore(self) -> None:
        """Bring the operators back to what they were when the terms were read."""
        if self.may_change:
            self._f(self._Y)

    def remainder(self, Z: LowRank, f: AtOneTime | None = None) -> LazySum:
        """f(Z) less the terms at Z. Another `f` stands for the same function at another time."""
        if self.may_change:
            self.restore()
            known = applied(self.terms, Z).evaluated()
            return (f or self._f)(Z).plus(known.scaled(-1.0))
        if Z is self._Y and f is None:
            return self._rest
        terms, rest = traced(f or self._f, Z)
        return rest.plus(applied(difference(terms, self.terms), Z))


def with_plain_terms(F: LazySum, symmetrised: bool) -> LazySum:
    """F, with Y in the place of Yᴴ. If `symmetrised`, each term is shared with its adjoint."""
    F = hermitian_part(F) if symmetrised else F
    if not isinstance(F, Traced):
        return F
    is_real = F.recording.Y.dtype.kind != "c"
    terms = (
        LinearTerm(*term[:3]) if term.is_transposed and (is_real or term.is_conjugated) else term
        for term in F.terms
    )
    return Traced(F.recording, terms, F.rest)


def keep_hermitian(terms: Terms, Y: LowRank, share: float | None = None) -> bool:
    """Whether the terms alone do. Part of a Hermitian f may have been left to the explicit rest."""
    backend = backend_of(Y)
    u, X = (gaussian(backend, Y.shape[0], 2, Y.dtype, (3, Stream.IMPLICIT, i)) for i in (0, 1))
    core = np.array([[1, 1j], [-1j, 1]]) if Y.dtype.kind == "c" else np.eye(2)
    seen = sampled(applied(terms, from_term(backend, FactoredTerm(u, core, u), False)), X)
    return small.norm(seen.asymmetry) <= (share or _ASYMMETRY * epsilon(Y.dtype)) * seen.scale


def _disturbance(Y: LowRank, is_hermitian: bool) -> LazySum:
    """A random matrix of rank 1, about as large as Y."""
    backend, (n, m) = backend_of(Y), Y.shape
    u, w = (gaussian(backend, k, 1, Y.dtype, (1, Stream.IMPLICIT, i)) for i, k in enumerate((n, m)))
    core = np.array([[(Y.norm() or 1.0) / math.sqrt(n * m)]])
    return value_of(Y).only((FactoredTerm(u, core, u if is_hermitian else w),))


def _as_state(X: LazySum, is_hermitian: bool) -> LowRank:
    if is_hermitian:
        return as_hermitian_state(X, Truncation(1, X.shape[0]), HERMITIAN, 0)[0]
    return orthonormal("Y", expression(X))


def _samples(F: LazySum) -> tuple[Small, float]:
    """Random projections of F, and the size of those of its terms, which sets their roundoff."""
    samples = samples_by_term(F, F.dtype, (2, Stream.IMPLICIT))
    return samples.sum(axis=0), sum(map(small.norm, samples))


def depends_on_state(stiff: AtOneTime, Y: LowRank, is_hermitian: bool) -> bool:
    """False if it is a constant. A function that is not affine is refused."""
    centre, size = _samples(stiff(Y))
    if not math.isfinite(size):
        raise NonFiniteError
    Z, changes, eps = _disturbance(Y, is_hermitian), [], epsilon(Y.dtype)
    for distance in 1.0, -_BACK:
        moved = value_of(Y).plus(Z.scaled(distance))
        samples, scale = _samples(stiff(_as_state(moved, is_hermitian)))
        changes.append((samples - centre) / distance)
        size += scale
    if not small.norm(changes[0] - changes[1]) <= eps ** (2 / 3) * size < math.inf:
        raise ValueError(_NOT_AFFINE)
    return small.norm(changes[0]) > _LEAST_CHANGE * eps * size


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
