"""A basis in one buffer, so that a product with it is one call of BLAS."""

from collections.abc import Sequence

import numpy as np

from portabug.backend import Array, Backend, DType, Small, Stack
from portabug_numpy import _products
from portabug_numpy._memory import empty

# Columns that lie a power of two apart compete for the same sets of the cache. So many bytes
# between long ones prevent that.
_GAP, _LONG = 1088, 4096


class BufferStack(Stack):
    def __init__(self, backend: Backend, capacity: int) -> None:
        super().__init__(backend)
        self._buffer: Array = np.empty((0, 0), np.float32)
        self._capacity, self._width = capacity, 0

    def _next_columns(self, rows: int, count: int, dtype: DType) -> Array:
        old, end = self._buffer, self._width + count
        if end > old.shape[1] or (dtype.kind == "c" and old.dtype.kind != "c"):
            if end > self._capacity:
                self._capacity = end + end // 2
            dtype = np.promote_types(dtype, old.dtype)
            gap = _GAP // dtype.itemsize if rows >= _LONG and rows % 64 == 0 else 0
            self._buffer = empty(rows + gap, max(end, min(rows, self._capacity)), dtype)[:rows]
            if self._width:
                self._buffer[:, : self._width] = old[:, : self._width]
                self.blocks = [self._buffer[:, : self._width]]
        return self._buffer[:, self._width : end]

    def add(self, array: Array) -> None:
        self._next_columns(len(array), array.shape[1], array.dtype)[...] = array
        self.accept(array)

    def _room_for(self, array: Array, transform: Small) -> Array:
        dtype = self.backend.combined_dtype([array], transform)
        return self._next_columns(len(array), transform.shape[1], dtype)

    def propose(self, array: Array, transform: Small) -> Array:
        target = self._room_for(array, transform)
        return _products.combine([array], transform.astype(target.dtype, copy=False), target)

    def propose_with_gram(
        self, array: Array, transform: Small, others: Sequence[Array]
    ) -> tuple[Array, Array]:
        target = self._room_for(array, transform)
        transform, against = transform.astype(target.dtype, copy=False), self.with_proposal(target)
        return target, _products.sweep((array,), transform, target, (*against, *others))

    def with_proposal(self, proposal: Array) -> list[Array]:
        return [self._buffer[:, : self._width + proposal.shape[1]]]

    def accept(self, proposal: Array) -> None:
        super().accept(proposal)
        self._width += proposal.shape[1]
