"""Checks of arguments."""

import contextlib
import functools
import inspect
import math
import numbers
from typing import Any

import array_api_compat
import numpy as np

from portabug._foundations.errors import warn

# What to do with an object that is no array, by an attribute that it has.
_REMEDIES = {
    **{key: f"use its .{key}()" for key in ("full", "toarray", "to_array", "todense", "to_matrix")},
    "matvec": "wrap() it, and multiply with @",
    "to_dense": "multiply with it by @, or use its .to_dense()",
    "__array__": "convert it with np.array(..., dtype=float)",
}
# A function whose arguments are one of these and then t was probably written for odeint.
_NAMES_OF_STATES = "y", "x", "u", "rho", "state"


def _shown(value: Any) -> str:
    # Python refuses to print a huge integer.
    is_huge = isinstance(value, int) and value.bit_length() > 64
    return f"an integer of {value.bit_length()} bits" if is_huge else f"{value!r:.80}"


def _unboxed(name: str, value: Any) -> Any:
    """The entry of an array that has only one, as interpolants and MATLAB's files give numbers."""
    shape = getattr(value, "shape", None)
    if not isinstance(shape, tuple) or any(length != 1 for length in shape):
        return value
    array = as_numpy(name, value)
    return array if array.dtype.kind in "mM" else array.item()


def number(name: str, value: Any) -> complex:
    """A Python float or complex, which never changes a precision."""
    if not isinstance(unboxed := _unboxed(name, value), numbers.Complex):
        raise TypeError(f"{name} must be a number, got {_shown(value)}")
    return _as_float(name, unboxed) if isinstance(unboxed, numbers.Real) else complex(unboxed)


def _as_float(name: str, value: Any) -> float:
    try:
        return float(value)
    except OverflowError:
        raise ValueError(f"{name} is beyond the range of a float: {_shown(value)}") from None


def integer(name: str, value: Any, minimum: int = 1) -> int:
    whole = _unboxed(name, value)
    if getattr(value, "ndim", 0) == 2 and isinstance(whole, float) and whole.is_integer():
        whole = int(whole)  # MATLAB's integers are doubles.
    if isinstance(whole, bool) or not isinstance(whole, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {_shown(value)}")
    if int(whole) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {_shown(whole)}")
    return int(whole)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {_shown(value)}")
    return bool(value)


def one_of(name: str, value: Any, choices: tuple[int, ...]) -> int:
    if (choice := integer(name, value)) not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(str, choices))}, got {value}")
    return choice


