"""Which terms of a sum are for sampling, and which have a better form."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from portabug._algebra.compress import compressed, orthonormal_form
from portabug._algebra.entries import Punctured
from portabug._algebra.entrywise import Entrywise
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.mosaic import Mosaic, Piece, Span
from portabug._algebra.rows import ALL
from portabug._algebra.terms import (
    Contents,
    FactoredTerm,
    Mapped,
    SparseEntries,
    Stored,
    UnfactoredTerm,
    is_small,
)
from portabug._algebra.traced import Traced
from portabug._foundations.account import note
from portabug._foundations.errors import NonFiniteError, RankTooHigh
from portabug.backend import _registry

# Finding out that the rank is higher takes about as long as two calls that read every entry.
_HIGHEST_RANK = 56
# Reading up to so many entries takes less time than a round of sampling.
FEWEST_ENTRIES = 2**17
# An exact form is used up to this width, and two more for each column of the operands.
_NARROW = 24
_MOST_ODD_ROWS = 16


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


def is_worth_sampling(shape: tuple[int, int]) -> bool:
    return shape[0] * shape[1] > FEWEST_ENTRIES


def widest_useful(shape: tuple[int, int]) -> int:
    """The width beyond which factors cost a step more than all entries do."""
    n, m = shape
    return n * m // (3 * (n + m))


def parts_of(term: UnfactoredTerm) -> list[LazySum]:
    """The sums in which a term is linear."""
    if isinstance(term, Mapped):
        return [LazySum.of(term.inner)]
    if isinstance(term, Mosaic):
        return [piece.content for piece in term.pieces]
    if isinstance(term, Entrywise) and term.linear_map and term.leaves[0] is term.arguments[0]:
        return term.leaves
    return [term.inner] if isinstance(term, Punctured) else []


def has_formula(matrix: LazySum) -> bool:
    """Whether some entrywise term within it has no narrow exact form."""
    return any(is_formula(term) for _, term in matrix.unfactored)


def is_formula(term: UnfactoredTerm) -> bool:
    if not isinstance(term, Entrywise):
        return any(map(has_formula, parts_of(term)))
    if (width := term.width()) is None or width > widest_useful(term.shape):
        return True
    operands = sum(leaf.width() or 0 for leaf in term.leaves)
    return width > _NARROW + 2 * operands or any(map(has_formula, term.leaves))


def _odd_entries(term: UnfactoredTerm) -> list[Any]:
    """Sparse matrices of the single entries that may be inf or NaN, or may have replaced one."""
    if isinstance(term, Punctured) and is_formula(term):
        return [term.holes]
    leaves = term.leaves if isinstance(term, Entrywise) else []
    parts = (x for leaf in leaves for _, x in leaf.unfactored if isinstance(x, SparseEntries))
    return [part.matrix for part in parts if part.width() is None]


def with_odd_rows_apart(term: UnfactoredTerm) -> UnfactoredTerm:
    """As a mosaic of a few rows that have such entries, as 1/k² has at k = 0, and of the others."""
    if not (odd := [matrix for matrix in _odd_entries(term) if matrix.nnz]):
        return term
    is_odd = np.sum([np.diff(matrix.indptr) for matrix in odd], axis=0) > 0
    if is_odd.sum() > _MOST_ODD_ROWS or is_odd.all():
        return term
    spans = (Span(rows, rows) for rows in map(np.flatnonzero, (is_odd, ~is_odd)))
    pieces = [Piece(LazySum.of(term), span, Span(ALL, ALL)) for span in spans]
    return Mosaic(term.backend, term.shape, term.dtype, pieces)


def can_factor(term: UnfactoredTerm, needs_bound: bool) -> bool:
    """Whether all that it is made of has factors, or can be sampled."""
    if term.width() is not None:
        return True
    term = with_odd_rows_apart(term)
    if isinstance(term, Entrywise) and needs_bound and term.program.bound is None:
        return False
    parts = term.leaves if isinstance(term, Entrywise) else parts_of(term)
    takes_dense = needs_bound and isinstance(term, Entrywise)
    return bool(parts) and all(
        (takes_dense and may_be_factored(x)) or can_factor(x, needs_bound)
        for X in parts
        for _, x in X.unfactored
    )


def note_reading(term: UnfactoredTerm, topic: str | None = None) -> None:
    """Tell the run's account how a term is read. Without a topic, whole, for its own reason."""
    if isinstance(term, Stored):
        note(topic or "dense", "a term of f")
    elif not isinstance(term, Entrywise) or parts_of(term):
        for part in parts_of(term):
            note_reading_of(part, topic)
    elif topic == "sampled" or is_formula(term):
        is_known = term.program.bound is not None
        inner = [part for X in term.leaves for _, part in X.unfactored]
        topic = topic or ("unknown" if not is_known else "dense" if inner else "high rank")
        note(topic, term.program.name or "a product")


def note_reading_of(matrix: LazySum, topic: str | None = None) -> None:
    for _, term in matrix.unfactored:
        note_reading(term, topic)


def is_inexact(operand: LazySum) -> bool:
    """Whether its factors, if it gets any, will only be near it."""
    return has_formula(operand) or any(may_be_factored(x) for _, x in operand.unfactored)


def narrowed(matrix: LazySum) -> LazySum:
    """The sum with all terms in their exact factored form that have a narrow one."""
    if isinstance(matrix, Traced):
        return matrix.changed(narrowed)
    result, remaining = matrix.only(matrix.factored), []
    for weight, term in matrix.unfactored:
        if not is_formula(term) and (isinstance(term, Entrywise) or matrix.factoring_pays(term)):
            result = result.plus(matrix.only(term.expanded()).scaled(weight))
        else:
            remaining.append((weight, term))
    return result.only(result.factored, tuple(remaining))


def exact(matrix: LazySum) -> LazySum:
    """Its factored form, if it has a narrow one."""
    is_narrow = matrix.unfactored and matrix.width() is not None and not has_formula(matrix)
    return matrix.expanded() if is_narrow else matrix
