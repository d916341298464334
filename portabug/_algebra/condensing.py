"""Keeping a sum short when a value is reused, as in a polynomial of an operator.

In Y + L Y, each term of Y appears twice, so a loop doubles the terms in every round. That shows as
a sum of two long sums. A long sum that grows a term at a time is left as it is.
"""

from __future__ import annotations

from collections import defaultdict
from functools import partial

import numpy as np

from portabug._algebra.compress import without_roundoff
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.reading import current_reading
from portabug._algebra.terms import FactoredTerm, Mapped, UnfactoredTerm, fits_in_memory
from portabug._algebra.traced import Traced

# Two sums of so many terms are merged exactly. If they stay this much longer, they are compressed.
_LONG, _VERY_LONG = 4, 16


def _joined_lefts(matrix: LazySum) -> LazySum:
    """One term for each right factor."""
    groups: dict[int, list[FactoredTerm]] = defaultdict(list)
    for term in matrix.factored:
        groups[id(term.right)].append(term)
    terms = []
    for first, *others in groups.values():
        if others:
            lefts, core, _ = matrix.only((first, *others)).joined()
            scale = float(np.abs(core).max()) or 1.0
            left = matrix.backend.combine(lefts, core / scale)
            first = FactoredTerm(left, scale * np.eye(core.shape[1]), first.right)
        terms.append(first)
    return matrix.only(tuple(terms)).deferred()


def _merged(matrix: LazySum) -> LazySum:
    """Exactly the same matrix, with one term for those that differ in one factor or in a weight."""
    part = matrix.only(matrix.factored)
    lefts, rights = (len({id(term[side]) for term in part.factored}) for side in (0, 2))
    if _LONG * min(lefts, rights) <= len(part.factored):
        part = _joined_lefts(part) if rights <= lefts else _joined_lefts(part.T).T
    weights: dict[UnfactoredTerm, complex] = defaultdict(float)
    for weight, term in matrix.unfactored:
        weights[term] += weight
    return part.only(part.factored, tuple((weight, term) for term, weight in weights.items()))


def _shortened(total: LazySum, shorter: int) -> LazySum:
    """For a sum of two, of which the shorter had so many terms."""
    merged = _merged(total)
    if sum(isinstance(term, Mapped) for _, term in merged.unfactored) >= 2 * _LONG:
        rest = current_reading().to_roundoff(merged.only(unfactored=merged.unfactored)).resolved()
        rest = rest.stored() if rest.unfactored and fits_in_memory(rest) else rest
        merged, shorter = merged.only(merged.factored).plus(rest), _VERY_LONG
    if shorter >= _VERY_LONG and len(merged.factored) >= 2 * _LONG:
        merged = merged.only(
            without_roundoff(merged.only(merged.factored)).factored, merged.unfactored
        )
    merged.is_condensed = shorter >= _VERY_LONG
    return merged


def _length(matrix: LazySum) -> int:
    if isinstance(matrix, Traced) and matrix.is_traced:
        matrix = matrix.rest
    return _VERY_LONG if matrix.is_condensed else len(matrix.factored) + len(matrix.unfactored)


def condensed_sum(a: LazySum, b: LazySum) -> LazySum:
    total, (shorter, longer) = a.plus(b), sorted(map(_length, (a, b)))
    if shorter < _LONG:
        return total
    # What has been condensed came from a long sum, which is likely the other summand.
    shortened = partial(_shortened, shorter=longer if a.is_condensed or b.is_condensed else shorter)
    return total.changed(shortened) if isinstance(total, Traced) else shortened(total)
