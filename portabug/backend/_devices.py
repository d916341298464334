"""Following the device of the arrays, for libraries that work on a current device instead."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable
from functools import cached_property, wraps
from typing import Any, TypeVar, cast

import numpy as np

from portabug.backend._protocol import Backend
from portabug.backend._registry import is_array, named, owner

F = TypeVar("F", bound=Callable[..., Any])
C = TypeVar("C", bound=type)

# Types that never name a device. Others join them as they are met.
_DEVICELESS = {np.ndarray, np.float64, int, float, complex, slice, str, type(None)}
# A longer list is one of numbers.
_LONGEST_SEARCHED = 16


def _selecting(values: Iterable[Any]) -> Backend | None:
    """The first backend among some arguments whose device must be made the current one."""
    for value in values:
        if (kind := type(value)) in _DEVICELESS:
            continue
        backend: Backend | None = None
        if (find := getattr(kind, "__portabug_backend__", None)) is not None:
            backend = find(value)
        elif isinstance(value, (tuple, list)):
            backend = _selecting(value[:_LONGEST_SEARCHED])
        elif isinstance(value, dict):
            backend = _selecting(value.values())
        elif isinstance(value, Backend):
            backend = value
        elif not hasattr(kind, "device"):
            _DEVICELESS.add(kind)
        elif is_array(value):
            backend = owner(value)
        if backend is not None and backend.has_current_device:
            return backend
    return None


def on_own_device(function: F) -> F:
    """For what users call. A `backend` argument decides, or else the first matrix or array."""

    @wraps(function)
    def placed(*args: Any, **kwargs: Any) -> Any:
        if isinstance(asked := kwargs.get("backend"), str):
            asked = kwargs["backend"] = named(asked)
        backend = _selecting((asked, *args, *kwargs.values()) if kwargs else args)
        if backend is None:
            return function(*args, **kwargs)
        with backend.selecting():
            return function(*args, **kwargs)

    return cast(F, placed)


def methods_on_own_device(*exempt: str) -> Callable[[C], C]:
    """Make a class's methods, but for those named, select the device of their arguments."""

    def decorate(cls: C) -> C:
        for name, member in list(vars(cls).items()):
            if name in (*exempt, "__portabug_backend__"):
                continue
            if isinstance(member, cached_property):
                member.func = on_own_device(member.func)
            elif isinstance(member, property) and member.fget is not None:
                setattr(cls, name, property(on_own_device(member.fget)))
            elif isinstance(member, staticmethod):
                setattr(cls, name, staticmethod(on_own_device(member.__func__)))
            elif inspect.isfunction(member):
                setattr(cls, name, on_own_device(member))
        return cls

    return decorate
