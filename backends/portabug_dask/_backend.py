"""The Dask adapter."""

from __future__ import annotations

import contextlib
import operator
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from operator import methodcaller
from typing import Any, Self

import array_api_compat.dask.array
import dask.array as da
import numpy as np
import scipy.sparse

from portabug.backend import (
    Array,
    Backend,
    Band,
    DType,
    Factors,
    Rows,
    Small,
    Tiled,
    bucket_sums,
    host,
    small,
)
from portabug_dask import _anchors, _constants, _kept, _scheduler, _trips
from portabug_dask._graphs import (
    Chunks,
    Key,
    Layer,
    Recipe,
    aligned,
    bounds,
    by_columns,
    chunk_keys,
    composed,
    quietly,
    rechunked,
    recipe_of,
)
from portabug_dask._operators import ColumnProduct, SparseProduct, sparse_layout, stencil_layout
from portabug_dask._partitioned import PartitionedSolve
from portabug_dask._sums import summed
from portabug_dask._writable import Writable

# A task on fewer rows is mostly overhead; one on more strains a small worker's memory.
_FEWEST_ROWS = 2**15
_MOST_ROWS = 2**18
# For a new chunking, all operators are cut and sent again. It must have this many times the chunks.
_REGROWTH = 1.5


def _gram(count: int, start: int, *blocks: Array) -> Small:
    product: Small = host().gram(blocks[:count], blocks[count:])
    return product.astype(np.promote_types(product.dtype, float))


def _combine(coefficients: Small, *blocks: Array) -> Array:
    return host().combine(blocks, coefficients)


def _written(target: Any, start: int, block: Small) -> Small:
    target[start : start + len(block)] = block
    return np.zeros((1, 1))


def _host_qr(array: Array) -> tuple[Small, Small]:
    Q, R = host().qr(array)
    return host().to_numpy(Q), R


def _local_qr(block: Small) -> tuple[Small, Small]:
    Q, R = _host_qr(block)
    return small.padded(Q, len(Q), block.shape[1]), R


def _summaries(
    function: Callable[[int, Array], Array],
    array: Array,
    height: Callable[[int], int],
    width: int,
    dtype: DType,
) -> Array:
    """`function(first row, chunk)` for each chunk. `height` takes a chunk's to its result's."""
    rows, layer = array.chunks[0], Layer("summaries", [array])
    keys = [
        layer.task(partial(function, start), (array.name, i, 0))
        for i, (start, _) in enumerate(bounds(rows))
    ]
    return layer.array(keys, tuple(map(height, rows)), width, dtype)


def _local_pivots(start: int, block: Small) -> Small:
    """Candidate rows, each followed by its index, in double precision."""
    rows = host().pivot_rows(block)
    return np.column_stack([block[rows].astype(np.promote_types(block.dtype, float)), rows + start])


def _local_top(count: int, start: int, block: Small) -> Small:
    """The largest entries of each column, and to their right their rows."""
    rows = np.argsort(-block, axis=0, kind="stable")[:count]
    return np.hstack([np.take_along_axis(block, rows, axis=0), rows + start], dtype=float)


def _local_sweep(kernel: Any, dtype: DType, wanted: tuple[bool, bool], *blocks: Small) -> Any:
    remaining = iter(blocks)
    right, left = (next(remaining) if given else None for given in wanted)
    sources = [Factors(A, next(remaining)) for A in remaining]
    shape = len(sources[0].left), len(sources[0].right)
    return host().sweep(Tiled(kernel, sources, shape, dtype), right, left)


