"""Noticing that f is more than a polynomial of low degree in its matrices.

Such a polynomial has no narrow pulse. To make one, f must get numbers out of a matrix, or apply
another function to its entries.
"""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")


class Exposure:
    is_found = is_in_f = False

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


def note_other_function() -> None:
    """One is about to be applied to entries, which may be after f has returned."""
    if (exposure := _OPEN.get()) is not None:
        exposure.is_found = True
