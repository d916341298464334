"""Products of tall blocks, a cache-sized slab of rows at a time."""

from collections.abc import Sequence

import numpy as np

from portabug._types import Small

_SLAB_ROWS = 4096


def _joined(blocks: Sequence[Small]) -> Small:
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=1)


def _slab_gram(blocks: Sequence[Small], other: Small) -> Small:
    # Conjugating the narrow side, and then the small result, saves copies of the wide side.
    conjugate = other.dtype.kind == "c" or any(block.dtype.kind == "c" for block in blocks)
    if conjugate:
        other = other.conj()
    products = [block.T @ other for block in blocks]
    product = products[0] if len(products) == 1 else np.concatenate(products)
    return product.conj() if conjugate else product


def gram(blocks: Sequence[Small], others: Sequence[Small]) -> Small:
    n = len(blocks[0])
    if n <= _SLAB_ROWS:
        return _slab_gram(blocks, _joined(others))
    total: Small = np.zeros(())  # Double precision, whatever the blocks have.
    for start in range(0, n, _SLAB_ROWS):
        rows = slice(start, start + _SLAB_ROWS)
        total = total + _slab_gram([b[rows] for b in blocks], _joined([b[rows] for b in others]))
    return total


def combine(blocks: Sequence[Small], coefficients: Small) -> Small:
    n, width = len(blocks[0]), coefficients.shape[1]
    result = np.empty((n, width), coefficients.dtype, order="F")
    scratch = np.empty((min(n, _SLAB_ROWS), width), coefficients.dtype, order="F")
    for start in range(0, n, _SLAB_ROWS):
        rows = slice(start, start + _SLAB_ROWS)
        target, first = result[rows], 0
        for block in blocks:
            weights = coefficients[first : first + block.shape[1]]
            if first == 0:
                np.matmul(block[rows], weights, out=target)
            else:
                target += np.matmul(block[rows], weights, out=scratch[: len(target)])
            first += block.shape[1]
    return result
