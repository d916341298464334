"""Meeting other libraries: their kinds of array, and their attempts to convert an expression."""

from __future__ import annotations

from types import FrameType
from typing import Any, NoReturn

import numpy as np

from portabug._algebra.terms import is_small
from portabug._array import loans
from portabug._array.dense import refusal
from portabug._array.window import Window
from portabug._foundations import checks
from portabug._foundations.types import Small
from portabug.backend import _registry

_CONVERSION_ADVICE = "pass Y itself, write A @ Y for A.dot(Y), and wrap() a LinearOperator"
# Libraries whose operators convert the other operand, and never defer to it.
_CONVERTERS = {
    "numpy.ma.": ("arithmetic with a masked array", "use its .filled()"),
    "pandas.": ("arithmetic with a data frame", "use its .to_numpy()"),
}


def checked_operand(value: Any) -> Any:
    """Lists as arrays. Masks and units are refused later, wherever an array is converted."""
    if type(value).__name__ == "DataFrame":
        raise TypeError("an operand is a data frame, whose labels would be lost: use .to_numpy()")
    if isinstance(value, list | tuple):
        return checks.converted("an operand", value)
    return _registry.unwrapped(value)


def numpy_counterpart(kernel: Any) -> Any:
    """NumPy's function for one of CuPy's kernels."""
    # The library's own ufuncs carry its name as a prefix. A user's kernel may have any name.
    name = str(kernel.name).removeprefix(type(kernel).__module__.partition(".")[0] + "_")
    is_standard = name != kernel.name and type(kernel).__name__ == "ufunc"
    function = getattr(np, name, None) if is_standard else None
    if not isinstance(function, np.ufunc) and function is not np.where:
        advice = "use Y.to_dense()" if name == "copy" else "pass it to entrywise(kernel, Y)"
        raise TypeError(f"the kernel {kernel.name} cannot take a low-rank expression: {advice}")
    return function


def is_boolean(value: Any) -> bool:
    if isinstance(value, Window):
        return value.kind.is_boolean
    if isinstance(value, list | tuple):
        return all(map(is_boolean, value))
    dtype = getattr(value, "dtype", None)
    if dtype is None or isinstance(dtype, np.dtype):
        return isinstance(value, bool) or dtype == np.bool_
    return _registry.is_array(value) and bool(_registry.owner(value).xp.isdtype(dtype, "bool"))


def is_numpy_matrix(value: Any) -> bool:
    return value.kind.is_numpy_matrix if isinstance(value, Window) else isinstance(value, np.matrix)


def numpy_matrix_refusal(what: str) -> TypeError:
    return TypeError(
        f"{what} means something else for a numpy.matrix, and for what is computed from one: "
        "convert it with np.asarray first, and write @ for a matrix product"
    )


class Unconverted:
    """Stands for an expression in an array of objects, and raises on any use."""

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError(f"a low-rank expression was not converted to numbers: {_CONVERSION_ADVICE}")

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __pow__ = __rpow__ = _refuse
    __truediv__ = __rtruediv__ = __matmul__ = __rmatmul__ = __neg__ = __abs__ = _refuse
    __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = _refuse
    __bool__ = __int__ = __float__ = __complex__ = conjugate = _refuse


def converted(window: Window, dtype: Any, copy: bool | None, caller: FrameType | None) -> Small:
    """The result of `__array__`."""
    module = str(caller.f_globals.get("__name__")) if caller else ""
    # SciPy's sparse classes leave a product to the other operand only if it converts to this.
    if module.startswith("scipy.sparse._") or (dtype is not None and np.dtype(dtype).kind == "O"):
        return np.array(Unconverted(), dtype=object)
    if not is_small(window.shape):
        for prefix, (name, advice) in _CONVERTERS.items():
            if module.startswith(prefix):
                raise refusal(name, window, advice)
        raise refusal("a conversion such as np.asarray(Y)", window, _CONVERSION_ADVICE)
    if copy:
        return np.array(window.backend.to_numpy(window.to_dense()), dtype)
    return np.asarray(loans.lent_matrix(window), dtype, copy=copy)
