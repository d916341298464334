"""Calling the user's right-hand side, and checking what it returns."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from portabug._algebra.lazy_sum import LazySum
from portabug._array.matrices import LowRank, backend_of
from portabug._driver.autonomy import ignores_time
from portabug._driver.instant import Instant
from portabug._driver.settings import Settings
from portabug._implicit.linear_map import LinearMaps
from portabug._methods.function import Call, checked_result

# Rounding a time by this share of rtol·h does no harm.
_NEGLIGIBLE_LAG = 0.01


class _Slope(NamedTuple):
    offset: float
    Y: LowRank
    F: LazySum


class RightHandSide:
    """`f`, counted and checked, as a function of the time since the start of the present step.

    Under step control it remembers F where a step starts and where it was last evaluated.
    """

    def __init__(self, f: Callable[[float, Any], Any], Y: LowRank, settings: Settings) -> None:
        self.given = settings.method.prepared(f, settings.start, Y)
        self._f = settings.method.evaluated(self.given, Y.shape)
        self._settings, self.calls = settings, 0
        self.start_time = settings.start
        self.ignores_time, self.maps = ignores_time(f), LinearMaps()
        self._first: _Slope | None = None
        self._latest: _Slope | None = None

    def begin(self, start: Instant, Y: LowRank, h: float, end: Instant) -> None:
        """Prepare for a step of length h from Y."""
        self._start, self._origin, self._h, self._end = start, Y, h, end
        self.start_time = start.t
        self._earliest, self._last = self._settings.smooth_interval(start, h)

    def accept(self, Y: LowRank) -> None:
        """End the step at Y. If F is known there and does not jump, the next step reuses it."""
        latest, self._first, self._latest = self._latest, None, None
        is_inside = Instant(self._earliest) <= self._end <= Instant(self._last)
        if latest is not None and latest.Y is Y and latest.offset == self._h and is_inside:
            self._first = latest._replace(offset=0.0)

    def _snapped(self, offset: float) -> float:
        return self._h if abs(offset - self._h) <= 4 * math.ulp(self._h) else offset

    def __call__(self, offset: float, Y: LowRank) -> LazySum:
        offset = self._snapped(offset)
        for known in self._first, self._latest:
            if known is not None and known.Y is Y and known.offset == offset:
                return known.F
        F = self._value("f", self._f, offset, Y)
        if self._settings.dt is None:
            self._latest = _Slope(offset, Y, F)
            if offset == 0 and Y is self._origin:
                self._first = self._latest
        return F

    def part(self, name: str, function: Callable[[float, Any], Any]) -> Call:
        return lambda offset, Y: self._value(name, function, self._snapped(offset), Y)

    def _value(
        self, name: str, function: Callable[[float, Any], Any], offset: float, Y: LowRank
    ) -> LazySum:
        time = self._end if offset == self._h else self._start.plus(offset)
        if min(0.0, self._h) <= offset <= max(0.0, self._h):  # A user's node may lie outside.
            time = min(max(time, Instant(self._earliest)), Instant(self._last))
        F = self._at(name, function, time.t, Y)
        if self.ignores_time or abs(time.lag) <= self._negligible_lag(time):
            return F
        # No float holds this time. After a late start, its neighbours are far apart.
        beyond = math.nextafter(time.t, math.copysign(math.inf, time.lag))
        weight = time.lag / (beyond - time.t)
        return F.scaled(1 - weight).plus(self._at(name, function, beyond, Y).scaled(weight))

    def _negligible_lag(self, time: Instant) -> float:
        return max(
            _NEGLIGIBLE_LAG * (self._settings.rtol or 1e-6) * abs(self._h),
            16 * math.ulp(self._settings.elapsed(time) + abs(self._h)),
        )

    def _at(
        self, name: str, function: Callable[[float, Any], Any], t: float, Y: LowRank
    ) -> LazySum:
        self.calls += 1
        with backend_of(Y).calling_user():
            value = function(t, Y)
        return checked_result(value, Y, name)
