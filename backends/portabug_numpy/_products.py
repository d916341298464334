"""Products of tall blocks in one pass over their rows, by the compiled kernel or by BLAS."""

from collections.abc import Sequence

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


def gram(blocks: Sequence[Small], others: Sequence[Small]) -> Small:
    # The narrower side is the one to keep in the cache.
    is_swapped = len(others) > 1 and _width(others) > _width(blocks)
    near, far = (blocks, others) if is_swapped else (others, blocks)
    product = sweep(tuple(near), None, None, tuple(far))
    assert product is not None
    return product.conj().T if is_swapped else product


def combine(blocks: Sequence[Small], coefficients: Small, out: Small | None = None) -> Small:
    if out is None:
        out = empty(len(blocks[0]), coefficients.shape[1], coefficients.dtype)
    sweep(tuple(blocks), coefficients, out, ())
    return out
