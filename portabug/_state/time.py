"""The span of a run, and times that keep their precision however late it starts."""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple


def time_slack(start: float, t: float, is_single: bool = False) -> float:
    """How far a user's time may miss t, from a sum in a loop or from single precision."""
    slack = (4 * 2.0**-23 if is_single else 1e-12) * max(abs(start), abs(t))
    return min(slack, max(1e-6 * abs(t - start), 8 * math.ulp(t)))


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

    def until(self, other: Instant) -> float:
        return other.since(self.t) - self.lag


@dataclass(frozen=True, eq=False)
class Span:
    start: float
    end: float
    #: The step, if it is fixed.
    dt: float | None
    #: In ascending order, and within the span.
    jumps: tuple[float, ...]

    @cached_property
    def direction(self) -> float:
        return math.copysign(1.0, self.end - self.start)

    @cached_property
    def duration(self) -> float:
        return abs(self.end - self.start)

    def elapsed(self, time: Instant) -> float:
        return abs(time.since(self.start))

    def rounding(self, t: float) -> float:
        """Times this close to t are the same. Only a grid of fixed steps needs that slack."""
        return 0.0 if self.dt is None else 8 * math.ulp(max(abs(self.start), abs(t)))

    def jumps_around(self, time: Instant) -> tuple[float, float]:
        """The jumps just below and just above a step that starts at `time`, or ∓inf."""
        if not self.jumps:
            return -math.inf, math.inf
        side = time.lag or self.direction
        i = (bisect.bisect_right if side > 0 else bisect.bisect_left)(self.jumps, time.t)
        return self.jumps[i - 1] if i else -math.inf, (*self.jumps[i : i + 1], math.inf)[0]

    def next_jump(self, time: Instant) -> float:
        """The first after `time` in the direction of the run, or else its end."""
        below, above = self.jumps_around(time)
        return min(self.end, above) if self.direction > 0 else max(self.end, below)

    def smooth_interval(self, time: Instant, h: float) -> tuple[float, float]:
        """The times at which a step of length h from `time` may evaluate f."""
        (below, above), (low, high) = self.jumps_around(time), sorted((self.start, self.end))

        def margin(jump: float) -> float:
            # f may compute the time of its jump in another way, and round it differently.
            return max(math.ulp(jump), min(8 * math.ulp(jump), 1e-9 * abs(h)))

        low = low if math.isinf(below) else below + margin(below)
        return low, high if math.isinf(above) else above - margin(above)
