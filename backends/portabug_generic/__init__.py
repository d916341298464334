"""Names for the libraries that need little but the array API defaults of `Backend`."""

import importlib
from typing import Any, ClassVar

from portabug.backend import Array, Backend, Small

__all__ = ["JaxBackend", "StrictBackend", "TorchBackend"]

_NO_GRADIENT = "portabug passes on no gradient, and cannot take"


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


class _WithGradients(_ImportedOnUse):
    """The small algebra runs in NumPy, where a gradient would be lost without a word."""

    def to_numpy(self, array: Array) -> Small:
        # A kernel may bring in an array that was never an operand.
        return super().to_numpy(self.admit(array))


class TorchBackend(_WithGradients):
    package, namespace = "torch", "array_api_compat.torch"

    def admit(self, array: Array) -> Array:
        torch = importlib.import_module("torch")
        is_tracked = array.requires_grad and torch.is_grad_enabled()
        if is_tracked or torch.autograd.forward_ad.unpack_dual(array).tangent is not None:
            raise TypeError(f"{_NO_GRADIENT} a tensor that requires one: pass its .detach()")
        if getattr(torch.func, "debug_unwrap", lambda same: same)(array) is not array:
            raise TypeError(f"{_NO_GRADIENT} a tensor of torch.func: call it outside of those")
        return array


class JaxBackend(_WithGradients):
    package, namespace = "jax", "jax.numpy"

    def admit(self, array: Array) -> Array:
        if isinstance(array, importlib.import_module("jax").core.Tracer):
            raise TypeError(f"{_NO_GRADIENT} a JAX tracer: call it outside of jit, grad and vmap")
        return array

    def matmul(self, A: Array, B: Array) -> Array:
        # On a recent GPU, the default keeps about three digits of single precision.
        with importlib.import_module("jax").default_matmul_precision("highest"):
            return super().matmul(A, B)


class StrictBackend(_ImportedOnUse):
    package = namespace = "array_api_strict"
