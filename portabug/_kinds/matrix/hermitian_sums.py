"""Sampling a sum that should be Hermitian, and finding the factors that its two sides share."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.terms import FactoredTerm, once_each
from portabug._algebra.traced import Traced
from portabug._foundations.types import Small, Tall, double, epsilon
from portabug.backend import small
from portabug.operators import Operator
from portabug.operators._conjugates import Conjugates

_SAME_COLUMNS = 16  # Samples this many ε apart come from equal columns.


class HermitianSum(LazySum):
    """Its factored terms are A core Zᴴ, for the (A, core, Z) in `one_sided`.

    Z is often a left factor as well. Its conjugate is formed only if it is needed.
    """

    def __init__(self, like: LazySum, one_sided: tuple[FactoredTerm, ...], seen: Sampled) -> None:
        super().__init__(like.backend, like.shape, like.dtype, (), like.unfactored)
        del self.factored
        self.one_sided, self._seen = one_sided, seen

    @cached_property
    def factored(self) -> tuple[FactoredTerm, ...]:  # type: ignore[override]
        conj = once_each(self.backend.conj)
        return tuple(FactoredTerm(A, core, conj(Z)) for A, core, Z in self.one_sided)

    def times(self, X: Tall) -> Tall:
        if self.unfactored or not self.one_sided or X is not self._seen.directions:
            return super().times(X)
        weights: dict[int, Small] = {}
        for A, core, Z in self.one_sided:
            summand = core.dot(small.adjoint(self._seen.factors[id(Z)]))
            weights[id(A)] = weights.get(id(A), 0) + summand
        lefts = list({id(term.left): term.left for term in self.one_sided}.values())
        columns = self.backend.combine(lefts, np.concatenate(list(weights.values())))
        product: Tall = self.weighted([(1.0, columns)])
        return product


class Sampled(NamedTuple):
    """A square F, seen through real random directions X."""

    directions: Tall
    #: Xᵀ F X, and the total size of its terms, which sets its roundoff.
    sample: Small
    scale: float
    #: Xᵀ A for each tall factor A, by id.
    factors: dict[int, Small]

    @property
    def asymmetry(self) -> Small:
        part: Small = (self.sample - small.adjoint(self.sample)) / 2
        return part


def sampled_terms(F: Traced, X: Tall, image: Callable[[Operator], Tall]) -> Sampled:
    """`image(A)` is Aᵀ X. That spares applying the operators to the factors of the states."""
    backend, (_, sample, scale, _) = F.backend, sampled(F.rest, X)
    for term in F.terms:
        if not term.is_tangent:
            Y = term._replace(left=None, right=None).of(
                F.recording.states[term.member].moved(backend)
            )
            left, right = (X if A is None else image(A) for A in (term.left, term.right))
            (part,), _ = backend.evaluate([backend.gram([backend.conj(left)], [Y.times(right)])])
            sample, scale = sample + part, scale + small.norm(part)
    return Sampled(X, sample, scale, {})


def sampled(F: LazySum, X: Tall, conjugates: Conjugates | None = None) -> Sampled:
    backend, conjugates = F.backend, conjugates or Conjugates()
    talls: dict[int, Tall] = {}
    for Z in [*(term.left for term in F.factored), *(term.right for term in F.factored)]:
        if id(conjugates.conjugate(Z)) not in talls:
            talls[id(Z)] = Z
    products = [F.only(unfactored=(term,)).unfactored_products(X, None)[0] for term in F.unfactored]
    arrays = [*talls.values(), *products]
    grams: list[Small] = []
    if arrays:
        (G,), _ = backend.evaluate([backend.gram([backend.as_tall(Z, X) for Z in arrays], [X])])
        grams = small.split_columns(small.adjoint(G).astype(double(G.dtype), copy=False), arrays)
    factors = dict(zip(talls, grams, strict=False))
    for key, Z in talls.items():
        if (twin := conjugates.conjugate(Z)) is not None:
            factors.setdefault(id(twin), factors[key].conj())
    parts = [factors[id(A)].dot(core).dot(factors[id(B)].T) for A, core, B in F.factored]
    parts += grams[len(talls) :]
    sample = sum(parts, np.zeros((X.shape[1],) * 2))
    return Sampled(X, sample, sum(map(small.norm, parts)), factors)


def with_shared_factors(F: LazySum, seen: Sampled, U: Tall) -> HermitianSum:
    """F with one array for each set of equal factors, such as those of A Y and of Y Aᴴ."""
    limit = _SAME_COLUMNS * epsilon(F.dtype)
    distinct = [(U, seen.factors[id(U)])] if id(U) in seen.factors else []

    def shared(A: Tall, conjugated: bool) -> Tall:
        sample = seen.factors[id(A)].conj() if conjugated else seen.factors[id(A)]
        bounds, first = limit * np.abs(sample).max(axis=0), sample.item(0)
        # The first entry alone rules out nearly all others.
        for known, other in distinct:
            is_alike = abs(other.item(0) - first) <= bounds.item(0) and other.shape == sample.shape
            if is_alike and (np.abs(other - sample) <= bounds).all():
                return known
        distinct.append((F.backend.conj(A) if conjugated else A, sample))
        return distinct[-1][0]

    lefts = [shared(term.left, False) for term in F.factored]
    pairs = zip(lefts, F.factored, strict=True)
    terms = tuple(FactoredTerm(A, S, shared(B, True)) for A, (_, S, B) in pairs)
    return HermitianSum(F, terms, seen._replace(factors={id(Z): G for Z, G in distinct}))


def hermitian_part(F: LazySum) -> LazySum:
    return F.plus(F.conj().T).scaled(0.5)
