"""The other operand in an operator's arithmetic."""

import math
import numbers
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from portabug._foundations import checks
from portabug.backend import _registry

T = TypeVar("T")


def is_one_number(value: Any) -> bool:
    if isinstance(value, numbers.Complex):
        return True
    is_array = _registry.is_array(value := _registry.unwrapped(value, "the factor of an operator"))
    return is_array and math.prod(value.shape) == 1


def as_number(name: str, value: Any) -> complex:
    if not isinstance(value, np.generic) and _registry.is_array(value):
        value = _registry.move(_registry.numeric(name, value), _registry.host())
    return checks.number(name, value)


def left_to(other: Any, reflected: str, operator: Any, otherwise: Callable[[Any], T]) -> T:
    """Let another class define an operation, and call `otherwise(other)` if it does not.

    Returning NotImplemented would end in Python's own error, which gives no remedy.
    """
    if hasattr(other, "__portabug_backend__"):
        return cast(T, NotImplemented)
    try:
        result: T = getattr(other, reflected, lambda _: NotImplemented)(operator)
    except Exception:  # A refusal shows it as its context.
        return otherwise(other)
    # A masked array answers with an array of operators.
    is_answer = result is not NotImplemented and getattr(result, "dtype", None) != np.dtype(object)
    return result if is_answer else otherwise(other)
