"""How entrywise terms are read. While a run calls `f`, it puts its own way in the place of this."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")


class Reading:
    """Outside a run: every entry is read, and operands are right to roundoff."""

    def uncertainty(self) -> float:
        """The share of an operand's largest entry by which its entries may be wrong."""
        return 0.0

    def samples(self, shape: tuple[int, int]) -> bool:
        """Whether terms of this shape may be sampled, and should keep their formula until then."""
        return False

    def before_operator(self, matrix: Any) -> Any:
        """The form of a `LazySum` to which an operator is applied."""
        return matrix.resolved()

    def to_roundoff(self, matrix: Any, by_rows: bool = False) -> Any:
        """A cheap form of a `LazySum` whose use is unknown. `by_rows` asks that of each row."""
        return matrix

    def watch(self, fault: Callable[[], str | None]) -> None:
        """Take note of a question whose answer may explain a NaN."""

    def during(self, call: Callable[[], T]) -> T:
        token = _CURRENT.set(self)
        try:
            return call()
        finally:
            _CURRENT.reset(token)


PLAIN = Reading()
_CURRENT: ContextVar[Reading] = ContextVar("reading", default=PLAIN)
current_reading = _CURRENT.get
