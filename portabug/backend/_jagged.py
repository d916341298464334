"""Sparse products in the array API standard, which has no sparse type."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from portabug._foundations.types import Array
from portabug.backend._handling import ArrayHandling


def jagged_product(backend: ArrayHandling, matrix: Any) -> Callable[[Array], Array]:
    """X ↦ matrix @ X, from gathers alone.

    With the rows sorted by length, the k-th entries of all rows form one leading slice.
    """
    xp = backend.xp
    lengths = np.diff(matrix.indptr)
    order = np.argsort(-lengths, kind="stable")
    layers = []
    for k in range(int(lengths.max(initial=0))):
        entries = matrix.indptr[order[: np.count_nonzero(lengths > k)]] + k
        columns = backend.asarray(matrix.indices[entries].astype(np.int32))
        layers.append((backend.asarray(matrix.data[entries][:, None]), columns))
    restore = backend.asarray(np.argsort(order).astype(np.int32))

    def product(X: Array) -> Array:
        dtype = backend.native(np.result_type(matrix.dtype, backend.dtype(X)))
        total = xp.zeros((matrix.shape[0], X.shape[1]), dtype=dtype, device=backend.device)
        for values, columns in layers:
            count = values.shape[0]
            layer = values * xp.take(X, columns, axis=0)
            if count == total.shape[0]:
                total = total + layer
            else:
                total = xp.concat([total[:count, :] + layer, total[count:, :]], axis=0)
        return xp.take(total, restore, axis=0)

    return product
