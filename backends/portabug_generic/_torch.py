"""The PyTorch adapter."""

from __future__ import annotations

import importlib
import warnings
import weakref
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from portabug.backend import Array, DType, InPlaceBackend, Mixing, host
from portabug_generic._base import NO_GRADIENT, WithGradients


class TorchBackend(WithGradients, InPlaceBackend):
    package, namespace = "torch", "array_api_compat.torch"

    def admit(self, array: Array) -> Array:
        torch = importlib.import_module("torch")
        is_tracked = array.requires_grad and torch.is_grad_enabled()
        if is_tracked or torch.autograd.forward_ad.unpack_dual(array).tangent is not None:
            raise TypeError(f"{NO_GRADIENT} a tensor that requires one: pass its .detach()")
        if getattr(torch.func, "debug_unwrap", lambda same: same)(array) is not array:
            raise TypeError(f"{NO_GRADIENT} a tensor of torch.func: call it outside of those")
        return array.plain() if isinstance(array, Mixing) else array

    def offer(self, array: Array) -> Array:
        if isinstance(array, Mixing):
            return array
        kind = importlib.import_module("portabug_generic._tensors").MixingTensor
        return kind.of(array.contiguous())  # As `.view` needs it.

    def lend(self, array: Array) -> Array:
        # A view need not refer to its base, but it keeps its storage, and that its attributes.
        # All views get the same one, or PyTorch would not see them overlap.
        if (storage := getattr(array, "lent_storage", lambda: None)()) is None:
            storage = array.untyped_storage()[:]
            storage.source, array.lent_storage = array, weakref.ref(storage)
        return array.new_empty(0).set_(storage, array.storage_offset(), array.shape, array.stride())

    def _named_device(self, xp: Any, device: Any) -> Any:
        # "cuda" has no index, and so does not equal the device of any tensor.
        if isinstance(device, xp.device) and (device.type == "cpu") == (device.index is None):
            return device
        return xp.empty(0, device=device).device

    def empty(self, rows: int, columns: int, dtype: DType) -> Array:
        if self.device.type != "cpu":
            return super().empty(rows, columns, dtype)
        # The host reuses its memory. PyTorch's own takes longer to map than to fill.
        return self.xp.from_numpy(host().empty(rows, columns, dtype))

    def add_product(self, A: Array, B: Array, total: Array) -> None:
        total.addmm_(A.to(total.dtype), B.to(total.dtype))

    def _csr(self, matrix: Any, dtype: DType) -> Array:
        index = np.int32 if max(matrix.nnz, *matrix.shape) < 2**31 else np.int64
        parts = matrix.indptr.astype(index), matrix.indices.astype(index), matrix.data.astype(dtype)
        with warnings.catch_warnings(action="ignore"):  # That this format is in beta.
            return self.xp.sparse_csr_tensor(
                *map(self.asarray, parts), matrix.shape, check_invariants=True
            )

    def sparse(self, matrix: Any) -> Callable[[Array], Array]:
        if self.device.type not in ("cpu", "cuda") or not matrix.nnz:
            return super().sparse(matrix)
        (matrix := matrix.copy()).sum_duplicates()
        stored = cache(partial(self._csr, matrix))

        def product(X: Array) -> Array:
            dtype = np.result_type(matrix.dtype, self.dtype(X))
            total = self.empty(matrix.shape[0], X.shape[1], dtype).zero_()
            return total.addmm_(stored(dtype), self.cast(X, dtype)) if X.shape[1] else total

        return product
