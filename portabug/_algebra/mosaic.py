"""Matrices that are put together from blocks of others."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.rows import (
    ALL,
    count,
    indices,
    is_all,
    is_finite,
    picked_rows,
    spread_rows,
    unit_columns,
)
from portabug._algebra.terms import FactoredTerm, UnfactoredTerm, once_each
from portabug._foundations.types import Array, DType, Indices, Rows, Small
from portabug.backend import Backend

# A block with a side this short is a factored term, whatever it is computed from.
_THIN = 16


class Span(NamedTuple):
    """Along one axis, the ascending `places` of a mosaic hold the lines `picks` of a source."""

    places: Rows
    picks: Rows

    @staticmethod
    def at(places: Rows, n: int) -> Span:
        """All lines of a source, at distinct places in any order."""
        if is_all(places):
            return Span(ALL, ALL)
        places = indices(places, n)
        if (np.diff(places) > 0).all():
            return Span(places, ALL)
        order = np.argsort(places)
        return Span(places[order], order)

    def some(self, chosen: Indices) -> Span:
        """The chosen entries of `places` and `picks`."""
        return Span(*(chosen if isinstance(rows, slice) else rows[chosen] for rows in self))

    def find(self, wanted: Indices) -> tuple[Indices, Indices]:
        """Which of the wanted lines it covers, and the entry of `places` for each of those."""
        if isinstance(self.places, slice):
            return np.arange(len(wanted)), wanted
        at = np.searchsorted(self.places, wanted).clip(max=len(self.places) - 1)
        hit = np.flatnonzero(self.places[at] == wanted)
        return hit, at[hit]

    def within(self, rows: Rows, n: int) -> Span | None:
        """The span in the matrix made of those rows, or None if it has none of them."""
        if is_all(rows):
            return self
        hit, at = self.find(indices(rows, n))
        places = ALL if len(hit) == count(rows, n) else hit
        return Span(places, self.some(at).picks) if len(hit) else None

    def split(self, rows: Rows, n: int) -> tuple[Span | None, Span | None]:
        """What it has inside those rows, and outside."""
        if is_all(rows):
            return self, None
        inside = np.zeros(count(self.places, n), bool)
        inside[self.find(indices(rows, n))[1]] = True
        if inside.all() or not inside.any():
            return (self, None) if inside.all() else (None, self)
        return self.some(np.flatnonzero(inside)), self.some(np.flatnonzero(~inside))

    def bounds(self) -> tuple[float, float]:
        return (0, np.inf) if isinstance(self.places, slice) else (self.places[0], self.places[-1])


class Piece:
    """A block of `source`. Cutting it changes only the spans, so it costs no work on factors."""

    def __init__(self, source: LazySum, rows: Span, columns: Span) -> None:
        self.source, self.rows, self.columns = source, rows, columns

    @cached_property
    def content(self) -> LazySum:
        """The block, as a matrix of its own."""
        matrix = self.source.taken(self.rows.picks, self.columns.picks)
        side, width = min(matrix.shape), matrix.width()
        widest = Mosaic.preferred_width if matrix.unfactored else side
        if side > (_THIN if width is None else min(width - 1, widest)):
            return matrix
        return _as_term(matrix) if matrix.shape[1] == side else _as_term(matrix.T).T

    @property
    def is_thin(self) -> bool:
        return min(map(count, (self.rows.picks, self.columns.picks), self.source.shape)) <= _THIN

    def with_source(self, source: LazySum) -> Piece:
        return Piece(source, self.rows, self.columns)

    def spread(self, terms: Sequence[FactoredTerm], shape: tuple[int, int]) -> list[FactoredTerm]:
        """Terms of the block's shape, at its place in a matrix of `shape`."""
        backend = self.source.backend
        left = once_each(lambda A: spread_rows(backend, shape[0], [(self.rows.places, A)]))
        right = once_each(lambda B: spread_rows(backend, shape[1], [(self.columns.places, B)]))
        return [FactoredTerm(left(A), core, right(B)) for A, core, B in terms]


def _as_term(narrow: LazySum) -> LazySum:
    """A matrix of few columns as those columns times the identity, unless it holds inf or NaN."""
    backend, k = narrow.backend, narrow.shape[1]
    _, (columns,) = backend.evaluate([], [backend.as_tall(narrow.block(ALL, ALL))])
    if not is_finite(backend, columns):
        return narrow
    identity = unit_columns(backend, k, np.arange(k), narrow.dtype)
    return narrow.only((FactoredTerm(columns, np.eye(k), identity),))


def _boxes(pieces: Sequence[Piece]) -> Small:
    return np.reshape([(*p.rows.bounds(), *p.columns.bounds()) for p in pieces], (-1, 4))


