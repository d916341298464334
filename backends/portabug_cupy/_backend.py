"""The CuPy adapter."""

from __future__ import annotations

import contextlib
import importlib
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import array_api_compat.cupy as xp
import cupy
import cupyx
import numpy as np
import scipy.sparse

from portabug.backend import Array, Backend, DType, Small, sparse_solver


def _sparse_module(name: str = "") -> Any:
    # Imported on first use: these load cuSPARSE and cuBLAS, and fail without them.
    return importlib.import_module(f"cupyx.scipy.sparse{name}")


def _current_device() -> Any:
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except cupy.cuda.runtime.CUDARuntimeError as error:
        raise RuntimeError(f"CuPy is installed, but there is no CUDA device: {error}") from error
    if not count:
        raise RuntimeError("CuPy is installed, but there is no CUDA device")
    return cupy.cuda.Device()


class CuPyBackend(Backend):
    """Tall arrays on one GPU, by default the current one, with the small algebra on the host."""

    # Large enough that a tile's kernels outlast their launches.
    tile_entries = 2**24
    has_current_device = True

    def __init__(self, device: Any = None) -> None:
        device = cupy.cuda.Device(device) if isinstance(device, int) else device
        super().__init__(xp, _current_device() if device is None else device)

    @classmethod
    def for_array(cls, array: Array) -> Self:
        return cls(array.device)

    def asarray(self, array: Small) -> Array:
        with self.stepping():
            return cupy.asarray(array)

    # Operators call these three on their own arrays, wherever the operand is.

    def cast(self, array: Array, dtype: DType) -> Array:
        with self.stepping():
            return super().cast(array, dtype)

    def conj(self, array: Array) -> Array:
        with self.stepping():
            return super().conj(array)

    def snapshot(self, array: Array) -> Array:
        with self.stepping():
            return super().snapshot(array)

    def to_numpy(self, array: Array) -> Small:
        return np.asarray(cupy.asnumpy(array))

    def evaluate(
        self, smalls: Sequence[Array], talls: Sequence[Array] = ()
    ) -> tuple[list[Small], list[Array]]:
        """All the small results travel in one array, so the host waits once."""
        if not smalls:
            return [], list(talls)
        dtypes = [self.dtype(small) for small in smalls]
        common = np.result_type(*dtypes)
        packed = self.xp.concat([self.xp.reshape(self.cast(X, common), (-1,)) for X in smalls])
        ends = np.cumsum([math.prod(small.shape) for small in smalls])
        values = [
            (flat if dtype.kind == "c" else flat.real).astype(dtype).reshape(small.shape)
            for flat, dtype, small in zip(
                np.split(self.to_numpy(packed), ends[:-1]), dtypes, smalls, strict=True
            )
        ]
        return values, list(talls)

    def memory(self) -> int:
        with self.stepping():
            return int(cupy.cuda.runtime.memGetInfo()[1])

    def stepping(self) -> contextlib.AbstractContextManager[Any]:
        device: contextlib.AbstractContextManager[Any] = cupy.cuda.Device(self.device)
        return device

    def qr(self, array: Array) -> tuple[Array, Small]:
        with cupyx.errstate(linalg="raise"):  # Otherwise cuSOLVER's failures go unseen.
            return super().qr(array)

    def svd(self, array: Array) -> tuple[Array, Small, Array]:
        with cupyx.errstate(linalg="raise"):
            return super().svd(array)

    def _csr(self, matrix: Any) -> Any:
        canonical = scipy.sparse.csr_matrix(matrix, copy=True)
        canonical.sum_duplicates()  # cuSPARSE wants sorted, distinct columns.
        with self.stepping():
            return _sparse_module().csr_matrix(canonical)

    def sparse(self, matrix: Any) -> Callable[[Array], Array]:
        if not matrix.nnz:
            return super().sparse(matrix)
        stored = self._csr(matrix)
        return lambda X: stored @ X

    def solver(self, matrix: Any) -> Callable[[Array], Array]:
        if not scipy.sparse.issparse(matrix):
            return super().solver(matrix)
        solve = sparse_solver(matrix, self._splu)
        # Before CuPy 14.3, a right side in C order can come back as NaN.
        return lambda X: solve(cupy.asfortranarray(X))

    def _splu(self, matrix: Any, **options: Any) -> Any:
        # CuPy factorises on the host and keeps the triangles on the device.
        with self.stepping():
            return _sparse_module(".linalg").splu(self._csr(matrix).tocsc(), **options)
