"""Sums of banded matrices, and solves with them by LAPACK. `Backend.banded` has the layout."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from portabug._foundations.types import Array, Small, in_precision

BandedSolve: TypeAlias = Callable[[Small, Array], Array]

_ENTRIES_AT_ONCE = 2**17
_LARGE_GROUP = 12  # From so many coupled columns on, the calls for each row are worth their time.


class Pattern:
    """Some square CSR arrays, in the `order` that makes them narrowest. None is their own."""

    def __init__(self, matrices: Sequence[Any]) -> None:
        self._n = n = matrices[0].shape[0]
        #: The rows, columns and values of each.
        self.entries: list[tuple[Small, Small, Small]] = []
        for N in matrices:
            rows, kept = np.repeat(np.arange(n), np.diff(N.indptr)), N.data != 0
            self.entries.append((rows[kept], N.indices[kept], N.data[kept]))
        rows, columns = (np.concatenate([each[k] for each in self.entries]) for k in (0, 1))
        self.order, self.width = None, int(np.abs(rows - columns).max(initial=0))
        if self.width <= 2:
            return
        graph = scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=(n, n))
        order = reverse_cuthill_mckee(graph + graph.T, symmetric_mode=True)
        places = np.argsort(order)
        if (width := int(np.abs(places[rows] - places[columns]).max())) < self.width:
            self.order, self.width = order, width
            self.entries = [(places[i], places[j], x) for i, j, x in self.entries]

    def bands(self) -> Small:
        dtype = np.result_type(float, *(x for *_, x in self.entries))
        bands = np.zeros((len(self.entries), self._n, 2 * self.width + 1), dtype)
        for band, (i, j, x) in zip(bands, self.entries, strict=True):
            np.add.at(band, (i, self.width + j - i), x)
        return bands


def tridiagonal_blocks(bands: Small) -> Small:
    """Shape (3, matrices, blocks, b, b). Rows that fill the last block are an identity's."""
    count, n, diagonals = bands.shape
    b = max(1, w := diagonals // 2)
    rows = np.arange(-(-n // b) * b)
    columns = rows[:n, None] - w + np.arange(diagonals)
    blocks = np.zeros((count, len(rows), 3 * b), bands.dtype)
    inside = bands * ((columns >= 0) & (columns < n))
    blocks[:, rows[:n, None], columns - rows[:n, None] // b * b + b] = inside
    blocks[0, rows[n:], b + rows[n:] % b] = 1
    return np.ascontiguousarray(blocks.reshape(count, -1, b, 3, b).transpose(3, 0, 1, 2, 4))


def _by_blocks(blocks: Small, couplings: Small, loads: Small) -> Small:
    """Block by block, for one group. It stores a sixth of what a band with room for pivots does."""
    count, b, c = *blocks.shape[2:4], couplings.shape[1]
    dtype, size = np.result_type(blocks, couplings, loads), b * c
    # For each block: how it depends on the next, and its solution without that.
    kept = np.zeros((count, size, size + loads.shape[2]), dtype)
    kept.reshape(count * b, c, -1)[: len(loads), :, size:] = loads
    gesv, before = scipy.linalg.get_lapack_funcs("gesv", (kept,)), 0 * kept[0]
    for start in range(0, count, many := max(1, _ENTRIES_AT_ONCE // 4 // size**2)):
        sums = np.tensordot(blocks[:, :, start : start + many], couplings, (1, 0))
        sums = sums.transpose(1, 0, 2, 4, 3, 5).reshape(-1, 3, size, size)
        for own, (lower, middle, upper) in zip(kept[start:], sums, strict=False):
            passed = lower.dot(before)
            own[:, :size] = upper
            own[:, size:] -= passed[:, size:]
            *_, before, failed = gesv(middle - passed[:, :size], own, True)
            own[...] = np.nan if failed else before
    Z = kept[:, :, size:].copy()
    for i in reversed(range(count - 1)):
        Z[i] -= kept[i, :, :size].dot(Z[i + 1])
    return Z.reshape(count * b, c, -1)[: len(loads)]


def solve_banded(bands: Small, couplings: Small, loads: Small) -> Small:
    """`Backend.banded` for NumPy arrays, and for `loads` of shape (rows, groups, c, any).

    Entries of the bands that lie beyond the matrix do not count.
    """
    (_, n, diagonals), (groups, _, c, _) = bands.shape, couplings.shape
    w, dtype = diagonals // 2, np.result_type(bands, couplings, loads)
    if w and c >= _LARGE_GROUP:
        blocks = tridiagonal_blocks(bands)
        return np.stack([_by_blocks(blocks, C, loads[:, g]) for g, C in enumerate(couplings)], 1)
    reach, Z = (w + 1) * c - 1, np.empty(loads.shape, dtype)
    gbsv, gtsv = scipy.linalg.get_lapack_funcs(("gbsv", "gtsv"), (Z,))
    # By columns: for each, the entries from w rows above it to w rows below.
    columns = np.zeros(bands.shape, bands.dtype)
    for d in range(max(0, w - n + 1), min(diagonals, w + n)):
        first, last = max(0, w - d), min(n, n + w - d)
        columns[:, first:last, d] = bands[:, first + d - w : last + d - w, 2 * w - d]
    count = max(1, _ENTRIES_AT_ONCE // (n * diagonals * c * c))  # Stacked groups save calls.
    for start in range(0, groups, count):
        C, B = couplings[start : start + count], loads[:, start : start + count].swapaxes(0, 1)
        B = np.array(B.reshape(-1, B.shape[3]), dtype, order="F")
        if reach == 1 == c and len(B) > 1:
            above, middle, below = np.tensordot(C[:, :, 0, 0], columns, 1).reshape(-1, 3).T
            *_, X, failed = gtsv(below[:-1], middle, above[1:], B, overwrite_b=True)
        else:
            # LAPACK's layout, transposed and with room for pivoting.
            storage = np.zeros((len(C), n, c, 3 * reach + 1), dtype)
            for k in range(c):
                blocks = np.tensordot(C[..., k], columns, (1, 0)).transpose(0, 2, 3, 1)
                top = 2 * reach - w * c - k
                storage[:, :, k, top : top + diagonals * c] = blocks.reshape(len(C), n, -1)
            *_, X, failed = gbsv(reach, reach, storage.reshape(len(B), -1).T, B, True, True)
        Z[:, start : start + count] = (
            np.nan if failed else X.reshape(len(C), n, c, -1).swapaxes(0, 1)
        )
    return Z


def solve_on_host(bands: Small, couplings: Small, X: Small) -> Small:
    Z = solve_banded(bands, couplings, X.reshape(len(X), len(couplings), -1, 1))
    return Z.reshape(X.shape).astype(in_precision(Z.dtype, X.dtype), copy=False)
