"""The few operations that the author of an adapter must understand."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, ClassVar, Self

import array_api_compat
import numpy as np

from portabug._foundations.types import Array, DType, Small

_DTYPE_NAMES = ("float64", "float32", "complex128", "complex64")


_DLPACK_CPU = 1


class Essentials:
    """Which library holds the arrays, and how data travel between it and NumPy.

    A *tall* array has n or m rows and belongs to the library. A *small* array is a NumPy array
    on the host.
    """

    #: Whether arrays are recipes until `evaluate` computes them.
    lazy: ClassVar[bool] = False
    #: Whether its arrays are NumPy's own, so that they never need to be fetched.
    is_host: ClassVar[bool] = False
    #: Whether work goes to a current device, which `stepping` sets, and not to that of the arrays.
    has_current_device: ClassVar[bool] = False

    def __init__(self, xp: Any, device: Any = None) -> None:
        self.xp = xp
        self.device = device if device is not None else self._default_device()
        self.name: str = xp.__name__.removeprefix("array_api_compat.").partition(".")[0]

    @classmethod
    def for_array(cls, array: Array) -> Self:
        """The adapter that keeps data where `array` is."""
        return cls(array_api_compat.array_namespace(array), array_api_compat.device(array))

    def asarray(self, array: Small) -> Array:
        """A NumPy array in this library. The result may share its memory."""
        moved = self.xp.asarray(np.require(array, requirements=["C", "W"]), device=self.device)
        if array.dtype.kind in "fc" and self.dtype(moved) != array.dtype:
            raise TypeError(
                f"{self.name} turned {array.dtype} into {self.dtype(moved)}: enable double "
                "precision (in JAX, jax_enable_x64) or pass single-precision arrays"
            )
        return moved

    def to_numpy(self, array: Array) -> Small:
        """An array of this library as a NumPy array."""
        # DLPack refuses tensors that track gradients, or whose conjugation is still pending.
        for settle in "detach", "cpu", "resolve_conj", "resolve_neg":
            array = getattr(array, settle)() if hasattr(array, settle) else array
        if hasattr(array, "addressable_shards"):  # Nor does it take one that spans devices.
            return np.asarray(array)
        # An older exporter takes no device, not even its own.
        is_on_host = array.__dlpack_device__()[0] == _DLPACK_CPU
        return np.array(np.from_dlpack(array, device=None if is_on_host else "cpu"))

    def evaluate(
        self, smalls: Sequence[Array], talls: Sequence[Array] = ()
    ) -> tuple[list[Small], list[Array]]:
        """In one trip, fetch `smalls` to the host and finish computing `talls` where they are."""
        return [self.to_numpy(small) for small in smalls], list(talls)

    def dtype(self, array: Array) -> DType:
        """The NumPy dtype of an array."""
        if isinstance(array.dtype, np.dtype):
            return array.dtype
        for name in _DTYPE_NAMES:
            if array.dtype == getattr(self.xp, name):
                return np.dtype(name)
        exact = self.xp.isdtype(array.dtype, ("bool", "integral"))
        return np.dtype(np.int64 if exact else np.float16)

    def _default_device(self) -> Any:
        return array_api_compat.device(self.xp.zeros(1))

    def _identity(self) -> Hashable:
        return self.name, str(self.device)

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Essentials) and self._identity() == other._identity()
        )

    def __hash__(self) -> int:
        return hash(self._identity())

    def __repr__(self) -> str:
        return f"<{self.name} backend>"

    def __reduce__(self) -> tuple[Any, ...]:
        # Modules cannot be pickled, but an array can, and it leads back to its adapter.
        return type(self).for_array, (self.asarray(np.zeros(1, np.float32)),)
