"""Factors for a dense operand that `f` brings again in every call, such as a grid or a symbol."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from portabug._algebra.compress import orthonormal_form
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.orthonormal import compressed
from portabug._algebra.terms import Contents, FactoredTerm, Stored, UnfactoredTerm, is_small
from portabug._foundations.errors import NonFiniteError, RankTooHigh
from portabug.backend import _registry

# Finding out that the rank is higher takes about as long as two calls that read every entry.
_HIGHEST_RANK = 56


def may_be_factored(term: UnfactoredTerm) -> bool:
    """Only on the host is it cheap to tell that an array is the same as before."""
    return isinstance(term, Stored) and term.backend.is_host and not is_small(term.shape)


@lru_cache(maxsize=8)
def factors_of_constant(dense: Contents) -> tuple[FactoredTerm, float] | None:
    """A term near the array, and its distance."""
    matrix = LazySum.of(Stored(_registry.host(), dense.held.pop()))
    try:
        with np.errstate(all="ignore"):
            term, missed = orthonormal_form(matrix, _HIGHEST_RANK, 0.0, 0.0, exact_side=0)
            term, dropped = compressed(matrix.only((term,)), missed)
    except (NonFiniteError, RankTooHigh):
        return None
    return (term, missed + dropped) if len(term.core) <= 2 * _HIGHEST_RANK else None
