"""What assignment makes of a matrix.

The old entries are cut out and never subtracted, so they leave no trace, even if they are inf. No
operation here nests its result deeper, so a further assignment costs no more than the first.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from portabug._algebra.compress import without_roundoff
from portabug._algebra.entries import Punctured, sparse_entries
from portabug._algebra.entrywise import namespace
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.mosaic import Mosaic, Piece, Span
from portabug._algebra.reading import current_reading
from portabug._algebra.rows import ALL, indices, is_all
from portabug._algebra.terms import FactoredTerm, SparseEntries, UnfactoredTerm, once_each
from portabug._algebra.traced import Traced, added_block, without_block
from portabug._foundations.types import Array, Indices, Rows, Small

# Clearing a row touches every factored term, so later blocks stay pieces of a mosaic.
_MOST_SPREAD_TERMS = 16
# A block that is computed from the matrix it goes into multiplies the summands with each round.
_MOST_SUMMANDS = 32

_WHOLE = Span(ALL, ALL)


class _Sorted:
    """A matrix as a sum of kinds that each have their own way to lose entries."""

    def __init__(self, matrix: LazySum) -> None:
        self.zero, self.plain = matrix.only(), matrix.only(matrix.factored)
        self.mosaic = Mosaic(matrix.backend, matrix.shape, matrix.dtype, [])
        self.punctured: list[Punctured] = []
        self.sparse: Any = None
        for weight, term in matrix.unfactored:
            self._add(weight, term)

    def _add(self, weight: complex, term: UnfactoredTerm) -> None:
        if isinstance(term, Mosaic):
            term = term if weight == 1 else term.with_sources(lambda source: source.scaled(weight))
            self.mosaic = self.mosaic.exchanged([], term.pieces) if self.mosaic.pieces else term
        elif isinstance(term, Punctured):
            inner = term.inner if weight == 1 else term.inner.scaled(weight)
            self.punctured.append(Punctured(inner, term.holes))
        elif isinstance(term, SparseEntries):
            self.add_sparse(term.matrix if weight == 1 else weight * term.matrix)
        else:
            self.plain = self.plain.plus(self.zero.only(unfactored=((weight, term),)))

    def add_sparse(self, matrix: Any) -> None:
        self.sparse = matrix if self.sparse is None else self.sparse + matrix

    def drop_sparse(self, is_dropped: Callable[[Indices, Indices], Small]) -> None:
        if self.sparse is not None:
            entries = self.sparse.tocoo()
            kept = ~is_dropped(*entries.coords)
            rows, columns = (lines[kept] for lines in entries.coords)
            self.sparse = sparse_entries(entries.data[kept], rows, columns, self.zero.shape)

    def total(self) -> LazySum:
        terms: list[UnfactoredTerm] = [*self.punctured]
        if self.mosaic.pieces:
            terms.append(self.mosaic)
        if self.sparse is not None and self.sparse.nnz:
            terms.append(SparseEntries(self.zero.backend, self.sparse))
        return reduce(LazySum.plus, map(LazySum.of, terms), self.plain)


def _is_zero(matrix: LazySum) -> bool:
    return not (matrix.factored or matrix.unfactored)


def _kept_rows(X: Array, kept: Array) -> Array:
    xp = namespace(X)
    return xp.where(kept != 0, X, xp.zeros_like(X))


def _terms_without_rows(matrix: LazySum, rows: Rows) -> tuple[FactoredTerm, ...]:
    backend, kept = matrix.backend, np.ones((matrix.shape[0], 1), np.float32)
    kept[rows] = 0
    column = backend.asarray(kept)
    clear = once_each(
        lambda A: backend.rowwise(_kept_rows, [A, column], A.shape[1], backend.dtype(A))
    )
    return tuple(FactoredTerm(clear(A), core, B) for A, core, B in matrix.factored)


def _cut(piece: Piece, rows: Rows, columns: Rows, shape: tuple[int, int]) -> list[Piece]:
    """What is left of a piece where those rows cross those columns."""
    hit_rows, other_rows = piece.rows.split(rows, shape[0])
    hit_columns, other_columns = (
        piece.columns.split(columns, shape[1]) if hit_rows else (None, None)
    )
    if not (hit_rows and hit_columns):
        return [piece]
    spans = (other_rows, piece.columns), (hit_rows, other_columns)
    return [Piece(piece.source, down, across) for down, across in spans if down and across]


def _gathered(pieces: list[Piece], matrix: LazySum) -> list[Piece]:
    """Many thin pieces as one. A column that crosses k assigned rows then needs one cut, not k."""
    thin = [piece for piece in pieces if piece.is_thin]
    if len(thin) <= _MOST_SUMMANDS:
        return pieces
    thin = [piece for piece in thin if not piece.content.unfactored]
    if len(thin) <= _MOST_SUMMANDS:
        return pieces
    terms = (term for piece in thin for term in piece.spread(piece.content.factored, matrix.shape))
    left, right = matrix.only(tuple(terms)).factors
    joined = matrix.only((FactoredTerm(left, np.eye(left.shape[1]), right),))
    return [Piece(joined, _WHOLE, _WHOLE), *(piece for piece in pieces if piece not in thin)]


def cleared(matrix: LazySum, rows: Rows, columns: Rows) -> LazySum:
    """`matrix` with exact zeros where the rows cross the columns."""
    if is_all(rows) and is_all(columns):
        return matrix.only()
    if matrix.is_traced:
        return without_block(cleared, matrix, rows, columns)
    kinds, (n, m) = _Sorted(matrix), matrix.shape
    terms: tuple[FactoredTerm, ...] = ()
    rest = kinds.plain
    if matrix.factored and (is_all(rows) or is_all(columns)):
        rest = rest.only(unfactored=rest.unfactored)
        if is_all(columns):
            terms = _terms_without_rows(matrix, rows)
        else:
            factored = matrix.only(matrix.factored).T
            terms = factored.only(_terms_without_rows(factored, columns)).T.factored
    near = kinds.mosaic.near(rows, columns)
    touched = _gathered([kinds.mosaic.pieces[number] for number in near], matrix)
    if not _is_zero(rest):
        touched.append(Piece(rest, _WHOLE, _WHOLE))
    left = [remnant for piece in touched for remnant in _cut(piece, rows, columns, matrix.shape)]
    kinds.plain, kinds.mosaic = matrix.only(terms), kinds.mosaic.exchanged(near, left)
    kinds.punctured = [Punctured(cleared(p.inner, rows, columns), p.holes) for p in kinds.punctured]
    kinds.drop_sparse(lambda i, j: np.isin(i, indices(rows, n)) & np.isin(j, indices(columns, m)))
    return kinds.total()


def _punctured_piece(piece: Piece, rows: Indices, columns: Indices) -> Piece:
    """It stays a piece, so that assignments elsewhere pass over it."""
    in_rows, down = piece.rows.find(rows)
    in_both, across = piece.columns.find(columns[in_rows])
    if not len(in_both):
        return piece
    content = _punctured(piece.content, down[in_both], across).total()
    return Piece(content, Span(piece.rows.places, ALL), Span(piece.columns.places, ALL))


def _punctured(matrix: LazySum, rows: Indices, columns: Indices) -> _Sorted:
    kinds, m = _Sorted(matrix), matrix.shape[1]
    holes = sparse_entries(np.ones(len(rows)), rows, columns, matrix.shape)
    kinds.punctured = [Punctured(p.inner, p.holes + holes) for p in kinds.punctured]
    # Apart from the others, the factored terms keep their cheap products.
    for plain in matrix.only(matrix.factored), matrix.only(unfactored=kinds.plain.unfactored):
        if not _is_zero(plain):
            kinds.punctured.append(Punctured(plain, holes))
    kinds.plain = kinds.zero
    if near := kinds.mosaic.near(rows, columns):
        pieces = [_punctured_piece(kinds.mosaic.pieces[number], rows, columns) for number in near]
        kinds.mosaic = kinds.mosaic.exchanged(near, pieces)
    kinds.drop_sparse(lambda i, j: np.isin(i.astype(np.intp) * m + j, rows * m + columns))
    return kinds


def with_entries(matrix: LazySum, rows: Indices, columns: Indices, values: Small) -> LazySum:
    """`matrix` with `values` at the distinct points (rows[k], columns[k])."""
    kinds, given = _punctured(matrix, rows, columns), values != 0
    kinds.add_sparse(sparse_entries(values[given], rows[given], columns[given], matrix.shape))
    return kinds.total()


def _within(outer: Span, inner: Span, n: int) -> Span:
    """`inner`, a span of the source of `outer`, in the mosaic that `outer` belongs to."""
    if is_all(inner.places) and is_all(inner.picks):
        return outer
    hit, at = inner.find(indices(outer.picks, n))
    return Span(outer.some(hit).places if len(hit) < n else outer.places, inner.some(at).picks)


def with_block_added(matrix: LazySum, rows: Rows, columns: Rows, block: LazySum) -> LazySum:
    """`matrix` plus a block at distinct rows and columns."""
    if is_all(rows) and is_all(columns):
        return matrix.plus(block)
    if matrix.is_traced or block.is_traced:
        return added_block(with_block_added, matrix, rows, columns, block)
    down, across = Span.at(rows, matrix.shape[0]), Span.at(columns, matrix.shape[1])
    kinds, inner, (n, m) = _Sorted(matrix), _Sorted(block), block.shape
    pieces = [
        Piece(p.source, _within(down, p.rows, n), _within(across, p.columns, m))
        for p in inner.mosaic.pieces
    ]
    inner.mosaic = Mosaic(block.backend, block.shape, block.dtype, [])
    if not _is_zero(rest := inner.total()):
        piece = Piece(rest, down, across)
        # Among blocks and holes, a term counts as a part of full size, which each later one cuts.
        is_plain = not (kinds.mosaic.pieces or kinds.punctured)
        has_room = is_plain and len(matrix.factored) < _MOST_SPREAD_TERMS
        if piece.content.unfactored or not has_room:
            pieces.append(piece)
        else:
            terms = tuple(piece.spread(piece.content.factored, matrix.shape))
            kinds.plain = kinds.plain.plus(matrix.only(terms))
    kinds.mosaic = kinds.mosaic.exchanged([], pieces)
    return kinds.total().plus(LazySum(matrix.backend, matrix.shape, block.dtype))


def _summands(matrix: LazySum) -> int:
    sizes = (len(term.pieces) if isinstance(term, Mosaic) else 1 for _, term in matrix.unfactored)
    return len(matrix.factored) + sum(sizes)


def compacted(block: LazySum, may_round: bool) -> LazySum:
    """A block in a form that does not grow when it is assigned and read, round after round."""
    if isinstance(block, Traced):
        return block.changed(lambda part: compacted(part, may_round))
    is_long = _summands(block) > _MOST_SUMMANDS
    if block.is_small and (is_long or not current_reading().samples(block.shape)):
        return block.stored() if is_long or block.width() is None else block
    if is_long and may_round and block.width() is not None:
        return without_roundoff(block.expanded())
    return block
