"""Optional: casts, copies, layouts and the context of a run."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np

from portabug._foundations.machine import host_memory
from portabug._foundations.types import Array, DType, Rows, Small
from portabug.backend._essentials import Essentials

# Zarr writes the chunks of one assignment side by side.
_CHUNKS_AT_ONCE = 4


class ArrayHandling(Essentials):
    """Operations on single arrays. Each has a default in the array API standard."""

    #: Entries in one tile of an entrywise term.
    tile_entries: ClassVar[int] = 2**20

    def native(self, dtype: DType) -> Any:
        """The library's own name for a NumPy dtype."""
        return getattr(self.xp, dtype.name)

    def cast(self, array: Array, dtype: DType) -> Array:
        native = self.native(dtype)
        return array if array.dtype == native else self.xp.astype(array, native)

    def conj(self, array: Array) -> Array:
        return self.xp.conj(array) if self.dtype(array).kind == "c" else array

    def empty(self, rows: int, columns: int, dtype: DType) -> Array:
        """A new column-major array to write into."""
        return self.xp.empty((columns, rows), dtype=self.native(dtype), device=self.device).T

    def small(self, array: Small) -> Array:
        """A small NumPy array in the form that combines with this library's arrays."""
        return self.asarray(array)

    def as_tall(self, array: Array, like: Array = None) -> Array:
        """An array in the layout that the other methods expect, or in that of `like`."""
        return array

    def admit(self, array: Array) -> Array:
        """A user's array in a form that the other methods accept, or a TypeError with the cause."""
        return array

    def offer(self, array: Array) -> Array:
        """An array in the form that users get, which combines with NumPy's. `admit` undoes that."""
        return array

    def defer(self, talls: Sequence[Array]) -> list[Array]:
        """Arrays that are computed only once: now, or with the first trip that needs them."""
        return self.evaluate([], talls)[1]

    def settle(self, talls: Sequence[Array], detach: bool) -> list[Array]:
        """Finish the factors of a state. With `detach`, forget what they were computed from."""
        return self.evaluate([], talls)[1]

    def snapshot(self, array: Array) -> Array:
        """An array that later writes to `array` leave alone."""
        return self.xp.asarray(array, copy=True)

    def writable(self, array: Array) -> Array:
        """A copy that in-place operators change, so that all who hold it see the result."""
        return self.xp.asarray(array, copy=True)

    def lend(self, array: Array) -> Array:
        """A view of a `writable` array. Python counts a reference to that while any view lives."""
        return array

    def read_only(self, array: Array) -> Array:
        """`array`, protected from writes where the library can do that for free."""
        return array

    def memory(self) -> int:
        """The bytes that one array can take at most."""
        return host_memory()

    def failures(self) -> tuple[type[BaseException], ...]:
        """The exceptions that mean that work was lost, not that it is wrong."""
        return ()

    def stepping(self) -> contextlib.AbstractContextManager[Any]:
        """A context around the library's own work. A run enters the same one for each step."""
        return contextlib.nullcontext()

    def selecting(self) -> contextlib.AbstractContextManager[Any]:
        """The part of `stepping` that makes the device current, for work outside of a step."""
        return self.stepping() if self.has_current_device else contextlib.nullcontext()

    def calling_user(self) -> contextlib.AbstractContextManager[Any]:
        """A context that undoes `stepping` while the user's right-hand side runs."""
        return contextlib.nullcontext()

    def after_exception(self) -> None:
        """Undo `stepping` in this thread. Ctrl-C may have kept it from ending in order."""

    def generate(
        self, rows: Callable[[int, int], Small], shape: tuple[int, int], dtype: DType
    ) -> Array:
        """The tall array whose rows from `start` to `stop` are `rows(start, stop)`."""
        return self.asarray(rows(0, shape[0]).astype(dtype, copy=False))

    def store(self, array: Array, target: Any) -> None:
        """Write a tall array into a Zarr array of the same shape."""
        height = _CHUNKS_AT_ONCE * target.chunks[0]
        for start in range(0, array.shape[0], height):
            rows = slice(start, min(start + height, array.shape[0]))
            target[rows] = self.to_numpy(self.take_rows(array, rows))

    def take_rows(self, array: Array, rows: Rows) -> Array:
        if isinstance(rows, slice):
            return array[rows, :]
        return self.xp.take(array, self.asarray(rows.astype(np.int32)), axis=0)

    def matmul(self, A: Array, B: Array) -> Array:
        if A.dtype != B.dtype:
            dtype = np.result_type(self.dtype(A), self.dtype(B))
            A, B = self.cast(A, dtype), self.cast(B, dtype)
        return self.xp.matmul(A, B)

    def outer(self, left: Array, right: Array) -> Array:
        """The dense matrix left @ rightᵀ of two tall arrays."""
        return self.matmul(left, right.T)

    def entrywise(
        self, kernel: Callable[..., Array], tiles: Sequence[Array], dtype: DType
    ) -> Array:
        """`kernel(*tiles)` for dense arrays of one shape."""
        return self.cast(kernel(*tiles), dtype)

    def sample(self, dtype: DType) -> Array:
        """A 1×1 array of the kind that kernels are given."""
        return self.small(np.ones((1, 1), dtype))
