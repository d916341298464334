"""A traced matrix times a coefficient Σ aₖ bₖᵀ, entry by entry, as Σ diag(aₖ) Y diag(bₖ)."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.rows import ALL
from portabug._algebra.tangents import (
    HIGHEST_RANK,
    Pairs,
    crosses,
    diagonal_pairs,
    times_pairs,
    with_tangents,
)
from portabug._algebra.terms import Contents, FactoredTerm, Stored
from portabug._algebra.traced import Traced, untraced
from portabug._foundations.types import Small, epsilon
from portabug.backend import small

# What a coefficient has beyond the highest rank stays in the rest: alone if it is this small, or
# else with all of the product.
_LARGEST_MISFIT = 1e-3
# Roundoff in the entries of a coefficient, in units of the machine epsilon.
_NOISE = 16


class _Separated(NamedTuple):
    pairs: Pairs
    #: The factors of the pairs, if they only come close to the coefficient.
    approximation: tuple[Small, Small] | None = None


@lru_cache(maxsize=16)  # `f` brings the same coefficients at every call.
def _dense_terms(dense: Contents) -> _Separated | None:
    array = dense.held.pop()
    floor = _NOISE * epsilon(array.dtype) * small.largest(array)
    A, B, *_, remainder = crosses(array, floor)
    if (misfit := small.largest(remainder)) > _LARGEST_MISFIT * small.largest(array):
        return None
    return _Separated(diagonal_pairs(A, B), (A, B) if misfit > floor else None)


def _separated_terms(coefficient: LazySum) -> _Separated | None:
    backend, width = coefficient.backend, coefficient.width()
    if width is not None and width <= HIGHEST_RANK:
        (A, B), _ = backend.evaluate(coefficient.expanded().factors)
        is_finite = np.isfinite(A).all() and np.isfinite(B).all()
        return _Separated(diagonal_pairs(A, B)) if is_finite else None
    is_stored = all(isinstance(term, Stored) for _, term in coefficient.unfactored)
    if not (coefficient.is_small or (coefficient.unfactored and is_stored)):
        return None
    (dense,), _ = backend.evaluate([coefficient.block(ALL, ALL)])
    return _dense_terms(Contents(dense)) if np.isfinite(dense).all() else None


def traced_product(
    product: Callable[[Sequence[LazySum]], LazySum], factors: Sequence[LazySum]
) -> LazySum:
    """`product(factors)`, of which at least one is traced."""
    traced = [X for X in factors if isinstance(X, Traced) and X.is_traced]
    if len(traced) == 1 and traced[0].terms:
        (matrix,), others = traced, [X for X in factors if X is not traced[0]]
        if not others:
            return matrix
        if (found := _separated_terms(coefficient := product(others))) is not None:
            terms = times_pairs(matrix.terms, found.pairs)
            dtype = np.result_type(*(X.dtype for X in factors))
            rest = LazySum(matrix.backend, matrix.shape, dtype)
            if matrix.rest.factored or matrix.rest.unfactored:
                rest = product([matrix.rest, *others])
            if found.approximation is not None:
                A, B = map(matrix.backend.asarray, found.approximation)
                misfit = coefficient.plus(rest.only((FactoredTerm(A, -np.eye(A.shape[1]), B),)))
                linear = untraced(Traced(matrix.recording, matrix.terms, matrix.only()))
                rest = rest.plus(product([linear, misfit]))
            return Traced(matrix.recording, terms, rest)
    plain = {id(X): untraced(X) for X in factors}  # A power must still repeat one object.
    values, varying = [plain[id(X)] for X in factors], Counter(X for X in traced if X.terms)

    def cofactor(X: LazySum) -> LazySum:
        k = factors.index(X)
        return product(values[:k] + values[k + 1 :])

    summands = ((cofactor(X).scaled(power), X) for X, power in varying.items())
    return with_tangents(traced, product(values), summands)
