"""Type aliases, and the rules that decide a result's dtype."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# An array of any backend. The array API standard has no common static type.
Array: TypeAlias = Any
# A NumPy array on the host whose size does not grow with n or m.
Small: TypeAlias = NDArray[Any]
DType: TypeAlias = np.dtype[Any]
Rows: TypeAlias = slice | NDArray[np.intp]

_FLOATS: dict[tuple[bool, bool], DType] = {
    (True, False): np.dtype(np.float32),
    (False, False): np.dtype(np.float64),
    (True, True): np.dtype(np.complex64),
    (False, True): np.dtype(np.complex128),
}


def is_single(dtype: DType) -> bool:
    return dtype.char in "efF"


def floating(dtype: DType) -> DType:
    """The supported dtype that holds `dtype`. Integers become doubles."""
    return _FLOATS[is_single(dtype), dtype.kind == "c"]


def absorbing(dtype: DType, other: DType) -> DType:
    """The precision of `dtype`, complex if either is: constants never widen a state."""
    return _FLOATS[is_single(dtype), dtype.kind == "c" or other.kind == "c"]


def in_precision(dtype: DType, like: DType) -> DType:
    """`dtype`, real or complex as it is, in the precision of `like`."""
    return _FLOATS[is_single(like), dtype.kind == "c"]


def real_part(dtype: DType) -> DType:
    return _FLOATS[is_single(dtype), False]


def double(dtype: DType) -> DType:
    return _FLOATS[False, dtype.kind == "c"]


def epsilon(dtype: DType) -> float:
    return 2.0**-23 if is_single(dtype) else 2.0**-52
