"""Keeping a sum short when a value is reused, as in a polynomial of an operator.

In Y + L Y, each term of Y appears twice, so a loop doubles the terms in every round. That shows as
a sum of two long sums. A long sum that grows a term at a time is left as it is.
"""

from __future__ import annotations

from collections import defaultdict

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


def _factored_part(total: LazySum, shorter: int) -> LazySum:
    part = total.only(total.factored)
    lefts, rights = (len({id(term[side]) for term in part.factored}) for side in (0, 2))
    if shorter >= _LONG and _LONG * min(lefts, rights) <= len(part.factored):
        part = _joined_lefts(part) if rights <= lefts else _joined_lefts(part.T).T
    if shorter >= _VERY_LONG and len(part.factored) >= 2 * _VERY_LONG:
        part = without_roundoff(part)
    return part


def _unfactored_part(total: LazySum, shorter: int) -> LazySum:
    if shorter < _LONG:
        return total.only(unfactored=total.unfactored)
    weights: dict[UnfactoredTerm, complex] = defaultdict(float)
    for weight, term in total.unfactored:
        weights[term] += weight
    part = total.only(unfactored=tuple((weight, term) for term, weight in weights.items()))
    if sum(isinstance(term, Mapped) for term in weights) < _VERY_LONG:
        return part
    part = current_reading().to_roundoff(part).resolved()
    return part.stored() if part.unfactored and fits_in_memory(part) else part


def condensed_sum(a: LazySum, b: LazySum) -> LazySum:
    total = a.plus(b)
    a, b = (X.rest if isinstance(X, Traced) and X.is_traced else X for X in (a, b))
    factored = min(len(a.factored), len(b.factored))
    unfactored = min(len(a.unfactored), len(b.unfactored))
    if max(factored, unfactored) < _LONG:
        return total

    def condensed(part: LazySum) -> LazySum:
        return _factored_part(part, factored).plus(_unfactored_part(part, unfactored))

    return total.changed(condensed) if isinstance(total, Traced) else condensed(total)
