"""A fixed random map to a few rows, which roughly keeps the lengths within a narrow subspace."""

import numpy as np

from portabug._foundations.types import Small


def _scrambled(numbers: Small) -> Small:
    """The output function of SplitMix64."""
    bits = (numbers.astype(np.uint64) + 1) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        bits = (bits ^ (bits >> shift)) * np.uint64(factor)
    return (bits >> 33).astype(np.intp)


def bucket_sums(rows: int, start: int, block: Small) -> Small:
    """The share of a sketch that comes from the rows of a tall array from `start` on.

    Each row is added to one of `rows` buckets with a random sign. Rows of one run of that length
    go to different buckets, so a local feature is kept exactly.
    """
    places = np.arange(start, start + len(block))
    shifts = _scrambled(np.arange(start // rows, (start + len(block)) // rows + 1))
    buckets = (places + shifts[places // rows - start // rows]) % rows
    signs = 1.0 - 2 * (_scrambled(places) >> 30)

    def sums(part: Small) -> Small:
        return np.column_stack([np.bincount(buckets, signs * column, rows) for column in part.T])

    return sums(block.real) + 1j * sums(block.imag) if block.dtype.kind == "c" else sums(block)
