"""Matrices that are only ever evaluated a tile at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from portabug._types import Array, DType, Rows

if TYPE_CHECKING:
    from portabug.backend._protocol import Backend


class Factors(NamedTuple):
    """The matrix `left @ right.T`."""

    left: Array
    right: Array


class Tiled(NamedTuple):
    """A matrix whose tiles are `kernel(*tiles of the sources)`.

    A source is a `Factors`, or a function from rows and columns to a tile.
    """

    kernel: Callable[..., Array]
    sources: Sequence[Factors | Callable[[Rows, Rows], Array]]
    shape: tuple[int, int]
    dtype: DType

    def tile(self, backend: Backend, rows: Rows, columns: Rows) -> Array:
        tiles = [
            backend.outer(
                backend.take_rows(source.left, rows), backend.take_rows(source.right, columns)
            )
            if isinstance(source, Factors)
            else source(rows, columns)
            for source in self.sources
        ]
        return backend.entrywise(self.kernel, tiles, self.dtype)


def tile_grid(shape: tuple[int, int], entries: int) -> tuple[list[slice], list[slice]]:
    """Row and column slices of tiles of about `entries` entries, as square as the shape allows."""
    n, m = shape
    width = min(m, max(math.isqrt(entries), entries // n))
    height = min(n, max(1, entries // width))
    return (
        [slice(i, min(i + height, n)) for i in range(0, n, height)],
        [slice(j, min(j + width, m)) for j in range(0, m, width)],
    )


def panel_products(
    backend: Backend, matrix: Tiled, panels: Sequence[slice], right: Array, left: Array
) -> tuple[list[Array], Array]:
    """For the given row panels of E: each one's part of E @ right, and their share of Eᵀ @ left."""
    _, strips = tile_grid(matrix.shape, backend.tile_entries)
    forward: list[Array] = []
    backward: list[Array] = [None] * len(strips)
    for rows in panels:
        total = None
        for j, columns in enumerate(strips):
            tile = matrix.tile(backend, rows, columns)
            if right is not None:
                product = backend.matmul(tile, backend.take_rows(right, columns))
                total = product if total is None else total + product
            if left is not None:
                product = backend.matmul(tile.T, backend.take_rows(left, rows))
                backward[j] = product if backward[j] is None else backward[j] + product
        forward.append(total)
    return forward, None if left is None else backend.xp.concat(backward, axis=0)
