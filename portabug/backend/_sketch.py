"""A fixed random map to a few rows, which roughly keeps the lengths within a narrow subspace."""

import numpy as np
import scipy.sparse
from numpy.lib.stride_tricks import sliding_window_view

from portabug._foundations.types import Small


def _scrambled(numbers: Small) -> Small:
    """The output function of SplitMix64."""
    bits = (numbers.astype(np.uint64) + 1) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        bits = (bits ^ (bits >> shift)) * np.uint64(factor)
    return bits ^ (bits >> 31)


def bucket_sums(rows: int, start: int, block: Small) -> Small:
    """The share of a sketch that comes from the rows of a tall array from `start` on.

    Each row is added to one of `rows` buckets with a random sign. Rows of one run of that length
    go to different buckets, so a local feature is kept exactly.
    """
    count = len(block)
    shifts = _scrambled(np.arange(start // rows, (start + count) // rows + 1)) % np.uint64(rows)
    rotations = sliding_window_view(np.arange(2 * rows, dtype=np.int32) % rows, rows)
    buckets = rotations[shifts].ravel()[start % rows :][:count]
    # Each number gives the signs of 64 rows. Counting down keeps them apart from the shifts.
    numbers = _scrambled(-2 - np.arange(start // 64, (start + count) // 64 + 1)).astype("<u8")
    signs = 1.0 - 2.0 * np.unpackbits(numbers.view(np.uint8))[start % 64 :][:count]
    matrix = scipy.sparse.csc_array(
        (signs, buckets, np.arange(count + 1, dtype=np.int32)), shape=(rows, count)
    )
    # Column by column, since SciPy would copy the block into rows.
    return np.column_stack([matrix @ column for column in block.T])