class Mosaic(UnfactoredTerm):
    """The sum of its pieces, each of which is exactly zero away from its place."""

    preferred_width = 256

    def __init__(
        self,
        backend: Backend,
        shape: tuple[int, int],
        dtype: DType,
        pieces: Sequence[Piece],
        boxes: Small | None = None,
    ) -> None:
        self.backend, self.shape, self.dtype, self.pieces = backend, shape, dtype, pieces
        # The first and last row and column of each piece, to pass over distant ones at once.
        self._boxes = _boxes(pieces) if boxes is None else boxes

    def near(self, rows: Rows, columns: Rows) -> list[int]:
        """The numbers of the pieces that may have entries in those rows and columns."""
        near = np.ones(len(self.pieces), bool)
        for axis, lines in enumerate((rows, columns)):
            if not is_all(lines):
                wanted, (first, last) = (
                    indices(lines, self.shape[axis]),
                    self._boxes.T[2 * axis :][:2],
                )
                near &= (first <= wanted.max(initial=-1)) & (
                    last >= wanted.min(initial=self.shape[axis])
                )
        numbers: list[int] = np.flatnonzero(near).tolist()
        return numbers

    def exchanged(self, removed: list[int], added: Sequence[Piece]) -> Mosaic:
        pieces = list(self.pieces)
        for number in reversed(removed):
            del pieces[number]
        boxes = np.concatenate([np.delete(self._boxes, removed, axis=0), _boxes(added)])
        dtype = np.result_type(self.dtype, *{piece.source.dtype for piece in added})
        return Mosaic(self.backend, self.shape, dtype, [*pieces, *added], boxes)

    def with_sources(self, change: Callable[[LazySum], LazySum]) -> Mosaic:
        change = once_each(change)
        pieces = [piece.with_source(change(piece.source)) for piece in self.pieces]
        model = change(LazySum(self.backend, self.shape, self.dtype))
        return Mosaic(model.backend, self.shape, model.dtype, pieces, self._boxes)

    def taken(self, rows: Rows, columns: Rows) -> Mosaic:
        (n, m), pieces = self.shape, []
        for piece in (self.pieces[number] for number in self.near(rows, columns)):
            down, across = piece.rows.within(rows, n), piece.columns.within(columns, m)
            if down and across:
                pieces.append(Piece(piece.source, down, across))
        return Mosaic(self.backend, (count(rows, n), count(columns, m)), self.dtype, pieces)

    def block(self, rows: Rows, columns: Rows) -> Array:
        backend, wanted = self.backend, self.taken(rows, columns)
        (n, m), pieces = wanted.shape, wanted.pieces
        blocks = (p.source.block(p.rows.picks, p.columns.picks) for p in pieces)
        if backend.is_host or not pieces:
            total = np.zeros((n, m), self.dtype)
            for p, block in zip(pieces, blocks, strict=True):
                down, across = p.rows.places, p.columns.places
                total[
                    down if is_all(down) or is_all(across) else indices(down, n)[:, None], across
                ] += block
            return backend.asarray(total)
        bands = [
            (p.rows.places, spread_rows(backend, m, [(p.columns.places, block.T)]).T)
            for p, block in zip(pieces, blocks, strict=True)
        ]
        return backend.cast(spread_rows(backend, n, bands), self.dtype)

    def products(self, right: Array, left: Array) -> tuple[Array, Array]:
        forward = [(p.rows, p.content, p.columns) for p in self.pieces]
        backward = ((across, content.T, down) for down, content, across in forward)
        return (
            None if right is None else self._times(self.shape[0], forward, right),
            None if left is None else self._times(self.shape[1], list(backward), left),
        )

    def _times(self, n: int, blocks: list[tuple[Span, LazySum, Span]], X: Array) -> Array:
        products = [
            (down.places, content.times(picked_rows(self.backend, X, across.places)))
            for down, content, across in blocks
        ]
        if not products:
            return self.backend.asarray(np.zeros((n, X.shape[1]), self.dtype))
        return spread_rows(self.backend, n, products)

    def transposed(self) -> Mosaic:
        pieces = [Piece(piece.source.T, piece.columns, piece.rows) for piece in self.pieces]
        return Mosaic(
            self.backend, self.shape[::-1], self.dtype, pieces, self._boxes[:, [2, 3, 0, 1]]
        )

    def conjugated(self) -> Mosaic:
        return self.with_sources(LazySum.conj)

    def moved(self, backend: Backend) -> Mosaic:
        return self.with_sources(lambda source: source.moved(backend))

    @cached_property
    def _width(self) -> int | None:
        widths = [piece.content.width() for piece in self.pieces]
        return None if None in widths else sum(filter(None, widths))

    def width(self) -> int | None:
        return self._width

    def expanded(self) -> tuple[FactoredTerm, ...]:
        spread = (p.spread(p.content.expanded().factored, self.shape) for p in self.pieces)
        return tuple(term for terms in spread for term in terms)
