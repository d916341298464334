"""Where the time of a run goes, and what it has met. Nothing in a run depends on this."""

from __future__ import annotations

import time
from collections import Counter, defaultdict
from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

# Work that is done for the sake of an output counts for that, whatever it consists of.
_PARTS = {"f", "sampling", "entries", "solves"}
_UNDIVIDED = {"between", "pulses", "user", "checkpoint"}


class Account:
    """Each second counts for the innermost activity, and so only once."""

    def __init__(self) -> None:
        #: By topic, how often each thing has been noted. The topic "seconds" is by activity.
        self.topics = defaultdict[str, Counter[str]](Counter)
        self.activity: str | None = None
        self._since = 0.0

    def switch(self, activity: str | None) -> str | None:
        """Also gives the one before."""
        before, now = self.activity, time.perf_counter()
        if before is not None:
            self.topics["seconds"][before] += now - self._since  # type: ignore[assignment]
        self.activity, self._since = activity, now
        return before

    def during(self, activity: str, work: Callable[[], T]) -> T:
        token, before = _OPEN.set(self), self.switch(activity)
        try:
            return work()
        finally:
            self.switch(before)
            _OPEN.reset(token)

    def fields(self) -> dict[str, Any]:
        return {topic: dict(counts) for topic, counts in self.topics.items()}


_OPEN: ContextVar[Account | None] = ContextVar("account", default=None)


def note(topic: str, what: str, only_within: str | None = None) -> None:
    if (account := _OPEN.get()) is not None and only_within in (None, account.activity):
        account.topics[topic][what] += 1


def note_activity(topic: str) -> None:
    if (account := _OPEN.get()) is not None:
        note(topic, account.activity or "")


def timed(activity: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    is_part = activity in _PARTS

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @wraps(function)
        def counted(*args: P.args, **kwargs: P.kwargs) -> T:
            if (account := _OPEN.get()) is None or (is_part and account.activity in _UNDIVIDED):
                return function(*args, **kwargs)
            before = account.switch(activity)
            try:
                return function(*args, **kwargs)
            finally:
                account.switch(before)

        return counted

    return decorate
