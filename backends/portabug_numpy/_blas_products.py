"""A pass over tall blocks by BLAS, where the compiled kernel is absent or cannot serve."""

from collections.abc import Sequence

import numpy as np

from portabug.backend import Small
from portabug_numpy._memory import empty
from portabug_numpy._threads import spread

_SLAB_ROWS = 4096
_STRIP_ROWS = 512
# Up to this height, calls cost more than copies: blocks are joined and multiplied at once.
_JOINED_ROWS = 512
# A pass over fewer entries is done before another thread has woken up.
_THREADED_ENTRIES = 2**17


def sweep(
    blocks: Sequence[Small], coefficients: Small | None, out: Small | None, against: Sequence[Small]
) -> Small | None:
    """`_products.sweep`, a slab at a time, so that Z is still in the cache for its products."""
    n = len(blocks[0])
    if n <= _SLAB_ROWS // 2:
        return _on_slab(blocks, coefficients, out, against, slice(None))

    def on_slabs(some: Sequence[slice]) -> list[Small | None]:
        return [_on_slab(blocks, coefficients, out, against, rows) for rows in some]

    height = _SLAB_ROWS if n > _SLAB_ROWS else -(-n // 2)
    slabs = [slice(start, start + height) for start in range(0, n, height)]
    is_long = sum(X.size for X in (*blocks, *against)) >= _THREADED_ENTRIES
    shares = spread(on_slabs, slabs) if is_long else [on_slabs(slabs)]
    # Summed in one order and in double precision, so the thread count cannot change the result.
    grams = [gram for share in shares for gram in share if gram is not None]
    return sum(grams[1:], grams[0]) if grams else None


def _on_slab(
    blocks: Sequence[Small],
    coefficients: Small | None,
    out: Small | None,
    against: Sequence[Small],
    rows: slice,
) -> Small | None:
    is_short = len(blocks[0]) <= _JOINED_ROWS
    if not is_short:
        blocks, against = [X[rows] for X in blocks], [X[rows] for X in against]
    if coefficients is None or out is None:
        Z = _joined(blocks)
    else:
        Z = out[rows]
        _combine([_joined(blocks)] if is_short else blocks, coefficients, Z)
    if not against:
        return None
    if is_short:
        return _adjoint_times([_joined(against)], Z)
    products = _adjoint_times(list(map(_strips, against)), _strips(Z))
    total: Small = products.sum(axis=0, dtype=np.promote_types(products.dtype, float))
    return total


def _joined(blocks: Sequence[Small]) -> Small:
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=1)


def _combine(blocks: Sequence[Small], coefficients: Small, out: Small) -> None:
    first, *others = blocks
    start = first.shape[1]
    np.matmul(first, coefficients[:start], out=out)
    scratch = empty(len(out), out.shape[1], out.dtype) if others else out
    for block in others:
        out += np.matmul(block, coefficients[start : start + block.shape[1]], out=scratch)
        start += block.shape[1]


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
