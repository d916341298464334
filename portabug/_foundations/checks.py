"""Checks of arguments."""

import math
import numbers
from typing import Any

import numpy as np


def integer(name: str, value: Any, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return int(value)


def one_of(name: str, value: Any, choices: tuple[int, ...]) -> int:
    if integer(name, value) not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(str, choices))}, got {value}")
    return int(value)


def finite(name: str, value: Any) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value}")
    return float(value)


def positive(name: str, value: Any) -> float:
    number = finite(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, got {value}")
    return number


def non_negative(name: str, value: Any) -> float:
    number = finite(name, value)
    if number < 0:
        raise ValueError(f"{name} must not be negative, got {value}")
    return number


def plain_numbers(name: str, value: Any) -> None:
    """Refuse an array whose mask or units a conversion to NumPy would drop."""
    if np.ma.is_masked(value):
        raise TypeError(f"{name} is a masked array with masked entries: use its .filled()")
    # Labelled arrays show any attribute called units, so only NumPy subclasses are asked directly.
    holder = value if isinstance(value, np.ndarray) else type(value)
    if hasattr(holder, "units") or hasattr(holder, "unit"):
        raise TypeError(
            f"{name} is a quantity with units ({type(value).__name__}): pass its magnitude"
        )


def rank_within(name: str, value: Any, shape: tuple[int, int]) -> int:
    rank = integer(name, value)
    if rank > min(shape):
        raise ValueError(f"{name}={rank} is above min(n, m) = {min(shape)} for shape {shape}")
    return rank
