"""The NumPy adapter."""

from __future__ import annotations

import cmath
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import array_api_compat.numpy
import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse

from portabug.backend import Array, Backend, Band, DType, Rows, Small, Stack, Tiled, small
from portabug_numpy import _operators, _products, _threads
from portabug_numpy._memory import Pool, empty, leave_pool
from portabug_numpy._stack import BufferStack

# Up to this many entries, a dense product is done before SciPy has checked its arguments.
_TINY_MATRIX = 2**13
# From this many rows, shifted slices beat a sparse matrix.
_LONG_STENCIL = 8192
_PANEL_ENTRIES, _FEWEST_PANEL_ROWS = 2**15, 256


def _is_frozen(array: Any) -> bool:
    """Whether an array, and each that it is a view of, is read-only. Foreign memory is not."""
    while isinstance(array, np.ndarray):
        if array.flags.writeable:
            return False
        array = array.base
    return array is None or isinstance(array, bytes)


class _Stepping:
    """The context of a step: BLAS on one thread, and tall temporaries from a pool."""

    def __init__(self) -> None:
        self._limit, self._pool = _threads.BlasLimit(held=True), Pool()

    def __enter__(self) -> None:
        self._limit.__enter__()
        self._pool.__enter__()

    def __exit__(self, *details: object) -> None:
        self._pool.__exit__()
        self._limit.__exit__()


