"""Reusing the memory of tall temporaries from step to step.

The operating system clears every page of a large new array, which takes about as long as the
product that fills it.
"""

from __future__ import annotations

import threading
import weakref
from typing import NamedTuple

import numpy as np

from portabug.backend import DType, Small

# The allocator reuses smaller pieces by itself.
_SMALLEST_POOLED = 2**16
_MOST_WASTE = 1.25
# NumPy's own arrays may start within a cache line, so that many vector loads touch two.
_ALIGNMENT = 64

_local = threading.local()


class _Piece(NamedTuple):
    """`size` bytes from `address` on, within `memory`."""

    memory: Small
    address: int
    size: int


def _new_piece(size: int) -> _Piece:
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    address = memory.__array_interface__["data"][0]
    return _Piece(memory, address + -address % _ALIGNMENT, size)


class _Lease:
    """The base of an array, which lives as long as any view of that."""

    def __init__(self, piece: _Piece, size: int) -> None:
        self._piece = piece
        data = piece.address, False
        self.__array_interface__ = {"version": 3, "typestr": "|u1", "data": data, "shape": (size,)}


class Pool:
    """A context in which `empty` reuses memory. All that is free goes with the pool."""

    def __init__(self) -> None:
        self._pieces: dict[weakref.ref[_Lease], _Piece] = {}
        # The leases that have ended, from the earliest on.
        self._ended: list[weakref.ref[_Lease]] = []

    def __enter__(self) -> None:
        self._outer = getattr(_local, "pool", None)
        _local.pool = self._outer or self

    def __exit__(self, *details: object) -> None:
        _local.pool = self._outer

    def _free_piece(self, size: int) -> _Piece:
        ended, pieces = self._ended, self._pieces
        for i in reversed(range(len(ended))):  # The latest is the likeliest to be in cache.
            if size <= pieces[ended[i]].size <= _MOST_WASTE * size:
                return pieces.pop(ended.pop(i))
        # Giving up as much as is taken keeps the pool from growing when the rank changes.
        released = 0
        while ended and released < size:
            released += pieces.pop(ended.pop(0)).size
        return _new_piece(size)

    def take(self, size: int) -> Small:
        piece = self._free_piece(size)
        lease = _Lease(piece, size)
        # The callback is built in, because Python ignores a Ctrl-C within a finaliser of ours.
        self._pieces[weakref.ref(lease, self._ended.append)] = piece
        return np.asarray(lease)


def leave_pool() -> None:
    _local.pool = None


def empty(rows: int, columns: int, dtype: DType) -> Small:
    """A new column-major array."""
    size, pool = rows * columns * dtype.itemsize, getattr(_local, "pool", None)
    if pool is None or size < _SMALLEST_POOLED:
        return np.empty((rows, columns), dtype, order="F")
    memory: Small = pool.take(size)
    return memory.view(dtype).reshape((rows, columns), order="F")