class DaskBackend(Backend):
    """Tall arrays in row chunks, with the small algebra on the client.

    Dask arrays keep their row chunks. NumPy data are cut into chunks of `chunk_rows` rows, by
    default about one for each thread of the scheduler, also as a cluster grows.
    """

    lazy = sketches = True
    tile_entries = 2**22

    def __init__(self, chunk_rows: int | None = None) -> None:
        super().__init__(array_api_compat.dask.array, "cpu")
        if isinstance(chunk_rows, bool) or not isinstance(chunk_rows, int | np.integer | None):
            raise TypeError(f"chunk_rows must be an integer, got {chunk_rows!r}")
        if chunk_rows is not None and chunk_rows < 1:
            raise ValueError(f"chunk_rows must be at least 1, got {chunk_rows}")
        self._chunk_rows = None if chunk_rows is None else int(chunk_rows)
        # The chunkings that it has chosen itself.
        self._chosen: set[Chunks] = set()

    @classmethod
    def for_array(cls, array: Array) -> Self:
        if not isinstance(chunk := da.utils.meta_from_array(array), np.ndarray | np.generic):
            raise TypeError(
                f"a Dask array must have NumPy chunks, not those of {type(chunk).__module__}: "
                "convert them with its map_blocks, or for one GPU pass the CuPy array itself"
            )
        if isinstance(chunk, np.ma.MaskedArray):
            raise TypeError("a Dask array has masked chunks: use dask.array.ma.filled")
        return cls()

    def admit(self, array: Array) -> Array:
        if np.isnan(array.shape).any():
            array = array.copy().compute_chunk_sizes()
        if array.ndim and array.size == max(array.shape) and _kept.is_users(array):
            return _constants.constant(lambda: array.name, array.copy)
        return array

    def _identity(self) -> Hashable:
        return self.name, _scheduler.place()

    def _chunks(self, n: int) -> Chunks:
        rows = self._chunk_rows
        if rows is None:
            threads = 1 if n < 2 * _FEWEST_ROWS else min(_scheduler.threads(), n // _FEWEST_ROWS)
            rows = -(-n // (threads * -(-n // (threads * _MOST_ROWS)))) if n else 1
        chunks = (rows,) * (n // rows) + (n % rows,) * bool(n % rows or not n)
        self._chosen.add(chunks)
        return chunks

    def _regrown(self, X: Array) -> Array:
        """X in more chunks, if its own were chosen for a much smaller cluster."""
        if X.chunks[0] not in self._chosen:
            return X
        chunks = self._chunks(len(X))
        return rechunked(X, chunks) if len(chunks) >= _REGROWTH * X.numblocks[0] else X

    def failures(self) -> tuple[type[BaseException], ...]:
        return _scheduler.lost_work()

    def asarray(self, array: Small) -> Array:
        def chunked() -> Array:
            chunks = (self._chunks(len(array)), *array.shape[1:]) if array.ndim else ()
            return da.from_array(array, chunks=chunks, name=_kept.new_name("data"))

        if _scheduler.client() is None:
            return chunked()
        return _constants.constant(lambda: (self._chunk_rows, _constants.content(array)), chunked)

    def small(self, array: Small) -> Array:
        return array

    def as_tall(self, array: Array, like: Array = None) -> Array:
        return aligned([array if like is None else like, array])[1]

    def snapshot(self, array: Array) -> Array:
        return _kept.copied(array)

    def writable(self, array: Array) -> Array:
        return Writable(array.dask, array.name, array.chunks, array.dtype)

    def read_only(self, array: Array) -> Array:
        return _kept.copied(array)

    def cast(self, array: Array, dtype: DType) -> Array:
        return array if array.dtype == dtype else array.astype(dtype)

    def to_numpy(self, array: Array) -> Small:
        return self.evaluate([array])[0][0]

    def evaluate(
        self, smalls: Sequence[Array], talls: Sequence[Array] = ()
    ) -> tuple[list[Small], list[Array]]:
        return _trips.evaluate(smalls, talls)

    def defer(self, talls: Sequence[Array]) -> list[Array]:
        return list(map(_kept.defer, talls))

    def settle(self, talls: Sequence[Array], detach: bool) -> list[Array]:
        if _scheduler.client() is not None:
            regrown = list(map(self._regrown, talls))
            talls, detach = regrown, detach or any(map(operator.is_not, regrown, talls))
        return _anchors.settled(self.evaluate([], talls)[1], detach)

    def stepping(self) -> contextlib.AbstractContextManager[Any]:
        return _constants.Stepping()

    def after_exception(self) -> None:
        _constants.leave_steps()
        host().after_exception()

    def generate(
        self, rows: Callable[[int, int], Small], shape: tuple[int, int], dtype: DType
    ) -> Array:
        def chunk(start: int, stop: int) -> Small:
            return np.asfortranarray(rows(start, stop), dtype)

        chunks, layer = self._chunks(shape[0]), Layer("generate", [])
        keys = [layer.task(partial(chunk, start, stop)) for start, stop in bounds(chunks)]
        return layer.array(keys, chunks, shape[1], dtype)

    def store(self, array: Array, target: Any) -> None:
        # Whole Zarr chunks for each task, so that no two write to one file.
        height = target.chunks[0] * max(1, max(array.chunks[0]) // target.chunks[0])
        array = array.rechunk((height, -1), method="tasks")
        layer = Layer("store", [array])
        keys = [
            layer.task(partial(_written, target, start), (array.name, i, 0))
            for i, (start, _) in enumerate(bounds(array.chunks[0]))
        ]
        self.evaluate([], [layer.carrier(keys)])

    def rowwise(
        self, function: Callable[..., Array], arrays: Sequence[Array], width: int, dtype: DType
    ) -> Array:
        return Recipe(function, aligned(arrays)).array(width, dtype)

    def by_chunks(
        self,
        function: Callable[[int, Array], Array],
        array: Array,
        shape: tuple[int, int],
        dtype: DType,
    ) -> Array:
        return _summaries(function, self.as_tall(array), lambda _: shape[0], shape[1], dtype)

    def take_rows(self, array: Array, rows: Rows) -> Array:
        return array[rows]

    def join(self, blocks: Sequence[Array]) -> Array:
        if len(blocks) == 1:
            return self.as_tall(blocks[0])
        width, dtype = sum(X.shape[1] for X in blocks), np.result_type(*(X.dtype for X in blocks))
        return self.rowwise(lambda *parts: np.concatenate(parts, axis=1), blocks, width, dtype)

    def gram(self, blocks: Sequence[Array], others: Sequence[Array]) -> Array:
        arrays = aligned([*blocks, *others])
        height, width = (sum(X.shape[1] for X in side) for side in (blocks, others))
        dtype = np.result_type(float, *(X.dtype for X in arrays))
        return summed(partial(_gram, len(blocks)), arrays, (height, width), dtype)

    def sketch(self, array: Array, rows: int) -> Array:
        shape, dtype = (rows, array.shape[1]), np.promote_types(array.dtype, float)
        return summed(partial(bucket_sums, rows), aligned([array]), shape, dtype)

    def combine(self, blocks: Sequence[Array], coefficients: Small) -> Array:
        dtype = self.combined_dtype(blocks, coefficients)
        function, width = partial(_combine, coefficients), coefficients.shape[1]
        if len(blocks) == 1 and not _kept.is_kept(blocks[0], _scheduler.place()):
            return composed(function, [recipe_of(*aligned(blocks))]).array(width, dtype)
        return self.rowwise(function, blocks, width, dtype)

    def qr(self, array: Array) -> tuple[Array, Small]:
        """A QR of each chunk, and one of their triangles on the client."""
        array = self.as_tall(array)
        rows, k, dtype = array.chunks[0], array.shape[1], array.dtype
        heights = tuple(min(height, k) for height in rows)
        pairs = self.rowwise(_local_qr, [array], k, dtype)
        local, triangles = (
            self._picked(pairs, i, chunks, k) for i, chunks in enumerate([rows, heights])
        )
        (stacked,), (local,) = self.evaluate([triangles], [local])
        Q, R = _host_qr(stacked)
        layer = Layer("qr", [local])
        keys = [
            layer.task(partial(_combine, small.padded(Q[start:stop], k)), (local.name, i, 0))
            for i, (start, stop) in enumerate(bounds(heights))
        ]
        return self.evaluate([], [layer.array(keys, rows, len(R), dtype)])[1][0], R

    @staticmethod
    def _picked(pairs: Array, index: int, rows: Chunks, width: int) -> Array:
        layer = Layer("pick", [pairs])
        keys = [
            layer.task(operator.itemgetter(index), (pairs.name, i, 0)) for i in range(len(rows))
        ]
        return layer.array(keys, rows, width, pairs.dtype)

    def svd(self, array: Array) -> tuple[Array, Small, Array]:
        if array.shape[0] < array.shape[1]:
            W, sigma, U = self.svd(array.T)
            return U, sigma, W
        Q, R = self.qr(array)
        left, sigma, right = small.svd(R)
        return self.combine([Q], left), sigma, self.asarray(right)

    def pivot_rows(self, array: Array) -> Small:
        """A tournament: each chunk names its best rows, and the client chooses among them."""
        array, k, dtype = self.as_tall(array), array.shape[1], np.promote_types(array.dtype, float)
        (best,), _ = self.evaluate(
            [_summaries(_local_pivots, array, partial(min, k), k + 1, dtype)]
        )
        chosen: Small = best[host().pivot_rows(best[:, :k]), k].real.astype(np.intp)
        return chosen

    def top_rows(self, array: Array, count: int) -> Small:
        """The same tournament."""
        array, k, local = self.as_tall(array), array.shape[1], partial(_local_top, count)
        candidates = _summaries(local, array, partial(min, count), 2 * k, np.dtype(float))
        (best,), _ = self.evaluate([candidates])
        winners = np.argsort(-best[:, :k], axis=0, kind="stable")[:count]
        return np.unique(np.take_along_axis(best[:, k:], winners, axis=0)).astype(np.intp)

    def fft(self, array: Array, inverse: bool = False) -> Array:
        dtype = np.promote_types(array.dtype, np.complex64)
        transform = partial(host().fft, inverse=inverse)
        return rechunked(self.entrywise(transform, [by_columns(array)], dtype), array.chunks[0])

    def whole_columns(
        self, prepare: Callable[[Backend], Callable[[Array], Array]], rows: int, dtype: DType
    ) -> Callable[[Array], Array]:
        return ColumnProduct(prepare, self._chunks(rows), dtype)

    def sparse(self, matrix: Any) -> Callable[[Array], Array]:
        return SparseProduct(partial(sparse_layout, matrix, self._chunks), matrix.dtype)

    def banded(self, bands: Small) -> Callable[[Small, Array], Array]:
        return PartitionedSolve(bands)

    def solver(self, matrix: Any) -> Callable[[Array], Array]:
        if not scipy.sparse.issparse(matrix):
            return super().solver(matrix)
        return self.whole_columns(methodcaller("solver", matrix), matrix.shape[0], matrix.dtype)

    def stencil(self, band: Band) -> Callable[[Array], Array]:
        return SparseProduct(partial(stencil_layout, band), band.weights.dtype)

    def matmul(self, A: Array, B: Array) -> Array:
        if 0 in (*A.shape, *B.shape):
            return da.zeros((A.shape[0], B.shape[1]), dtype=np.result_type(A.dtype, B.dtype))
        # With one chunking of the shared axis, Dask has nothing to unify and fragment.
        A = A.rechunk({1: B.chunks[0]}, method="tasks")
        return da.matmul(A, B)

    def outer(self, left: Array, right: Array) -> Array:
        width = max(1, 4 * self.tile_entries // max(1, *left.chunks[0]))
        if max(right.chunks[0]) > width:
            right = right.rechunk((width, -1), method="tasks")
        dtype = np.result_type(left.dtype, right.dtype)
        return da.blockwise(
            np.inner, "ij", left, "ik", right, "jk", concatenate=True, meta=np.empty((0, 0), dtype)
        )

    def entrywise(
        self, kernel: Callable[..., Array], tiles: Sequence[Array], dtype: DType
    ) -> Array:
        def tile(*blocks: Small) -> Small:
            return np.asarray(quietly(kernel, *blocks), dtype)

        tiles = [X.rechunk(tiles[0].chunks, method="tasks") for X in tiles]
        name = _kept.new_name("entrywise")
        return da.map_blocks(tile, *tiles, name=name, meta=np.empty((0, 0), dtype))

    def sweep(self, matrix: Tiled, right: Array, left: Array) -> tuple[Array, Array]:
        """A task for each pair of chunks, which goes through its own tiles."""
        factors = [source for source in matrix.sources if isinstance(source, Factors)]
        if len(factors) < len(matrix.sources):
            return super().sweep(matrix, right, left)
        wanted = right is not None, left is not None
        lefts = aligned([A for A, _ in factors] + [left] * wanted[1])
        rights = aligned([B for _, B in factors] + [right] * wanted[0])
        rows, columns = lefts[0].chunks[0], rights[0].chunks[0]
        layer = Layer("sweep", [*lefts, *rights])
        local, tasks = partial(_local_sweep, matrix.kernel, matrix.dtype, wanted), []
        for i in range(len(rows)):
            for j in range(len(columns)):
                A, B = chunk_keys(lefts, i), chunk_keys(rights, j)
                operands = B[len(factors) :] + A[len(factors) :]
                sources = [key for pair in zip(A, B[: len(factors)], strict=False) for key in pair]
                tasks.append(layer.task(local, *operands, *sources))
        # Only a carrier of the tasks, whose results are pairs.
        pairs = layer.array(tasks, (1,) * len(tasks), 1, matrix.dtype)
        grid = np.arange(len(tasks)).reshape(len(rows), len(columns))
        return self._summed(pairs, 0, grid, rows, right), self._summed(
            pairs, 1, grid.T, columns, left
        )

    @staticmethod
    def _summed(pairs: Array, index: int, grid: Small, rows: Chunks, operand: Array) -> Array:
        if operand is None:
            return None
        layer, pick = Layer("sum", [pairs]), operator.itemgetter(index)
        keys: list[Key] = [
            layer.total([layer.task(pick, (pairs.name, int(k), 0)) for k in line]) for line in grid
        ]
        return layer.array(keys, rows, operand.shape[1], np.result_type(pairs.dtype, operand.dtype))
