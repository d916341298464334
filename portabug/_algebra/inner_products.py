"""Weighted sums along the rows of an entrywise term, without its entries."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from portabug._algebra.entries import row_dots
from portabug._algebra.entrywise import Entrywise
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.operands import from_array
from portabug._algebra.products import product
from portabug._algebra.reading import current_reading
from portabug._algebra.rows import constant_column
from portabug._algebra.terms import UnfactoredTerm, once_each
from portabug._algebra.traced import untraced
from portabug._foundations.types import Array

# Up to so many entries, reading them all takes no longer than the calls that would avoid it.
_FEW_ENTRIES = 2**16
_WIDEST_HALF = 256
# Forming an entry and adding it up takes as long as this many products in a matrix product.
_ENTRY_COST = 32


def _flattened(term: UnfactoredTerm) -> list[LazySum]:
    """Its factors, with those of |Y|² among them."""
    if not isinstance(term, Entrywise) or len(factors := term.as_factors()) == 1:
        return [LazySum.of(term)]
    flat = []
    for X in factors:
        is_bare = not X.factored and len(X.unfactored) == 1 and X.unfactored[0][0] == 1
        inner = _flattened(X.unfactored[0][1]) if is_bare else []
        flat += inner if len(inner) > 1 else [X]
    return flat


def _without_cancellation(matrix: LazySum) -> LazySum:
    """A difference as one term. Its square would otherwise keep the roundoff of its parts'."""
    matrix = matrix.expanded() if matrix.unfactored else matrix
    return matrix.only((matrix.orthogonalised(),)) if len(matrix.factored) > 1 else matrix


def _halves(term: UnfactoredTerm) -> Sequence[LazySum]:
    """Two factored matrices whose entrywise product it is, if there are narrow ones."""
    factors, (n, m) = _flattened(term), term.shape
    if len(factors) < 2 or any(X.width() is None for X in factors):
        return ()

    def widths(cut: int) -> list[int]:
        return [product(half).width() or n * m for half in (factors[:cut], factors[cut:])]

    cut = min(range(1, len(factors)), key=lambda cut: max(widths(cut)))
    first, second = widths(cut)
    if max(first, second) > _WIDEST_HALF or first * second * (n + m) > _ENTRY_COST * n * m:
        return ()
    factors = list(map(once_each(_without_cancellation), factors))
    halves = product(factors[:cut]), product(factors[cut:])
    return [half.expanded() if half.unfactored else half for half in halves]


def _row_products(X: LazySum, Z: LazySum, column: Array) -> Array:
    """(X ∘ Z) @ column, from one small matrix that holds all sums over the columns."""
    backend = X.backend
    (lefts, core, rights), (other_lefts, other_core, other_rights) = X.joined(), Z.joined()
    B, D = backend.join(rights), backend.join(other_rights)
    dtype = np.result_type(backend.dtype(D), backend.dtype(column))
    operands = [backend.cast(D, dtype), backend.cast(column, dtype)]
    weighted = backend.rowwise(lambda D, x: D * x, operands, D.shape[1], dtype)
    (sums,), _ = backend.evaluate([backend.gram([backend.conj(B)], [weighted])])
    pair = backend.combine(lefts, core @ sums @ other_core.T), backend.join(other_lefts)
    dtype = np.result_type(*map(backend.dtype, pair))
    return backend.rowwise(row_dots, [backend.cast(A, dtype) for A in pair], 1, dtype)


def _sampled_product(matrix: LazySum, column: Array) -> Array:
    """The weights go into the term, since they decide which entries matter."""
    reading, backend = current_reading(), matrix.backend
    if matrix.unfactored and reading.samples(matrix.shape) and not matrix.is_small:
        terms = matrix.only(unfactored=matrix.unfactored)
        weighted = product([terms, from_array(column, backend, matrix.shape[::-1]).T])
        if not (sampled := reading.to_roundoff(weighted, by_rows=True)).unfactored:
            ones = constant_column(backend, matrix.shape[1], 1.0, matrix.dtype)
            parts = matrix.only(matrix.factored).times(column), sampled.times(ones)
            return matrix.weighted((1.0, part) for part in parts)
    return matrix.times(column)


def times_vector(matrix: LazySum, column: Array) -> Array:
    """matrix @ column, for a single column."""
    if not matrix.unfactored or matrix.shape[0] * matrix.shape[1] <= _FEW_ENTRIES:
        return matrix.times(column)
    matrix, summands, others = untraced(matrix), [], []
    for weight, term in matrix.unfactored:
        if halves := _halves(term):
            summands.append((weight, _row_products(halves[0], halves[1], column)))
        else:
            others.append((weight, term))
    if matrix.factored or others:
        rest = matrix.only(matrix.factored, tuple(others)) if summands else matrix
        summands.append((1.0, _sampled_product(rest, column)))
    return matrix.weighted(summands)
