"""Operators on row chunks. For sparse ones, only the rows that cross a chunk's edge travel."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from portabug.backend import Array, Backend, Band, DType, Small, host
from portabug_dask import _kept, _scheduler
from portabug_dask._graphs import (
    Chunks,
    Key,
    Layer,
    aligned,
    as_it_is,
    bounds,
    by_columns,
    chunk_keys,
    rechunked,
    recipe_of,
    sent,
)
from portabug_numpy import band_interior, sparse_product

# A halo is thin if it reads at most this share of a chunk.
_THIN = 1 / 8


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


class _Halo:
    """What one chunk of the operand adds to some other chunks of the product."""

    def __init__(self, blocks: dict[int, Block]) -> None:
        self.read = np.unique(np.concatenate([block.matrix.indices for block in blocks.values()]))
        self._blocks = {i: Block(rows, A[:, self.read]) for i, (rows, A) in blocks.items()}

    def contributions(self, make: Callable[..., Small], chunks: Sequence[Small]) -> dict[int, Any]:
        X = make(*(chunk[self.read] for chunk in chunks))
        return {i: (rows, sparse_product(A, X)) for i, (rows, A) in self._blocks.items()}


class _Interior:
    """What a chunk of the operand adds to its own chunk of the product."""

    def __init__(self, block: Block | None, band: Band | None, start: int) -> None:
        self._block, self._band, self._start = block, band, start

    def product(self, X: Small, dtype: DType) -> Small:
        if self._band is not None:
            result = band_interior(self._band, self._start, X)
        elif self._block is not None and len(self._block.rows) == len(X):
            return np.asarray(sparse_product(self._block.matrix, X), dtype)
        else:
            result = np.zeros(X.shape, dtype, order="F")
        if self._block is not None:
            result[self._block.rows] += sparse_product(self._block.matrix, X)
        return result


def _halo_task(make: Callable[..., Small], halo: _Halo, *chunks: Small) -> dict[int, Any]:
    return halo.contributions(make, chunks)


def _with_halos(result: Small, i: int, halos: Sequence[dict[int, Any]]) -> Small:
    for rows, values in (halo[i] for halo in halos):
        result[slice(None) if len(rows) == len(result) else rows] += values
    return result


def _square_task(
    i: int, dtype: DType, make: Callable[..., Small], count: int, own: _Interior, *inputs: Any
) -> Small:
    return _with_halos(own.product(make(*inputs[:count]), dtype), i, inputs[count:])


def _oblong_task(i: int, shape: tuple[int, int], dtype: DType, *halos: Any) -> Small:
    return _with_halos(np.zeros(shape, dtype, order="F"), i, halos)


class _Layout:
    """A sparse matrix, cut for one chunking of the operand and sent to the workers."""

    def __init__(
        self, cut: list[dict[int, Block]], rows: Chunks, columns: Chunks, band: Band | None = None
    ) -> None:
        self._rows, self._is_square = rows, rows == columns
        pieces: list[Any] = []
        if self._is_square:
            pieces += [
                _Interior(cut[i].pop(i, None), band, a) for i, (a, _) in enumerate(bounds(rows))
            ]
        outgoing: dict[int, dict[int, Block]] = {}
        for i, row in enumerate(cut):
            for j, block in row.items():
                outgoing.setdefault(j, {})[i] = block
        # For each halo: the chunk that it reads, those that it adds to, and its piece.
        self._halos: list[tuple[int, list[int], int]] = []
        self._is_thin = True
        for j, blocks in outgoing.items():
            # All who get a halo get the whole of it, so a thick one is split.
            is_thin = sum(block.matrix.nnz for block in blocks.values()) <= _THIN * columns[j]
            self._is_thin &= is_thin
            for group in [blocks] if is_thin else [{i: block} for i, block in blocks.items()]:
                self._halos.append((j, list(group), len(pieces)))
                pieces.append(_Halo(group))
        self._pieces = sent(pieces or [None])

    def product(self, X: Array, dtype: DType) -> Array:
        # The first product makes the chunks of X for itself. For a second, X is worth its tasks.
        make, sources = recipe_of(X) if self._is_thin else as_it_is(X)
        X.portabug_recipe = None
        pieces, width = self._pieces.name, X.shape[1]
        layer = Layer("product", [self._pieces, *sources])
        incoming: list[list[Key]] = [[] for _ in self._rows]
        for j, targets, piece in self._halos:
            key = layer.task(partial(_halo_task, make), (pieces, piece, 0), *chunk_keys(sources, j))
            for i in targets:
                incoming[i].append(key)
        keys = []
        for i, (height, halos) in enumerate(zip(self._rows, incoming, strict=True)):
            if self._is_square:
                task = partial(_square_task, i, dtype, make, len(sources))
                keys.append(layer.task(task, (pieces, i, 0), *chunk_keys(sources, i), *halos))
            else:
                keys.append(layer.task(partial(_oblong_task, i, (height, width), dtype), *halos))
        return layer.array(keys, self._rows, width, dtype)


def sparse_layout(matrix: Any, default_chunks: Callable[[int], Chunks], columns: Chunks) -> _Layout:
    n, m = matrix.shape
    rows = columns if n == m else default_chunks(n)
    cut = [_blocks(matrix[a:b], np.arange(b - a), columns) for a, b in bounds(rows)]
    return _Layout(cut, rows, columns)


def stencil_layout(band: Band, chunks: Chunks) -> _Layout:
    """A halo may reach over any number of chunks."""
    edges = [(start, band.edge_rows(start, stop)) for start, stop in bounds(chunks)]
    cut = [_blocks(band.rows(rows), rows - start, chunks) for start, rows in edges]
    return _Layout(cut, chunks, chunks, band)


class SparseProduct:
    """X ↦ A @ X. The matrix is cut and sent once for each chunking of X."""

    def __init__(self, layout: Callable[[Chunks], _Layout], dtype: DType) -> None:
        self._layout, self._dtype = layout, dtype
        self._layouts: dict[Chunks, _Layout] = {}

    def __call__(self, X: Array) -> Array:
        (X,) = aligned([X])
        if (chunks := X.chunks[0]) not in self._layouts:
            self._layouts[chunks] = self._layout(chunks)
        return self._layouts[chunks].product(X, np.result_type(self._dtype, X.dtype))


class _HostMap:
    """A map that is built on the worker that first uses it, since solvers cannot be pickled."""

    def __init__(self, prepare: Callable[[Backend], Callable[[Array], Array]]) -> None:
        self._prepare = prepare

    @cached_property
    def action(self) -> Callable[[Array], Array]:
        return self._prepare(host())

    def __reduce__(self) -> tuple[Any, ...]:
        return _HostMap, (self._prepare,)


def _column_task(dtype: DType, X: Small, local: _HostMap) -> Small:
    return np.asarray(local.action(X), dtype)


class ColumnProduct:
    """A NumPy map of whole columns, which are brought together a few at a time. It is sent once."""

    def __init__(
        self, prepare: Callable[[Backend], Callable[[Array], Array]], rows: Chunks, dtype: DType
    ) -> None:
        local = _HostMap(prepare)
        if _scheduler.client() is None:
            # Factors are freed soonest if the thread that will drop them has made them.
            local.action = prepare(host())
        self._map, self._rows, self._dtype = sent([local]), rows, dtype

    def __call__(self, X: Array) -> Array:
        columns, n = by_columns(X), sum(self._rows)
        dtype = np.promote_types(X.dtype, np.complex64) if self._dtype.kind == "c" else X.dtype
        layer = Layer("columns", [columns, self._map])
        keys = [
            layer.task(partial(_column_task, dtype), key, (self._map.name, 0, 0))
            for key in _kept.keys_of(columns)
        ]
        result = layer.grid(keys, ((n,), columns.chunks[1]), dtype)
        return rechunked(result, X.chunks[0] if n == X.shape[0] else self._rows)
