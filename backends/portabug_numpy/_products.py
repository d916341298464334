"""Products of tall blocks in one pass over their rows, by the compiled kernel or by BLAS."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from portabug.backend import Small
from portabug_numpy import _blas_products, _kernel, _threads
from portabug_numpy._memory import empty

# Beyond so many bytes in a row of the narrow side, BLAS is faster than the kernel.
_WIDEST_COMPILED = 512

Blocks = tuple[Small, ...]


def sweep(
    blocks: Blocks, coefficients: Small | None, out: Small | None, against: Blocks
) -> Small | None:
    """Set `out` to Z = [blocks] @ coefficients, and give [against]ᴴ Z.

    Without coefficients and `out`, Z is [blocks]. `out` may be one of `against`, and is then read
    while it is still in the cache.
    """
    width, height, kinds = 0, 0, ""
    for X in blocks if out is None else (out,):
        width += X.shape[1]
        kinds += X.dtype.kind
    for X in against:
        height += X.shape[1]
        kinds += X.dtype.kind
    if _kernel.variant is not None and width * blocks[0].itemsize <= _WIDEST_COMPILED:
        gram = np.empty((height, width), complex if "c" in kinds else float) if against else None
        arguments = blocks, coefficients, out, against, gram
        if _kernel.compiled.sweep(*arguments, _kernel.variant, _threads.workers()):
            return gram
    return _blas_products.sweep(blocks, coefficients, out, against)


def _width(blocks: Sequence[Small]) -> int:
    return sum(X.shape[1] for X in blocks)


def _narrow_parts(blocks: Sequence[Small]) -> list[Blocks]:
    """Their columns, in the fewest even parts that the kernel takes."""
    width = _width(blocks)
    count = -(-width * blocks[0].itemsize // _WIDEST_COMPILED)
    if count < 2 or _kernel.variant is None:
        return [tuple(blocks)]
    starts, size = np.cumsum([0, *(X.shape[1] for X in blocks)]).tolist(), -(-width // count)
    return [
        tuple(
            X[:, max(0, first - start) : first + size - start]
            for X, start in zip(blocks, starts, strict=False)
            if start < first + size and first < start + X.shape[1]
        )
        for first in range(0, width, size)
    ]


def gram(blocks: Sequence[Small], others: Sequence[Small]) -> Small:
    # The narrower side is the one to keep in the cache.
    is_swapped = len(others) > 1 and _width(others) > _width(blocks)
    near, far = (blocks, others) if is_swapped else (others, blocks)
    products: list[Any] = [sweep(part, None, None, tuple(far)) for part in _narrow_parts(near)]
    product: Small = products[0] if len(products) == 1 else np.concatenate(products, axis=1)
    return product.conj().T if is_swapped else product


def combine(blocks: Sequence[Small], coefficients: Small, out: Small | None = None) -> Small:
    if out is None:
        out = empty(len(blocks[0]), coefficients.shape[1], coefficients.dtype)
    sweep(tuple(blocks), coefficients, out, ())
    return out
