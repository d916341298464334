"""A basis in one buffer with the arrays that are measured against it: one product serves all."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from portabug._foundations.types import Array, DType, Small, Tall
from portabug.backend._stack import Stack

# Adding a second product moves about so many times its result. A narrower gap is read instead.
_COST_OF_A_SUM = 3


class _Guest(NamedTuple):
    """An array that has a copy to the left of the basis."""

    array: Tall
    #: Its first column, counted from the first of the basis.
    start: int


class ColumnStack(Stack):
    """The basis grows to the right of an origin, and copies of the other arrays to its left."""

    backend: Any  # An `InPlaceBackend`.

    def __init__(self, backend: Any, capacity: int) -> None:
        super().__init__(backend)
        self._buffer: Array = None
        self._capacity, self._origin, self._width = capacity, 0, 0
        # By id, from the nearest on.
        self._guests: dict[int, _Guest] = {}

    def _columns(self, start: int, stop: int) -> Array:
        return self._buffer[:, self._origin + start : self._origin + stop]

    def _leftmost(self) -> int:
        return min((guest.start for guest in self._guests.values()), default=0)

    def _dtype(self) -> DType:
        dtype: DType = self.backend.dtype(self.blocks[0])
        return dtype

    def _make_room(self, rows: int, start: int, stop: int, dtype: DType) -> None:
        old, dtype = self._buffer, np.promote_types(dtype, self._dtype() if self.blocks else dtype)
        fits = old is not None and -self._origin <= start and self._origin + stop <= old.shape[1]
        if fits and dtype == self.backend.dtype(old):
            return
        first = self._leftmost()
        kept = [self._columns(first, self._width)] if first else self.blocks
        self._origin = self._origin if -start <= self._origin else -2 * start
        self._capacity = self._capacity if stop <= self._capacity else stop + stop // 2
        width = self._origin + max(stop, min(rows, self._capacity))
        self._buffer = self.backend.empty(rows, width, dtype)
        for columns in kept:
            self._columns(first, self._width)[...] = columns
        self.blocks = [self._columns(0, self._width)] * bool(self._width)

    def _room_for(self, rows: int, count: int, dtype: DType) -> Array:
        self._make_room(rows, self._leftmost(), self._width + count, dtype)
        return self._columns(self._width, self._width + count)

    def add(self, array: Tall) -> None:
        if self.blocks:
            self._room_for(array.shape[0], array.shape[1], self.backend.dtype(array))[...] = array
            self.accept(array)
        else:  # The buffer waits until it is known how many guests there are.
            self.blocks, self._width = [array], array.shape[1]

    def release(self, array: Tall) -> None:
        self._guests.pop(id(array), None)

    def _lodge(self, arrays: Sequence[Tall]) -> None:
        """Make guests of arrays, side by side, once any gaps among the others are closed."""
        staying, moving, edge = {}, list[Tall](), 0
        for key, guest in self._guests.items():
            if moving or guest.start + guest.array.shape[1] < edge:
                moving.append(guest.array)
            else:
                staying[key], edge = guest, guest.start
        self._guests = staying
        moving += arrays[::-1]
        start = edge - sum(X.shape[1] for X in moving)
        self._make_room(self.blocks[0].shape[0], start, self._width, self._dtype())
        for X in moving:
            edge -= X.shape[1]
            self._columns(edge, edge + X.shape[1])[...] = X
            self._guests[id(X)] = _Guest(X, edge)

    def overlaps(self, arrays: Sequence[Tall]) -> Array:
        distinct = {id(X) for X in arrays} - self._guests.keys()
        fit = all(np.can_cast(self.backend.dtype(X), self._dtype()) for X in arrays)
        if len(distinct) < len(arrays) or not fit:
            return super().overlaps(arrays)
        self._lodge(arrays)
        start = self._leftmost()
        joined = self._columns(start, start + sum(X.shape[1] for X in arrays))
        return self.backend.gram(self.blocks, [joined])

    def _merged(self, talls: Sequence[Tall], own: Tall, gap: int) -> tuple[list[Tall], Small]:
        """Few blocks that hold all of `talls`, and where each of their columns is among those.

        `own` starts at the origin. A block may have a `gap` of so many other columns.
        """
        if self._guests:
            self._lodge([])
        starts = {key: guest.start for key, guest in self._guests.items()} | {id(own): 0}
        inside = [X for X in talls if id(X) in starts] if self._buffer is not None else []
        runs: list[list[int]] = []
        for start, width in sorted({(starts[id(X)], X.shape[1]) for X in inside}):
            if runs and start - runs[-1][1] <= gap:
                runs[-1][1] = start + width
            else:
                runs.append([start, start + width])
        blocks, places, count = [], {}, 0
        for start, stop in runs:
            blocks.append(self._columns(start, stop))
            for key in map(id, inside):
                if start <= starts[key] < stop:
                    places[key] = count + starts[key] - start
            count += stop - start
        for X in talls:
            if id(X) not in places:
                blocks.append(X)
                places[id(X)], count = count, count + X.shape[1]
        return blocks, np.concatenate([places[id(X)] + np.arange(X.shape[1]) for X in talls])

    def combine_with_gram(self, talls: Sequence[Tall], coefficients: Small) -> tuple[Tall, Array]:
        if not self.blocks:
            return super().combine_with_gram(talls, coefficients)
        width = coefficients.shape[1]
        blocks, places = self._merged(talls, self.blocks[0], _COST_OF_A_SUM * width)
        spread = np.zeros((sum(X.shape[1] for X in blocks), width), coefficients.dtype)
        np.add.at(spread, places, coefficients)
        return super().combine_with_gram(blocks, spread)

    def propose(self, array: Tall, transform: Small) -> Tall:
        backend, dtype = self.backend, self.backend.combined_dtype([array], transform)
        room: Tall = self._room_for(array.shape[0], transform.shape[1], dtype)
        backend.matmul(backend.small(transform.T.astype(backend.dtype(room))), array.T, room.T)
        return room

    def propose_with_gram(
        self, array: Tall, transform: Small, others: Sequence[Tall]
    ) -> tuple[Tall, Array]:
        W = self.propose(array, transform)
        (own,) = self.with_proposal(W)
        blocks, places = self._merged([own, *others], own, W.shape[1])
        products = self.backend.gram(blocks, [W])
        return W, self.backend.take_rows(products, places) if others else products

    def with_proposal(self, proposal: Tall) -> list[Tall]:
        return [self._columns(0, self._width + proposal.shape[1])]

    def accept(self, proposal: Tall) -> None:
        super().accept(proposal)
        self._width += proposal.shape[1]
