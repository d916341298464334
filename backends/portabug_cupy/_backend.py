"""The CuPy adapter."""

from __future__ import annotations

import contextlib
import importlib
import re
from collections.abc import Callable
from typing import Any, Self

import array_api_compat.cupy as xp
import cupy
import cupyx
import numpy as np
import scipy.sparse

from portabug.backend import Array, DType, InPlaceBackend, Small, sparse_solver
from portabug_cupy._arrays import MixingArray
from portabug_cupy._version import VERSION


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


def _named_device(name: str) -> int | None:
    if (found := re.fullmatch(r"cuda|(?:cuda:)?(\d+)", name)) is None:
        raise ValueError(f'device must be "cuda", or have a number as in "cuda:1", got {name!r}')
    if found[1] is None:
        return None
    _current_device()  # It says so if there is none at all.
    if int(found[1]) >= (count := cupy.cuda.runtime.getDeviceCount()):
        raise ValueError(f"there is no device {name!r}: CUDA has {count}, counted from 0")
    return int(found[1])


class _Stepping:
    """A device and the host's context, to be entered again and again."""

    def __init__(self, device: Any, host: contextlib.AbstractContextManager[Any]) -> None:
        self._device, self._host = device, host

    def __enter__(self) -> None:
        self._device.__enter__()
        self._host.__enter__()

    def __exit__(self, *details: Any) -> None:
        self._host.__exit__(*details)
        self._device.__exit__(*details)


class CuPyBackend(InPlaceBackend):
    """Tall arrays on one GPU, by default the current one, with the small algebra on the host."""

    # Large enough that a tile's kernels outlast their launches.
    tile_entries = 2**24
    has_current_device = True
    # An older CuPy copies both sides of a batch, which would triple the bytes of a Gram product.
    strip_rows = InPlaceBackend.strip_rows if VERSION >= (14, 3) else None

    def __init__(self, device: Any = None) -> None:
        if isinstance(device, str):
            device = _named_device(device)
        device = cupy.cuda.Device(device) if isinstance(device, int) else device
        super().__init__(xp, _current_device() if device is None else device)

    @classmethod
    def for_array(cls, array: Array) -> Self:
        return cls(array.device)

    def asarray(self, array: Small) -> Array:
        with self.selecting():
            return cupy.asarray(array)

    def offer(self, array: Array) -> Array:
        if isinstance(array, MixingArray):
            return array
        with self.selecting():  # A user's own kernel expects rows.
            return MixingArray.of(array if array.flags.c_contiguous else array.copy(order="C"))

    def admit(self, array: Array) -> Array:
        return array.plain() if isinstance(array, MixingArray) else array

    # Operators call these three on their own arrays, wherever the operand is.

    def cast(self, array: Array, dtype: DType) -> Array:
        with self.selecting():
            return super().cast(array, dtype)

    def conj(self, array: Array) -> Array:
        with self.selecting():
            return super().conj(array)

    def snapshot(self, array: Array) -> Array:
        with self.selecting():
            return super().snapshot(array)

    def to_numpy(self, array: Array) -> Small:
        return np.asarray(cupy.asnumpy(array))

    def memory(self) -> int:
        with self.selecting():
            return int(cupy.cuda.runtime.memGetInfo()[1])

    def stepping(self) -> contextlib.AbstractContextManager[Any]:
        return _Stepping(self.selecting(), super().stepping())

    def selecting(self) -> contextlib.AbstractContextManager[Any]:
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
        with self.selecting():
            return _sparse_module().csr_matrix(canonical)

    def sparse(self, matrix: Any) -> Callable[[Array], Array]:
        if not matrix.nnz:
            return super().sparse(matrix)
        stored = self._csr(matrix)
        return lambda X: stored @ X

    def solver(self, matrix: Any) -> Callable[[Array], Array]:
        if not scipy.sparse.issparse(matrix):
            return super().solver(matrix)
        if (narrow := self.narrow_solver(matrix)) is not None:
            return narrow  # cuSPARSE would go through the triangles of a band row by row.
        solve = sparse_solver(matrix, self._splu)

        def solved(X: Array) -> Array:
            with self.selecting():  # Before CuPy 14.3, a right side in C order can give NaN.
                return solve(cupy.asfortranarray(X))

        return solved

    def _splu(self, matrix: Any, **options: Any) -> Any:
        # CuPy factorises on the host and keeps the triangles on the device.
        with self.selecting():
            return _sparse_module(".linalg").splu(self._csr(matrix).tocsc(), **options)
