"""Products of tall blocks, a cache-sized slab of rows at a time."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from portabug.backend import Band, Small
from portabug_numpy._memory import empty
from portabug_numpy._threads import spread

R = TypeVar("R")

_SLAB_ROWS = 4096
_STRIP_ROWS = 512
_STENCIL_ROWS = 16384
# Below this, calls cost more than copies: blocks are joined and multiplied at once.
_JOINED_ROWS = 512
# A product with fewer entries is done before another thread has woken up.
_THREADED_ENTRIES = 2**17


def _joined(blocks: Sequence[Small]) -> Small:
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=1)


def _by_slabs(function: Callable[[Sequence[slice]], R], blocks: Sequence[Small]) -> list[R]:
    n = len(blocks[0])
    height = _SLAB_ROWS if n > _SLAB_ROWS else -(-n // 2) if n > _SLAB_ROWS // 2 else n
    slabs = [slice(start, start + height) for start in range(0, n, height)]
    if sum(X.size for X in blocks) < _THREADED_ENTRIES:
        return [function(slabs)]
    return spread(function, slabs)


def _adjoint_times(blocks: Sequence[Small], other: Small) -> Small:
    # Conjugating the narrow side, and then the small result, saves copies of the wide side.
    if other.dtype.kind == "c":
        other = other.conj()
    if len(blocks) == 1:
        product: Small = blocks[0].mT @ other
    else:
        product = np.concatenate([block.mT @ other for block in blocks], axis=-2)
    return product.conj() if product.dtype.kind == "c" else product


def _strips(slab: Small) -> Small:
    """A slab as a batch of strips. NumPy keeps the GIL for one product with a small result."""
    count = 1 if len(slab) % _STRIP_ROWS else len(slab) // _STRIP_ROWS
    return slab.reshape(count, len(slab) // count, slab.shape[1])


def gram(blocks: Sequence[Small], others: Sequence[Small]) -> Small:
    if len(blocks[0]) <= _JOINED_ROWS:
        X, Z = _joined(blocks), _joined(others)
        product: Small = (
            _adjoint_times([X], Z) if "c" in X.dtype.kind + Z.dtype.kind else X.T.dot(Z)
        )
        return product

    def products(slabs: Sequence[slice]) -> list[Small]:
        return [
            _adjoint_times(
                [_strips(X[rows]) for X in blocks], _strips(_joined([X[rows] for X in others]))
            ).sum(axis=0, dtype=dtype)
            for rows in slabs
        ]

    # Summed in one order and in double precision, so the thread count cannot change the result.
    dtype = np.result_type(float, *blocks, *others)
    first, *rest = (piece for share in _by_slabs(products, blocks) for piece in share)
    return sum(rest, first)


def combine(blocks: Sequence[Small], coefficients: Small, out: Small | None = None) -> Small:
    n, width = len(blocks[0]), coefficients.shape[1]
    result = empty(n, width, coefficients.dtype) if out is None else out
    if n <= _JOINED_ROWS:
        # Transposed, the column-major result suits `dot`, which costs less to call than `matmul`.
        joined = _joined(blocks)
        if joined.dtype == result.dtype:
            coefficients.T.dot(joined.T, result.T)
        else:
            np.matmul(joined, coefficients, out=result)
        return result

    def fill(slabs: Sequence[slice]) -> None:
        scratch_rows = min(n, _SLAB_ROWS) if len(blocks) > 1 else 0
        scratch = empty(scratch_rows, width, coefficients.dtype)
        for rows in slabs:
            target, first = result[rows], 0
            for block in blocks:
                weights = coefficients[first : first + block.shape[1]]
                if first == 0:
                    np.matmul(block[rows], weights, out=target)
                else:
                    target += np.matmul(block[rows], weights, out=scratch[: len(target)])
                first += block.shape[1]

    _by_slabs(fill, blocks)
    return result


def sparse_product(matrix: Any, X: Small) -> Small:
    """matrix @ X. SciPy would first copy a tall, column-major X into row-major order."""
    if len(X) <= _SLAB_ROWS or not X.flags.f_contiguous:
        product: Small = matrix @ X
        return product
    result = empty(matrix.shape[0], X.shape[1], np.result_type(matrix.dtype, X))

    def fill(columns: Sequence[int]) -> None:
        for j in columns:
            result[:, j] = matrix @ X[:, j]

    spread(fill, range(X.shape[1]), uses_blas=False)
    return result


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
