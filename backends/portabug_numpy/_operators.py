"""Sparse matrices, stencils and matrices along one axis of a grid, times tall arrays."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from portabug.backend import Band, Small
from portabug_numpy import _kernel
from portabug_numpy._memory import empty
from portabug_numpy._threads import spread, workers

_STENCIL_ROWS = 16384
# Up to this height, SciPy's copy of X into row-major order costs less than a call for each column.
_COPIED_ROWS = 4096
_SMALLEST_STACKED = 256  # With fewer entries in each product, the kernel would mostly pad them.


def suits_kernel(matrix: Any) -> bool:
    return _kernel.variant is not None and matrix.format == "csr" and matrix.dtype.kind == "f"


def with_narrow_indices(matrix: Any) -> Any:
    """The kernel reads 32-bit indices, and SciPy keeps the 64-bit ones that NumPy gives it.

    The values are copied with them. Shared values would move if either matrix were sorted.
    """
    if matrix.indices.itemsize == 4 or max(matrix.nnz, *matrix.shape) >= 2**31:
        return matrix
    indices, starts = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return scipy.sparse.csr_array((matrix.data.copy(), indices, starts), matrix.shape)


def _compiled_product(matrix: Any, X: Small) -> Small | None:
    rows, columns = matrix.shape
    if not suits_kernel(matrix) or X.ndim != 2 or len(X) != columns:
        return None
    result, parts = empty(rows, X.shape[1], X.dtype), (matrix.indptr, matrix.indices, matrix.data)
    return result if _kernel.compiled.sparse_product(*parts, X, result, workers()) else None


def sparse_product(matrix: Any, X: Small) -> Small:
    """matrix @ X, in column-major order if X is tall and has that order."""
    if (product := _compiled_product(matrix, X)) is not None:
        return product
    if len(X) <= _COPIED_ROWS or not X.flags.f_contiguous:
        by_rows: Small = matrix @ X
        return by_rows
    result = empty(matrix.shape[0], X.shape[1], np.result_type(matrix.dtype, X))

    def fill(columns: Sequence[int]) -> None:
        for j in columns:
            result[:, j] = matrix @ X[:, j]

    spread(fill, range(X.shape[1]), uses_blas=False)
    return result


def stacked_product(A: Small, B: Small) -> Small:
    """A @ B, where one is a matrix and the other a stack of them."""
    count = len(A if A.ndim > 2 else B)
    shape, dtype = (count, A.shape[-2], B.shape[-1]), np.result_type(A, B)
    out = empty(shape[1] * shape[2], count, dtype).T.reshape(shape)
    if _kernel.variant is not None and shape[1] * shape[2] >= _SMALLEST_STACKED:
        left, right = (X if X.ndim > 2 else np.broadcast_to(X, (count, *X.shape)) for X in (A, B))
        if _kernel.compiled.stacked_product(left, right, out, _kernel.variant, workers()):
            return out
    np.matmul(A, B, out=out)
    return out


def band_interior(band: Band, start: int, X: Small) -> Small:
    """The rows of a stencil's product that X, placed at row `start`, determines. Others are 0."""
    first, last = (row - start for row in band.interior(start, start + len(X)))
    result = empty(len(X), X.shape[1], np.result_type(band.weights, X))
    result[:first], result[last:] = 0, 0

    def fill(columns: Sequence[int]) -> None:
        scratch = np.empty(_STENCIL_ROWS, result.dtype)
        for j, row in itertools.product(columns, range(first, last, _STENCIL_ROWS)):
            target = result[row : min(row + _STENCIL_ROWS, last), j]
            for k, (weight, offset) in enumerate(zip(band.weights, band.offsets, strict=True)):
                source = X[row + offset : row + offset + len(target), j]
                if k == 0:
                    np.multiply(weight, source, out=target)
                else:
                    target += np.multiply(weight, source, out=scratch[: len(target)])

    spread(fill, range(X.shape[1]), uses_blas=False)
    return result
