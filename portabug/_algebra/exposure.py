"""Noticing that f is more than a polynomial of low degree in its matrices.

Such a polynomial has no narrow pulse. To make one, f must get numbers out of a matrix, or apply
another function to its entries.
"""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from typing import TypeVar

from portabug._algebra.reading import PLAIN, current_reading

T = TypeVar("T")

_HIGHEST_DEGREE = 8  # The stages of the ten steps that a run has at least would show its shape.


class Exposure:
    is_found = False

    def during(self, work: Callable[[], T]) -> T:
        token = _OPEN.set(self)
        try:
            return work()
        finally:
            _OPEN.reset(token)


_OPEN: ContextVar[Exposure | None] = ContextVar("exposure", default=None)


def exposed(numbers: T) -> T:
    """What a matrix gives its caller. It counts if that is f, and not the run itself."""
    if (exposure := _OPEN.get()) is not None and current_reading() is not PLAIN:
        exposure.is_found = True
    return numbers


def note_function(degree: Callable[[], float]) -> None:
    """An entrywise function is about to be evaluated, which may be after f has returned."""
    if (exposure := _OPEN.get()) is not None and not exposure.is_found:
        exposure.is_found = degree() > _HIGHEST_DEGREE
