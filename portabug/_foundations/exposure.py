"""Noticing that f is more than a polynomial of low degree in its matrices.

Such a polynomial has no narrow pulse. To make one, f must get numbers out of a matrix, or apply
a function with narrow features to its entries.
"""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")


class Exposure:
    def __init__(self, is_found: bool = False) -> None:
        self.is_found, self.is_in_f = is_found, False
        #: The ranges in which other functions have proved tame.
        self.ranges: dict[Any, Any] = {}

    def during(self, work: Callable[[], T]) -> T:
        token = _OPEN.set(self)
        try:
            return work()
        finally:
            _OPEN.reset(token)


_OPEN: ContextVar[Exposure | None] = ContextVar("exposure", default=None)


def watched_call(f: Callable[..., T], *arguments: Any) -> T:
    if (exposure := _OPEN.get()) is None:
        return f(*arguments)
    exposure.is_in_f = True
    try:
        return f(*arguments)
    finally:
        exposure.is_in_f = False


def exposed(numbers: T) -> T:
    """What a matrix gives its caller. It counts if that is f, and not the run itself."""
    if (exposure := _OPEN.get()) is not None and exposure.is_in_f:
        exposure.is_found = True
    return numbers


def note_other_function(is_tame: Callable[[dict[Any, Any]], bool]) -> None:
    """One is about to be applied to entries, which may be after f has returned."""
    if (exposure := _OPEN.get()) is not None and not exposure.is_found:
        exposure.is_found = not is_tame(exposure.ranges)
