"""Type aliases, and the rules that decide a result's dtype."""

from __future__ import annotations

from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

# An array of any backend. The array API standard has no common static type.
Array: TypeAlias = Any
# A NumPy array on the host whose size does not grow with n or m.
Small: TypeAlias = NDArray[Any]
DType: TypeAlias = np.dtype[Any]
Indices: TypeAlias = NDArray[np.intp]
# A slice here never has a negative step, which PyTorch refuses.
Rows: TypeAlias = slice | Indices


class Tall(Protocol):
    """An array of n or m rows that stays with its backend. Only the adapter computes with it.

    The type checker refuses a `Small` in its place, and it in the place of a `Small`.
    """

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def T(self) -> Array: ...

    def __getitem__(self, key: Any, /) -> Tall: ...

    def is_with_its_backend(self) -> None:
        """No array has this. It is what makes the two types distinct."""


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


def default_rtol(dtype: DType) -> float:
    return 1e-4 if is_single(dtype) else 1e-6


def slack(dtype: DType) -> float:
    """A relative difference that roundoff explains, however f is computed."""
    return float(epsilon(dtype) ** (2 / 3))