class NumPyBackend(Backend):
    """Arrays in host memory, with LAPACK, pocketfft and SuperLU from SciPy."""

    is_host = True
    tile_entries = 2**16
    short_entries = 2**13

    def __init__(self) -> None:
        super().__init__(array_api_compat.numpy, "cpu")

    @classmethod
    def for_array(cls, array: Array) -> Self:
        return cls()

    def dtype(self, array: Array) -> DType:
        dtype: DType = array.dtype
        return dtype

    def cast(self, array: Array, dtype: DType) -> Array:
        return array.astype(dtype, copy=False)

    def conj(self, array: Array) -> Array:
        if array.dtype.kind != "c":
            return array
        is_tall = array.ndim == 2 and array.flags.f_contiguous
        return np.conjugate(
            array, out=empty(len(array), array.shape[1], array.dtype) if is_tall else None
        )

    def empty(self, rows: int, columns: int, dtype: DType) -> Array:
        return empty(rows, columns, dtype)

    def asarray(self, array: Small) -> Array:
        return array

    def generate(
        self, rows: Callable[[int, int], Small], shape: tuple[int, int], dtype: DType
    ) -> Array:
        # Products round by the layout, so loaded factors need that of computed ones.
        return np.asfortranarray(rows(0, shape[0]), dtype)

    def snapshot(self, array: Array) -> Array:
        return array if _is_frozen(array) else array.copy(order="K")

    def read_only(self, array: Array) -> Array:
        view = array.view()
        view.flags.writeable = False
        return view

    def to_numpy(self, array: Array) -> Small:
        return np.asarray(array)

    def evaluate(
        self, smalls: Sequence[Array], talls: Sequence[Array] = ()
    ) -> tuple[list[Small], list[Array]]:
        return list(smalls), list(talls)

    def stepping(self) -> _Stepping:
        return _Stepping()

    def calling_user(self) -> _threads.BlasLimit:
        return _threads.BlasLimit(held=False)

    def after_exception(self) -> None:
        _threads.let_go()
        leave_pool()

    def stack(self, capacity: int) -> Stack:
        return BufferStack(self, capacity)

    def sweep(self, matrix: Tiled, right: Array, left: Array) -> tuple[Array, Array]:
        panels, _ = matrix.grid(self)
        shares = _threads.spread(
            lambda some: matrix.panel_products(self, some, right, left), panels
        )
        return (
            None
            if right is None
            else np.concatenate([X for forward, _ in shares for X in forward]),
            None if left is None else sum(backward for _, backward in shares),
        )

    def rowwise(
        self, function: Callable[..., Array], arrays: Sequence[Array], width: int, dtype: DType
    ) -> Array:
        """In panels whose temporaries stay in the cache."""
        n, height = len(arrays[0]), max(_FEWEST_PANEL_ROWS, _PANEL_ENTRIES // max(width, 1))
        if n <= 2 * height:
            return function(*arrays)
        result = empty(n, width, dtype)

        def multiply(rows: Sequence[int]) -> None:
            some = slice(rows[0], rows[-1] + 1)
            np.multiply(arrays[0][some], arrays[1][some], out=result[some])

        if function is operator.mul:  # It has no temporaries.
            _threads.spread(multiply, range(n))
            return result

        def fill(starts: Sequence[int]) -> None:
            for rows in (slice(start, start + height) for start in starts):
                result[rows] = function(*(X[rows] for X in arrays))

        _threads.spread(fill, range(0, n, height))
        return result

    def take_rows(self, array: Array, rows: Rows) -> Array:
        return array[rows]

    def gram(self, blocks: Sequence[Array], others: Sequence[Array]) -> Array:
        return _products.gram(blocks, others)

    def _fitted(self, blocks: Sequence[Array], coefficients: Small) -> Small:
        """The coefficients in `combined_dtype`."""
        for block in blocks:
            if block.dtype != coefficients.dtype:
                return coefficients.astype(self.combined_dtype(blocks, coefficients))
        return coefficients

    def combine(self, blocks: Sequence[Array], coefficients: Small) -> Array:
        return _products.combine(blocks, self._fitted(blocks, coefficients))

    def combine_with_gram(
        self, blocks: Sequence[Array], coefficients: Small
    ) -> tuple[Array, Array]:
        coefficients = self._fitted(blocks, coefficients)
        W = empty(len(blocks[0]), coefficients.shape[1], coefficients.dtype)
        return W, _products.sweep(tuple(blocks), coefficients, W, (W,))

    def matmul(self, A: Array, B: Array) -> Array:
        if A.ndim + B.ndim == 5:
            return _operators.stacked_product(A, B)
        if A.size < 2**20 or B.shape[1] > len(B):
            return A @ B
        return np.concatenate(
            _threads.spread(lambda rows: A[rows[0] : rows[-1] + 1] @ B, range(len(A)))
        )

    def qr(self, array: Array) -> tuple[Array, Small]:
        Q, R = scipy.linalg.qr(array, mode="economic", check_finite=False)
        return Q, R

    def svd(self, array: Array) -> tuple[Array, Small, Array]:
        return small.svd(array)

    def pivot_rows(self, array: Array) -> Small:
        # Partial pivoting picks the rows of DEIM, several times faster than a pivoted QR.
        _, swaps, _ = scipy.linalg.get_lapack_funcs("getrf", [array])(array)
        order = np.arange(len(array))
        for i, j in enumerate(swaps):
            order[[i, j]] = order[[j, i]]
        return np.sort(order[: len(swaps)])

    def fft(self, array: Array, inverse: bool = False) -> Array:
        return (scipy.fft.ifft if inverse else scipy.fft.fft)(array, axis=0)

    def multiplier(
        self, symbol: Small, grid: tuple[int, ...], axes: tuple[int, ...], real: bool
    ) -> Callable[[Array], Array]:
        lengths, shifted = [grid[axis] for axis in axes], [axis + 1 for axis in axes]
        half = symbol.take(range(lengths[-1] // 2 + 1), axis=axes[-1])

        def product(X: Small) -> Small:
            cubes = X.T.reshape(X.shape[1], *grid)  # A view, as tall arrays are column-major.
            if real and X.dtype.kind != "c":
                forward, backward, factors = scipy.fft.rfftn, scipy.fft.irfftn, half
            else:
                forward, backward, factors = scipy.fft.fftn, scipy.fft.ifftn, symbol
            spectra = forward(cubes, axes=shifted)
            spectra *= factors
            result: Small = backward(spectra, lengths, shifted, overwrite_x=True)
            return result.reshape(X.shape[::-1]).T

        return product

    def sparse(self, matrix: Any) -> Callable[[Array], Array]:
        if _operators.suits_kernel(matrix):
            return partial(_operators.sparse_product, _operators.with_narrow_indices(matrix))
        if matrix.shape[0] * matrix.shape[1] > _TINY_MATRIX:
            return partial(_operators.sparse_product, matrix)
        dense = matrix.toarray()

        def product(X: Small) -> Array:
            # The zeros of the dense form would spread an inf or NaN over its whole column.
            entries = X.ravel("K")
            return (dense if cmath.isfinite(np.vdot(entries, entries)) else matrix) @ X

        return product

    def stencil(self, band: Band) -> Callable[[Array], Array]:
        if band.n < _LONG_STENCIL:
            return super().stencil(band)
        edges = band.edge_rows(0, band.n)
        matrix = band.rows(edges)

        def product(X: Small) -> Small:
            result = _operators.band_interior(band, 0, X)
            result[edges] = _operators.sparse_product(matrix, X)
            return result

        return product

    def host_map(self, function: Callable[[Small], Small], rows: int, array: Array) -> Array:
        return function(array)

    def solver(self, matrix: Any) -> Callable[[Array], Array]:
        return super().solver(matrix) if scipy.sparse.issparse(matrix) else small.solver(matrix)
