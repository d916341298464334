"""A basis in one buffer, so that a product with it is one call of BLAS."""

import numpy as np

from portabug.backend import Array, Backend, DType, Small, Stack
from portabug_numpy import _kernels
from portabug_numpy._memory import empty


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
            shape = rows, max(end, min(rows, self._capacity))
            self._buffer = empty(*shape, np.promote_types(dtype, old.dtype))
            if self._width:
                self._buffer[:, : self._width] = old[:, : self._width]
                self.blocks = [self._buffer[:, : self._width]]
        return self._buffer[:, self._width : end]

    def add(self, array: Array) -> None:
        self._next_columns(len(array), array.shape[1], array.dtype)[...] = array
        self.accept(array)

    def propose(self, array: Array, transform: Small) -> Array:
        dtype = self.backend.combined_dtype([array], transform)
        target = self._next_columns(len(array), transform.shape[1], dtype)
        return _kernels.combine([array], transform.astype(target.dtype, copy=False), target)

    def with_proposal(self, proposal: Array) -> list[Array]:
        return [self._buffer[:, : self._width + proposal.shape[1]]]

    def accept(self, proposal: Array) -> None:
        super().accept(proposal)
        self._width += proposal.shape[1]
