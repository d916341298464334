"""Sampling a sum that should be Hermitian, and finding the factors that its two sides share."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.terms import FactoredTerm, once_each
from portabug._foundations.types import Small, Tall, double, epsilon
from portabug.backend import small

_SAME_COLUMNS = 16  # Samples this many ε apart come from equal columns.


class HermitianSum(LazySum):
    """Its factored terms are A core Zᴴ, for the (A, core, Z) in `one_sided`.

    Z is often a left factor as well. Its conjugate is formed only if it is needed.
    """

    def __init__(self, like: LazySum, one_sided: tuple[FactoredTerm, ...]) -> None:
        super().__init__(like.backend, like.shape, like.dtype, (), like.unfactored)
        del self.factored
        self.one_sided = one_sided

    @cached_property
    def factored(self) -> tuple[FactoredTerm, ...]:  # type: ignore[override]
        conj = once_each(self.backend.conj)
        return tuple(FactoredTerm(A, core, conj(Z)) for A, core, Z in self.one_sided)

    def times(self, X: Tall) -> Tall:
        if self.unfactored or not self.one_sided:
            return super().times(X)
        backend = self.backend
        lefts, core, rights = self.only(self.one_sided).joined()
        (inner,), _ = backend.evaluate([backend.gram(rights, [X])])
        product: Tall = self.weighted([(1.0, backend.combine(lefts, core @ inner))])
        return product


class Sampled(NamedTuple):
    """A square F, seen through real random directions X."""

    #: Xᵀ F X, and the total size of its terms, which sets its roundoff.
    sample: Small
    scale: float
    #: Xᵀ A for each tall factor A, by id.
    factors: dict[int, Small]

    @property
    def asymmetry(self) -> Small:
        part: Small = (self.sample - small.adjoint(self.sample)) / 2
        return part


def sampled(F: LazySum, X: Tall, state: FactoredTerm | None = None) -> Sampled:
    """`state` is a U S Uᴴ whose factors F may have."""
    backend = F.backend
    talls = {id(Z): Z for A, _, B in F.factored for Z in (A, B)}
    if state is not None and id(state.right) in talls:
        del talls[id(state.right)]
        talls[id(state.left)] = state.left
    products = [F.only(unfactored=(term,)).unfactored_products(X, None)[0] for term in F.unfactored]
    arrays = [*talls.values(), *products]
    grams, _ = backend.evaluate([backend.gram([backend.as_tall(Z, X)], [X]) for Z in arrays])
    grams = [small.adjoint(G).astype(double(G.dtype), copy=False) for G in grams]
    factors = dict(zip(talls, grams, strict=False))
    if state is not None and id(state.left) in factors:
        factors[id(state.right)] = factors[id(state.left)].conj()
    parts = [factors[id(A)].dot(core).dot(factors[id(B)].T) for A, core, B in F.factored]
    parts += grams[len(talls) :]
    sample = sum(parts, np.zeros((X.shape[1],) * 2))
    return Sampled(sample, sum(map(small.norm, parts)), factors)


def with_shared_factors(F: LazySum, seen: Sampled, U: Tall) -> HermitianSum:
    """F with one array for each set of equal factors, such as those of A Y and of Y Aᴴ."""
    limit = _SAME_COLUMNS * epsilon(F.dtype)
    distinct = [(U, seen.factors[id(U)])] if id(U) in seen.factors else []

    def shared(A: Tall, conjugated: bool) -> Tall:
        sample = seen.factors[id(A)].conj() if conjugated else seen.factors[id(A)]
        bounds = limit * np.abs(sample).max(axis=0)
        # The first entry alone rules out nearly all others.
        for known, other in distinct:
            is_alike = other.shape == sample.shape and abs(other[0, 0] - sample[0, 0]) <= bounds[0]
            if is_alike and (np.abs(other - sample) <= bounds).all():
                return known
        distinct.append((F.backend.conj(A) if conjugated else A, sample))
        return distinct[-1][0]

    lefts = [shared(term.left, False) for term in F.factored]
    pairs = zip(lefts, F.factored, strict=True)
    return HermitianSum(F, tuple(FactoredTerm(A, S, shared(B, True)) for A, (_, S, B) in pairs))


def hermitian_part(F: LazySum) -> LazySum:
    return F.plus(F.conj().T).scaled(0.5)