def real(name: str, value: Any) -> float:
    unboxed = _unboxed(name, value)
    if isinstance(unboxed, bool) or not isinstance(unboxed, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {_shown(value)}")
    return _as_float(name, unboxed)


def finite(name: str, value: Any) -> float:
    if not math.isfinite(checked := real(name, value)):
        raise ValueError(f"{name} must be finite, got {value}")
    return checked


def positive(name: str, value: Any) -> float:
    checked = finite(name, value)
    if checked <= 0:
        raise ValueError(f"{name} must be positive, got {value}")
    return checked


def non_negative(name: str, value: Any) -> float:
    checked = finite(name, value)
    if checked < 0:
        raise ValueError(f"{name} must not be negative, got {value}")
    return checked


def plain_numbers(name: str, value: Any) -> None:
    """Refuse an array whose mask or units a conversion to NumPy would drop."""
    if np.ma.is_masked(value):
        raise TypeError(f"{name} is a masked array with masked entries: use its .filled()")
    # Labelled arrays show any attribute called units, so only NumPy subclasses are asked directly.
    holder = value if isinstance(value, np.ndarray) else type(value)
    # A method of that name does something else, such as normalising.
    found = (getattr(holder, key) for key in ("units", "unit") if hasattr(holder, key))
    if not all(unit is None or inspect.isroutine(unit) for unit in found):
        raise TypeError(
            f"{name} is a quantity with units ({type(value).__name__}): pass its magnitude"
        )


def as_numpy(name: str, value: Any) -> np.ndarray[Any, Any]:
    """As `converted`, but it drops no mask and no units."""
    if type(value) is np.ndarray:
        return value
    plain_numbers(name, value)
    return converted(name, value)


def _fetched(value: Any) -> Any:
    """Arrays of a device, alone or in lists, on the host. What cannot move is reported later."""
    if isinstance(value, list | tuple):
        return list(map(_fetched, value))
    with contextlib.suppress(Exception):
        return array_api_compat.to_device(value, "cpu")
    with contextlib.suppress(Exception):
        return np.from_dlpack(value, device="cpu")
    return value


def converted(name: str, value: Any) -> np.ndarray[Any, Any]:
    """`np.asarray`, also for numbers on a device, with the argument's name in any error."""
    try:
        with contextlib.suppress(TypeError, RuntimeError):
            return np.asarray(value)
        return np.asarray(_fetched(value))
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array") from error
    except (TypeError, RuntimeError) as error:  # As for a tensor that tracks gradients.
        raise TypeError(f"{name} cannot be read as numbers: {error}") from error


def not_numbers(name: str, value: Any, dtype: np.dtype[Any]) -> TypeError:
    """The error for a value that NumPy converts to something else than numbers."""
    found = f"dtype {dtype}"
    if dtype.kind == "O" and not isinstance(value, np.ndarray | list | tuple):
        remedy = next((f": {text}" for key, text in _REMEDIES.items() if hasattr(value, key)), "")
        found = f"type {type(value).__name__}{remedy}"
    return TypeError(f"{name} must be an array of numbers, got {found}")


def flattened(array: Any) -> Any:
    """A single row or column as a vector, which MATLAB's files do not have."""
    while array.ndim > 1 and 1 in array.shape and math.prod(array.shape) == max(array.shape):
        array = array[..., 0] if array.shape[-1] == 1 else array[0, ...]
    return array


def _signature(function: Any) -> inspect.Signature | None:
    try:
        return inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # Compiled functions may have none.
        return None


def _is_decorated(function: Any) -> bool:
    if isinstance(function, functools.partial):
        return _is_decorated(function.func)
    marks = "__wrapped__", "__signature__"
    return any(
        hasattr(each, mark) for each in (function, type(function).__call__) for mark in marks
    )


def _may_take(function: Any, known: inspect.Signature, count: int, or_more: bool = False) -> bool:
    try:
        (known.bind_partial if or_more else known.bind)(*range(count))
    except TypeError:
        # A decorator may supply arguments, and still show the signature of what it wraps.
        return _is_decorated(function)
    return True


def takes(function: Any, count: int) -> bool:
    """False if a function is known not to take so many arguments."""
    return (known := _signature(function)) is None or _may_take(function, known, count)


def signature(name: str, value: Any, *arguments: str, may_take_more: bool = False) -> None:
    """Refuse what cannot be called with these arguments."""
    wanted = f"{name} must be callable as {name}({', '.join(arguments)})"
    if not callable(value):
        raise TypeError(f"{wanted}, got {_shown(value)}")
    if (known := _signature(value)) and not _may_take(value, known, len(arguments), may_take_more):
        raise TypeError(f"{wanted}, but it takes {known}: adapt it with a lambda")


def function(name: str, value: Any, *arguments: str, may_take_more: bool = False) -> None:
    """The same, and warn of a doubtful order."""
    signature(name, value, *arguments, may_take_more=may_take_more)
    if (known := _signature(value)) is None:
        return
    first, second, *_ = [*known.parameters, "", ""]
    if arguments[:1] == (second,) == ("t",) and first.lower() in _NAMES_OF_STATES:
        # Names prove nothing: a temperature t may march in x.
        warn(
            f"{name} takes {known}, but is called as {name}({', '.join(arguments)}): the time "
            f"comes first, unlike in odeint. Swap the two, or rename t if it is not the time",
            RuntimeWarning,
        )


def rank_within(name: str, value: Any, shape: tuple[int, int]) -> int:
    rank = integer(name, value)
    if rank > min(shape):
        raise ValueError(
            f"{name}={_shown(rank)} is above min(n, m) = {min(shape)} for shape {shape}"
        )
    return rank
