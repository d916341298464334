"""A traced matrix times a coefficient Σ aₖ bₖᵀ, entry by entry, as Σ diag(aₖ) Y diag(bₖ)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.rows import ALL
from portabug._algebra.terms import Contents, FactoredTerm, Stored
from portabug._algebra.traced import Traced, depending_on, untraced
from portabug._foundations.types import Small, epsilon
from portabug.backend import small
from portabug.operators import Diagonal, Operator

Pairs: TypeAlias = list[tuple[complex, Operator | None, Operator | None]]

# What a coefficient has beyond this rank stays in the rest: alone if it is this small, or else
# with all of the product.
_HIGHEST_RANK, _LARGEST_MISFIT = 24, 1e-3
# Roundoff in the entries of a coefficient, in units of the machine epsilon.
_NOISE = 16


def _crosses(dense: Small) -> tuple[Small, Small, float]:
    """A and B with dense ≈ A Bᵀ, by elimination with complete pivoting, and the largest misfit."""
    remainder = np.array(dense)
    columns: list[Small] = []
    rows: list[Small] = []
    floor = _NOISE * epsilon(dense.dtype) * small.largest(dense)
    while True:
        i, j = np.unravel_index(np.argmax(np.abs(remainder)), dense.shape)
        misfit = float(abs(remainder[i, j]))
        if len(columns) == _HIGHEST_RANK or (columns and misfit <= floor):
            return np.transpose(columns), np.transpose(rows), misfit if misfit > floor else 0.0
        columns.append(remainder[:, j].copy())
        rows.append(remainder[i] / (remainder[i, j] or 1))
        remainder -= np.outer(columns[-1], rows[-1])


def _diagonal(values: Small) -> tuple[complex, Operator | None]:
    """A constant is a weight, so that the term shares its identity with others."""
    return (values[0].item(), None) if (values == values[0]).all() else (1.0, Diagonal(values))


class _Separated(NamedTuple):
    pairs: Pairs
    #: The factors of the pairs, if they only come close to the coefficient.
    approximation: tuple[Small, Small] | None = None


def _pairs(*factors: Small) -> Pairs:
    sides = (map(_diagonal, X.T) for X in factors)
    return [(a * b, A, B) for (a, A), (b, B) in zip(*sides, strict=True)]


@lru_cache(maxsize=16)  # `f` brings the same coefficients at every call.
def _dense_terms(dense: Contents) -> _Separated | None:
    array = dense.held.pop()
    A, B, misfit = _crosses(array)
    if misfit > _LARGEST_MISFIT * small.largest(array):
        return None
    return _Separated(_pairs(A, B), (A, B) if misfit else None)


def _separated_terms(coefficient: LazySum) -> _Separated | None:
    backend, width = coefficient.backend, coefficient.width()
    if width is not None and width <= _HIGHEST_RANK:
        (A, B), _ = backend.evaluate(coefficient.expanded().factors)
        return _Separated(_pairs(A, B)) if np.isfinite(A).all() and np.isfinite(B).all() else None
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
            terms = [
                term.between(A, B)._replace(weight=weight * term.weight)
                for term in matrix.terms
                for weight, A, B in found.pairs
            ]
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
    return depending_on(traced, product([plain[id(X)] for X in factors]))
