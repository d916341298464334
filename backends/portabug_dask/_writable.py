"""A Dask array that `+=` changes, as it does NumPy's. Dask itself would make a new array."""

from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np


def _in_place(operation: np.ufunc) -> Callable[[Any, Any], Any]:
    def method(self: Any, other: Any) -> Any:
        result = operation(self, other)
        if result.shape != self.shape or not np.can_cast(result.dtype, self.dtype, "same_kind"):
            raise TypeError(
                f"cannot store {result.dtype} of shape {result.shape} in {self.dtype} of shape "
                f"{self.shape}"
            )
        self[...] = result.astype(self.dtype)
        return self

    return method


class Writable(da.Array):  # type: ignore[misc]
    __iadd__, __isub__ = _in_place(np.add), _in_place(np.subtract)
    __imul__, __itruediv__ = _in_place(np.multiply), _in_place(np.true_divide)
    __ifloordiv__, __imod__ = _in_place(np.floor_divide), _in_place(np.remainder)
    __ipow__, __ixor__ = _in_place(np.power), _in_place(np.bitwise_xor)
    __iand__, __ior__ = _in_place(np.bitwise_and), _in_place(np.bitwise_or)
