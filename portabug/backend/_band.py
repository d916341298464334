"""A stencil as plain data, whose size does not depend on n."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from portabug._foundations.types import Small


@dataclass(frozen=True, eq=False)
class Band:
    """An n×n matrix with `weights[k]` on the diagonal `offsets[k]`.

    `top` is added to its upper left corner and `bottom` to its lower right one.
    """

    weights: Small
    offsets: Small
    n: int
    periodic: bool
    top: Small
    bottom: Small

    def rows(self, indices: Small) -> Any:
        """The given rows, as a SciPy CSR array with n columns."""
        count, n = len(indices), self.n
        row = np.repeat(np.arange(count), len(self.offsets))
        column = (indices[:, None] + self.offsets).ravel()
        value = np.tile(self.weights, count)
        if self.periodic:
            entries = [(value, row, column % n)]
        else:
            inside = (column >= 0) & (column < n)
            entries = [(value[inside], row[inside], column[inside])]
        p, q = self.bottom.shape
        for corner, first_row, first_column in (self.top, 0, 0), (self.bottom, n - p, n - q):
            hit = np.flatnonzero((indices >= first_row) & (indices < first_row + len(corner)))
            block = corner[indices[hit] - first_row]
            i, j = np.nonzero(block)
            entries.append((block[i, j], hit[i], j + first_column))
        value, row, column = (np.concatenate(part) for part in zip(*entries, strict=True))
        return scipy.sparse.csr_array((value, (row, column)), shape=(count, n))

    def interior(self, start: int, stop: int) -> tuple[int, int]:
        """The range of rows in [start, stop) that touch no corner and read nothing outside."""
        before, after = max(0, -int(self.offsets.min())), max(0, int(self.offsets.max()))
        first = min(stop, max(start + before, len(self.top)))
        return first, max(first, min(stop - after, self.n - len(self.bottom)))

    def edge_rows(self, start: int, stop: int) -> Small:
        """The other rows in [start, stop)."""
        first, last = self.interior(start, stop)
        return np.concatenate([np.arange(start, first), np.arange(last, stop)])

    def transposed(self) -> Band:
        return replace(self, offsets=-self.offsets, top=self.top.T, bottom=self.bottom.T)

    def with_values(self, change: Any) -> Band:
        return replace(
            self, weights=change(self.weights), top=change(self.top), bottom=change(self.bottom)
        )
