"""An entrywise function of factored matrices, as a function of two points.

Row i of the term depends only on row i of the operands' left factors, which is a point in a few
dimensions. So does a column on the right factors.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from portabug._algebra import ranges
from portabug._algebra.entrywise import Program, cast_tile, namespace
from portabug._algebra.lazy_sum import LazySum, layout
from portabug._algebra.ranges import Range
from portabug._foundations.types import Array, DType, Small, Tall, double, epsilon
from portabug.backend import _registry

_ROUNDOFF = 16  # In units of the machine epsilon.


class Box(NamedTuple):
    """Points, each of whose coordinates is uncertain by a radius."""

    centre: Small
    radius: Small


class Operand(NamedTuple):
    """Its entry at the points a and b is a[rows] @ core @ b[columns]."""

    rows: slice
    core: Small
    columns: slice
    dtype: DType
    is_orthonormal: bool = False

    @property
    def T(self) -> Operand:
        return Operand(self.columns, self.core.T, self.rows, *self[3:])

    def roundoff(self, A: Small, B: Small) -> Small:
        """Of its entries. Orthogonalised factors are only right beside their norm."""
        sizes = abs(A[:, self.rows]) @ abs(self.core) @ abs(B[:, self.columns]).T
        roundoff: Small = epsilon(self.dtype) * (sizes.max() if self.is_orthonormal else sizes)
        return roundoff

    def weights(self, B: Small) -> Small:
        weights: Small = self.core.dot(B[:, self.columns].T)
        return weights

    def entries(self, A: Small, B: Small) -> Small:
        entries: Small = _as_dtype(A[:, self.rows].dot(self.weights(B)), self.dtype)
        return entries

    def range(self, a: Box, b: Box) -> Range:
        A, B = a.centre[:, self.rows], b.centre[:, self.columns]
        down, across = a.radius[:, self.rows], b.radius[:, self.columns]
        weights = self.core @ B.T
        radius = down @ (abs(weights) + abs(self.core) @ across.T) + abs(A @ self.core) @ across.T
        return ranges.around(_as_dtype(A @ weights, double(self.dtype)), radius)


def _as_dtype(tile: Array, dtype: DType) -> Array:
    if tile.dtype is dtype:
        return tile
    is_complex = _registry.owner(tile).dtype(tile).kind == "c"
    return cast_tile(
        namespace(tile).real(tile) if is_complex > (dtype.kind == "c") else tile, dtype
    )


def times(X: Array, weights: Small) -> Array:
    """Some rows of a tall array, of any library, times a small matrix."""
    backend = None if isinstance(X, np.ndarray) and X.dtype == weights.dtype else _registry.owner(X)
    if backend is not None:
        weights = weights.astype(backend.combined_dtype([X], weights), copy=False)
    if backend is None or backend.is_host:
        return (weights.T @ X.T).T  # Column-major. Unlike `dot`, `@` takes a panel without a copy.
    return backend.matmul(X, backend.small(weights))


def _mixed_lines(
    program: Program, operands: list[tuple[slice, Small, DType]], mixing: Small, X: Array
) -> Array:
    tiles = (_as_dtype(times(X[:, rows], W), dtype) for rows, W, dtype in operands)
    return times(program(*tiles), mixing)


def _spread(core: Small, parts: list[Tall], places: dict[int, slice]) -> tuple[slice, Small]:
    """The least slice that holds the coordinates of some factors, and the core's rows in it."""
    if len(parts) == 1:
        return places[id(parts[0])], core
    own = np.r_[tuple(places[id(X)] for X in parts)]
    spread = np.zeros((np.ptp(own) + 1, core.shape[1]), core.dtype)
    spread[own - own.min()] = core
    return slice(int(own.min()), int(own.max()) + 1), spread


class Formula:
    def __init__(self, program: Program, leaves: Sequence[LazySum], dtype: DType) -> None:
        self.program, self.dtype, self.bound = program, dtype, program.bound
        #: Whether it can have features that its operands lack, and has bounds to find them.
        self.may_hide = self.bound is not None and program.degree > ranges.SMOOTH_DEGREE
        self.backend, self.shape = leaves[0].backend, leaves[0].shape
        joined = [leaf.joined() for leaf in leaves]
        (lefts, rows, _), (rights, columns, _) = (
            layout(X for parts in joined for X in parts[side]) for side in (0, 2)
        )
        #: For each side, the coordinates of all its lines.
        self.points = self._side_by_side(lefts), self._side_by_side(rights)
        self.is_orthonormal = len(lefts) == len(rights) == 1 and leaves[0].is_orthonormal
        self.operands = []
        for leaf, (left, core, right) in zip(leaves, joined, strict=True):
            down, core = _spread(core, left, rows)
            across, core = _spread(core.T, right, columns)
            self.operands.append(Operand(down, core.T, across, leaf.dtype, leaf.is_orthonormal))

    def _side_by_side(self, talls: list[Tall]) -> Tall:
        backend = self.backend
        if backend.is_host and len(talls) == 1:
            return talls[0]
        dtype = np.result_type(*map(backend.dtype, talls))
        joined: Tall = backend.defer([backend.join([backend.cast(X, dtype) for X in talls])])[0]
        return joined

    def tiles(self, A: Small, B: Small) -> list[Small]:
        return [operand.entries(A, B) for operand in self.operands]

    def of_tiles(self, tiles: Sequence[Small]) -> Small:
        """The entries, in double precision."""
        backend = self.backend
        if self.bound is None:  # A user's function expects the arrays of its own library.
            values = backend.to_numpy(self.program(*map(backend.small, tiles)))
        else:
            values = self.program(*tiles)
        return np.asarray(values, double(self.dtype))

    def lines(self, side: int, others: Small, mixing: Small) -> Callable[[Array], Array]:
        """Takes points of one side to their entries in some lines of the other, times `mixing`."""
        operands = [x.T if side else x for x in self.operands]
        weights = [(x.rows, x.weights(others), x.dtype) for x in operands]
        return partial(_mixed_lines, self.program, weights, mixing)

    def is_felt(self, side: int, sizes: Small, others: Small) -> Small:
        """Which coordinates, of those sizes, add more than roundoff to some operand."""
        is_felt = np.zeros(len(sizes), bool)
        for x in (x.T for x in self.operands) if side else self.operands:
            parts = sizes[x.rows] * abs(x.core).dot(others[x.columns])
            is_felt[x.rows] |= ~(parts < _ROUNDOFF * epsilon(x.dtype) * parts.max())
        return is_felt

    def importance(self, side: int, spreads: Small, others: Small) -> Small:
        """What a unit of each coordinate means to some operand, beside what all of them do.

        The coordinates vary by `spreads`, and those of the other side have the sizes `others`.
        """
        found = np.zeros(len(spreads))
        for x in (x.T for x in self.operands) if side else self.operands:
            slopes = abs(x.core) @ others[x.columns]
            if variation := (slopes * spreads[x.rows]).max():
                found[x.rows] = np.maximum(found[x.rows], slopes / variation)
        return found

    def roughness(self, rows: Box, columns: Box) -> Small:
        """For each block, a bound on what its entries can hide from samples."""
        assert self.bound is not None
        rough = self.bound(*(x.range(rows, columns) for x in self.operands)).rough
        shape = len(rows.centre), len(columns.centre)
        return np.broadcast_to(
            0 if rough is None else np.where(np.isnan(rough), np.inf, rough), shape
        )
