"""Names for the libraries that need little but the array API defaults of `Backend`."""

import importlib
from typing import Any, ClassVar

from portabug.backend import Array, Backend

__all__ = ["JaxBackend", "StrictBackend", "TorchBackend"]


class _ImportedOnUse(Backend):
    package: ClassVar[str]
    namespace: ClassVar[str]

    def __init__(self, xp: Any = None, device: Any = None) -> None:
        try:
            xp = importlib.import_module(self.namespace) if xp is None else xp
        except ImportError as error:
            message = f"backend={self.package!r} needs `pip install {self.package}`"
            raise ImportError(message) from error
        super().__init__(xp, device)


class TorchBackend(_ImportedOnUse):
    package, namespace = "torch", "array_api_compat.torch"


class JaxBackend(_ImportedOnUse):
    package, namespace = "jax", "jax.numpy"

    def matmul(self, A: Array, B: Array) -> Array:
        # On a recent GPU, the default keeps about three digits of single precision.
        with importlib.import_module("jax").default_matmul_precision("highest"):
            return super().matmul(A, B)


class StrictBackend(_ImportedOnUse):
    package = namespace = "array_api_strict"
