"""Matrices that are only ever evaluated a tile at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from portabug._foundations.types import Array, DType, Rows
from portabug.backend._handling import ArrayHandling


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

    def tile(self, backend: ArrayHandling, rows: Rows, columns: Rows) -> Array:
        tiles = [
            backend.outer(
                backend.take_rows(source.left, rows), backend.take_rows(source.right, columns)
            )
            if isinstance(source, Factors)
            else source(rows, columns)
            for source in self.sources
        ]
        return backend.entrywise(self.kernel, tiles, self.dtype)

    def grid(self, backend: ArrayHandling) -> tuple[list[slice], list[slice]]:
        """The rows of each panel of tiles, and the columns of each strip."""
        return tile_grid(self.shape, backend.tile_entries)

    def panel_products(
        self, backend: ArrayHandling, panels: Sequence[slice], right: Array, left: Array
    ) -> tuple[list[Array], Array]:
        """Each row panel's part of self @ right, and their share of selfᵀ @ left."""
        _, strips = self.grid(backend)
        forward: list[Array] = []
        backward: list[Array] = [None] * len(strips)
        for rows in panels:
            total = None
            for j, columns in enumerate(strips):
                tile = self.tile(backend, rows, columns)
                if right is not None:
                    product = backend.matmul(tile, backend.take_rows(right, columns))
                    total = product if total is None else total + product
                if left is not None:
                    product = backend.matmul(tile.T, backend.take_rows(left, rows))
                    backward[j] = product if backward[j] is None else backward[j] + product
            forward.append(total)
        return forward, None if left is None else backend.xp.concat(backward, axis=0)


def tile_grid(shape: tuple[int, int], entries: int) -> tuple[list[slice], list[slice]]:
    """Row and column slices of tiles of about `entries` entries, as square as the shape allows."""
    n, m = shape
    width = min(m, max(math.isqrt(entries), entries // n))
    height = min(n, max(1, entries // width))
    return (
        [slice(i, min(i + height, n)) for i in range(0, n, height)],
        [slice(j, min(j + width, m)) for j in range(0, m, width)],
    )
