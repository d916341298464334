"""Sampling a sum that should be Hermitian, and finding the factors that its two sides share."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.terms import FactoredTerm
from portabug._foundations.types import Small, Tall, double, epsilon
from portabug.backend import small

_SAME_COLUMNS = 16  # Samples this many ε apart come from equal columns.


class HermitianSum(LazySum):
    """`conjugates[i]` is the conjugate of the right factor of term i, and often a left factor."""

    conjugates: tuple[Tall, ...]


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


def sampled(F: LazySum, X: Tall) -> Sampled:
    backend = F.backend
    talls = {id(Z): Z for A, _, B in F.factored for Z in (A, B)}
    products = [F.only(unfactored=(term,)).unfactored_products(X, None)[0] for term in F.unfactored]
    arrays = [*talls.values(), *products]
    grams, _ = backend.evaluate([backend.gram([X], [backend.as_tall(Z, X)]) for Z in arrays])
    grams = [G.astype(double(G.dtype), copy=False) for G in grams]
    factors = dict(zip(talls, grams, strict=False))
    parts = [factors[id(A)].dot(core).dot(factors[id(B)].T) for A, core, B in F.factored]
    parts += grams[len(talls) :]
    sample = sum(parts, np.zeros((X.shape[1],) * 2))
    return Sampled(sample, sum(map(small.norm, parts)), factors)


def with_shared_factors(F: LazySum, seen: Sampled, state: FactoredTerm) -> HermitianSum:
    """F with one array for each set of equal factors, such as those of A Y and of Y Aᴴ."""
    backend, limit = F.backend, _SAME_COLUMNS * epsilon(F.dtype)
    U, _, W = state
    distinct: list[tuple[Tall, Small]] = []
    if id(U) in seen.factors or id(W) in seen.factors:
        sample = seen.factors[id(U)] if id(U) in seen.factors else seen.factors[id(W)].conj()
        distinct.append((U, sample))

    def shared(A: Tall, conjugated: bool) -> Tall:
        sample = seen.factors[id(A)].conj() if conjugated else seen.factors[id(A)]
        bounds = limit * np.abs(sample).max(axis=0)
        for known, other in distinct:
            if other.shape == sample.shape and (np.abs(other - sample) <= bounds).all():
                return known
        distinct.append((backend.conj(A) if conjugated else A, sample))
        return distinct[-1][0]

    lefts = [shared(term.left, False) for term in F.factored]
    conjugates = tuple(shared(term.right, True) for term in F.factored)
    terms = tuple(
        FactoredTerm(A, core, B if backend.dtype(Z).kind == "c" else Z)
        for A, (_, core, B), Z in zip(lefts, F.factored, conjugates, strict=True)
    )
    result = HermitianSum(backend, F.shape, F.dtype, terms, F.unfactored)
    result.conjugates = conjugates
    return result


def hermitian_part(F: LazySum) -> LazySum:
    return F.plus(F.conj().T).scaled(0.5)
