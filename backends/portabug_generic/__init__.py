"""Adapters for the libraries that portabug has no extra for."""

import importlib
from typing import Any

from portabug.backend import Array
from portabug_generic._base import NO_GRADIENT, ImportedOnUse, WithGradients
from portabug_generic._torch import TorchBackend

__all__ = ["JaxBackend", "StrictBackend", "TorchBackend"]


class JaxBackend(WithGradients):
    package, namespace = "jax", "jax.numpy"

    def admit(self, array: Array) -> Array:
        if isinstance(array, importlib.import_module("jax").core.Tracer):
            raise TypeError(f"{NO_GRADIENT} a JAX tracer: call it outside of jit, grad and vmap")
        return array

    def _named_device(self, xp: Any, device: Any) -> Any:
        if not isinstance(device, str):
            return device
        platform, _, number = device.partition(":")
        return importlib.import_module("jax").devices(platform)[int(number or 0)]

    def matmul(self, A: Array, B: Array) -> Array:
        # On a recent GPU, the default keeps about three digits of single precision.
        with importlib.import_module("jax").default_matmul_precision("highest"):
            return super().matmul(A, B)


class StrictBackend(ImportedOnUse):
    package = namespace = "array_api_strict"

    def _named_device(self, xp: Any, device: Any) -> Any:
        return xp.Device(device) if isinstance(device, str) else device
