"""Operators on row chunks. For sparse ones, only the rows that cross a chunk's edge travel."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np

from portabug.backend import Array, Backend, Band, DType, Small, host
from portabug_dask._graphs import (
    Chunks,
    Key,
    Layer,
    aligned,
    bounds,
    by_columns,
    new_name,
    quietly,
    rechunked,
)
from portabug_numpy import band_interior, sparse_product


class Block(NamedTuple):
    """The non-empty rows of one chunk of a sparse matrix, and where they belong."""

    rows: Small
    matrix: Any


def _blocks(matrix: Any, rows: Small, columns: Chunks) -> dict[int, Block]:
    """Cut CSR rows where the chunks of the operand end."""
    edges = np.cumsum((0, *columns))
    blocks = {}
    for j in np.unique(np.searchsorted(edges, matrix.indices, side="right") - 1):
        piece = matrix[:, edges[j] : edges[j + 1]]
        used = np.flatnonzero(np.diff(piece.indptr))
        blocks[int(j)] = Block(rows[used], piece[used])
    return blocks


def _contribution(block: Block, X: Small) -> tuple[Small, Small]:
    return block.rows, sparse_product(block.matrix, X)


def _scattered(result: Small, contributions: Sequence[tuple[Small, Small]]) -> Small:
    for rows, values in contributions:
        result[slice(None) if len(rows) == len(result) else rows] += values
    return result


def _sparse_chunk(shape: tuple[int, int], dtype: DType, *contributions: Any) -> Small:
    return _scattered(np.zeros(shape, dtype, order="F"), contributions)


def _stencil_chunk(band: Band, start: int, own: Block | None, X: Small, *halos: Any) -> Small:
    edges = halos if own is None else (*halos, _contribution(own, X))
    return _scattered(band_interior(band, start, X), edges)


class SparseProduct:
    """X ↦ matrix @ X. The matrix is cut and sent once for each chunking of X."""

    def __init__(self, matrix: Any, default_chunks: Callable[[int], Chunks]) -> None:
        self._matrix, self._default_chunks = matrix, default_chunks
        self._layouts: dict[Chunks, tuple[Chunks, list[dict[int, Any]]]] = {}

    def _layout(self, columns: Chunks) -> tuple[Chunks, list[dict[int, Any]]]:
        if columns not in self._layouts:
            n, m = self._matrix.shape
            rows = columns if n == m else self._default_chunks(n)
            cut = [_blocks(self._matrix[a:b], np.arange(b - a), columns) for a, b in bounds(rows)]
            flat = [dask.delayed(_Opaque(B), traverse=False) for row in cut for B in row.values()]
            sent = iter(dask.persist(*flat))
            self._layouts[columns] = rows, [{j: next(sent) for j in row} for row in cut]
        return self._layouts[columns]

    def __call__(self, X: Array) -> Array:
        (X,) = aligned([X])
        rows, grid = self._layout(X.chunks[0])
        dtype, width = np.result_type(self._matrix.dtype, X.dtype), X.shape[1]
        layer = Layer("sparse", [X, *(block for row in grid for block in row.values())])
        keys: list[Key] = []
        for height, row in zip(rows, grid, strict=True):
            parts = [
                layer.task(_Opaque.times, block.key, (X.name, j, 0)) for j, block in row.items()
            ]
            keys.append(layer.task(partial(_sparse_chunk, (height, width), dtype), *parts))
        return layer.array(keys, rows, width, dtype)


class _Opaque:
    """A block that Dask will not take for a task, as it might a tuple."""

    def __init__(self, block: Block) -> None:
        self._block = block

    def times(self, X: Small) -> tuple[Small, Small]:
        return _contribution(self._block, X)


class StencilProduct:
    """X ↦ band @ X. A halo may reach over any number of chunks."""

    def __init__(self, band: Band) -> None:
        self._band = band
        self._halos: dict[Chunks, list[dict[int, Block]]] = {}

    def _edges(self, chunks: Chunks) -> list[dict[int, Block]]:
        if chunks not in self._halos:
            edges = [(start, self._band.edge_rows(start, stop)) for start, stop in bounds(chunks)]
            self._halos[chunks] = [
                _blocks(self._band.rows(rows), rows - start, chunks) for start, rows in edges
            ]
        return self._halos[chunks]

    def __call__(self, X: Array) -> Array:
        (X,) = aligned([X])
        chunks, layer, keys = X.chunks[0], Layer("stencil", [X]), []
        for i, (blocks, (start, _)) in enumerate(
            zip(self._edges(chunks), bounds(chunks), strict=True)
        ):
            halos = [
                layer.task(partial(_contribution, block), (X.name, j, 0))
                for j, block in blocks.items()
                if j != i
            ]
            own = partial(_stencil_chunk, self._band, start, blocks.get(i))
            keys.append(layer.task(own, (X.name, i, 0), *halos))
        return layer.array(keys, chunks, X.shape[1], np.result_type(self._band.weights, X.dtype))


class _HostMap:
    """A map that is built on the worker that first uses it, since solvers cannot be pickled."""

    def __init__(self, prepare: Callable[[Backend], Callable[[Array], Array]]) -> None:
        self._prepare = prepare

    @cached_property
    def action(self) -> Callable[[Array], Array]:
        return self._prepare(host())

    def __reduce__(self) -> tuple[Any, ...]:
        return _HostMap, (self._prepare,)


def _column_chunk(dtype: DType, X: Small, local: _HostMap) -> Small:
    return np.asarray(quietly(local.action, X), dtype)


class ColumnProduct:
    """A NumPy map of whole columns, which are brought together a few at a time. It is sent once."""

    def __init__(
        self, prepare: Callable[[Backend], Callable[[Array], Array]], rows: Chunks, dtype: DType
    ) -> None:
        (self._map,) = dask.persist(dask.delayed(_HostMap(prepare), traverse=False))
        self._rows, self._dtype = rows, dtype

    def __call__(self, X: Array) -> Array:
        columns, n = by_columns(X), sum(self._rows)
        dtype = np.promote_types(X.dtype, np.complex64) if self._dtype.kind == "c" else X.dtype
        result = da.map_blocks(
            partial(_column_chunk, dtype),
            columns,
            self._map,
            name=new_name("columns"),
            chunks=((n,), columns.chunks[1]),
            meta=np.empty((0, 0), dtype),
        )
        return rechunked(result, X.chunks[0] if n == X.shape[0] else self._rows)
