"""What the adapters of this package share."""

import importlib
from typing import Any, ClassVar

from portabug.backend import Array, Backend, Small

NO_GRADIENT = "portabug passes on no gradient, and cannot take"


class ImportedOnUse(Backend):
    package: ClassVar[str]
    namespace: ClassVar[str]

    def __init__(self, xp: Any = None, device: Any = None) -> None:
        try:
            xp = importlib.import_module(self.namespace) if xp is None else xp
        except ImportError as error:
            message = f"backend={self.package!r} needs `pip install {self.package}`"
            raise ImportError(message) from error
        try:
            device = None if device is None else self._named_device(xp, device)
        except (RuntimeError, AssertionError, LookupError, ValueError) as error:
            raise ValueError(f"{self.package} has no device {device!r}: {error}") from error
        super().__init__(xp, device)

    def _named_device(self, xp: Any, device: Any) -> Any:
        """A device or its name, as the library's arrays report it."""
        return device


class WithGradients(ImportedOnUse):
    """The small algebra runs in NumPy, where a gradient would be lost without a word."""

    def to_numpy(self, array: Array) -> Small:
        # A kernel may bring in an array that was never an operand.
        return super().to_numpy(self.admit(array))
