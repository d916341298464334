"""Times that keep their precision however late the run starts."""

from __future__ import annotations

from typing import NamedTuple


class Instant(NamedTuple):
    """The time `t + lag`, where `t` is the nearest float. Instants compare as their times do."""

    t: float
    lag: float = 0.0

    def plus(self, h: float) -> Instant:
        offset = self.lag + h
        t = self.t + offset
        moved = t - self.t
        return Instant(t, (self.t - (t - moved)) + (offset - moved))

    def since(self, t: float) -> float:
        return (self.t - t) + self.lag
