"""Scanning f ahead in time, for switches and pulses that the stages of a step would miss.

The state is held fixed, and f is looked at over a window of several steps. If a polynomial in t
predicts all looks, those steps need none of their own. If not, the scan finds where it fails, and a
step ends there.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from portabug._control import limits
from portabug._control.error import allowed_error, roundoff
from portabug._control.settings import Settings
from portabug._control.state import Outlook, State
from portabug._control.tuning import TUNING
from portabug._equation.running import RunningEquation
from portabug._foundations.types import Small
from portabug._methods.scheme import Gauge
from portabug._state.kind import Slopes
from portabug._state.time import Instant

_MOST_NODES, _NODES_IN_A_STEP = 28, 8
_SHRINKING = 4
_UNEVEN = math.sqrt(1.03)  # Even parts of a round time would meet the zeros of a periodic source.
# The looks in a longest step if no error has set it, and in the time since the last switch.
_IDLE_LOOKS, _WARY_LOOKS = 6, 30
# If f differs from its prediction by d, a step errs by about h·d over this number.
_SURPRISE_PER_ERROR = 4

Look = list[Small] | None


@functools.cache
def _leja_points() -> list[float]:
    """In [0, 1], each far from those before it. They are irrational, so no period fits them all."""
    grid, points = np.sin(np.linspace(0, np.pi / 2, 212)) ** 2, [0.0, 1.0]
    while len(points) < _MOST_NODES:
        points.append(float(grid[np.abs(grid[:, None] - points).prod(axis=1).argmax()]))
    return points


class _Lookout(NamedTuple):
    """How closely one member's slope must be predicted: within `allowed`, or `rtol` of its size."""

    gauge: Gauge
    allowed: float
    rtol: float

    def surprise(self, seen: Small, known: Small, weights: Small, part: float) -> float:
        """In units of what is allowed, if it acts for this part of a step."""
        predicted = (weights @ known.reshape(len(known), -1)).reshape(seen.shape)
        size = self.gauge.effect(np.abs(known).max(axis=0))
        allowed = max(self.allowed / part, self.rtol * size, 5e-324)
        return self.gauge.effect(seen - predicted) / allowed / _SURPRISE_PER_ERROR


class _Scan:
    """Its times count from the present, in the direction of the run."""

    def __init__(
        self,
        f: Callable[[float], Slopes],
        lookouts: list[_Lookout],
        h: float,
        blur: float,
        spacing: Callable[[float], float],
    ) -> None:
        """Times are uncertain by `blur`. After each look, the next is at most `spacing` away."""
        self._f, self._lookouts, self._h, self._blur, self._spacing = f, lookouts, h, blur, spacing
        self._looks: dict[float, Look] = {0.0: self._sampled(0.0)}
        self._nodes: list[float] = []

    def smooth_until(self, window: float) -> tuple[float, float]:
        """Also the time by which f has switched after that, or 0."""
        width = window
        while width > self._blur and not self._fits(width):
            width /= _SHRINKING
        return (window, 0.0) if width == window else self._extended(width)

    @property
    def longest_step(self) -> float:
        """A longer one could span a whole period, and miss it in all its stages."""
        count = len(self._nodes)
        return max(self._nodes) * _NODES_IN_A_STEP / count if count > _NODES_IN_A_STEP else math.inf

    def _sampled(self, time: float) -> list[Small]:
        pairs = zip(self._lookouts, self._f(time), strict=True)
        return [lookout.gauge.samples(F) for lookout, F in pairs]

    def _look(self, time: float) -> Look:
        if time not in self._looks:
            try:
                self._looks[time] = self._sampled(time)
            except Exception:  # The run may never get there. If it does, a step reports it.
                self._looks[time] = None
        return self._looks[time]

    def _surprise(self, time: float, duration: float) -> float:
        """That of a look, for the polynomial through the nodes, if it acts for so long."""
        if (seen := self._look(time)) is None:
            return math.inf
        nodes, part = self._nodes, min(1.0, duration / self._h)
        weights = np.array(
            [math.prod((time - b) / (a - b) for b in nodes if b != a) for a in nodes]
        )
        known = zip(*(self._looks[node] or () for node in nodes), strict=True)
        return max(
            lookout.surprise(x, np.array(samples), weights, part)
            for lookout, x, samples in zip(self._lookouts, seen, known, strict=True)
        )

    def _fits(self, width: float) -> bool:
        """Add nodes until their polynomial predicts the next, and all other looks in the window."""
        self._nodes = [0.0]
        for point in _leja_points()[1:]:
            if self._look(time := point * width) is None:
                return False
            # The ends alone may both be zeros of a periodic source.
            is_predicted = point < 1 and self._surprise(time, width) <= 1
            self._nodes.append(time)
            if is_predicted and all(self._surprise(s, width) <= 1 for s in self._checks(width)):
                return True
        return False

    def _checks(self, end: float) -> Iterator[float]:
        """The times of the looks so far up to `end`, and of more where those are too far apart."""
        last = 0.0
        for time in sorted(time for time in self._looks if 0 < time <= end):
            while (parts := math.ceil((time - last) / self._spacing(last))) > 1:
                yield (last := last + _UNEVEN * (time - last) / parts)
            yield (last := time)

    def _extended(self, clear: float) -> tuple[float, float]:
        """Follow the polynomial beyond the window that it fits, and close in on where it fails."""
        if clear <= self._blur:
            return self._blur, 0.0
        for rough in self._checks(math.inf):
            if rough > clear and self._surprise(rough, rough) > 1:
                break
            clear = max(clear, rough)
        while rough - clear > self._blur and self._surprise(rough, rough - clear) > 1:
            middle = clear + _UNEVEN * (rough - clear) / 2
            is_rough = self._surprise(middle, middle) > 1
            clear, rough = (clear, middle) if is_rough else (middle, rough)
        is_switch = self._surprise(rough, rough) > _SHRINKING
        return clear, rough if is_switch else 0.0


def scanned(f: RunningEquation, settings: Settings, state: State, h: float) -> Outlook:
    """The outlook for a step that would have the length h, renewed unless it covers that."""
    seen, now = state.control.outlook, settings.elapsed(state.time)
    blur = limits.time_blur(settings, state)
    if now + h <= seen.clear + blur or now + blur < seen.clear < seen.rough:
        return seen
    if now + blur < seen.rough:  # The switch is so near that the step across it cannot matter.
        return Outlook(seen.rough, 0.0, 0.0, math.inf, seen.rough, seen.rough - seen.switch)

    below, above = settings.jumps_around(state.time)
    end = min(settings.end, above) if settings.direction > 0 else max(settings.end, below)
    window = min(max(_SHRINKING * seen.width, 2 * h), TUNING.window * h)
    remaining = abs(state.time.since(end))
    window = remaining if remaining < window + 2 * h else window
    reach = settings.direction * window
    f.begin(
        state.time, state.y, reach, Instant(end) if window == remaining else state.time.plus(reach)
    )

    widest = TUNING.look_spacing * h
    if state.control.last_error < TUNING.idle:
        widest = min(widest, limits.default_longest(settings, state) / _IDLE_LOOKS)

    def spacing(time: float) -> float:
        since = now + time - seen.switch
        return min(widest, max(seen.interval / 2, since / _WARY_LOOKS)) if seen.interval else widest

    lookouts = []
    for i, gauge in enumerate(settings.method.gauges(f, settings.direction * h)):
        Y = state.y[i]
        rtol = max(state.budget.step_share * f.kinds[i].rtol, roundoff(Y), 30 * blur / h)
        lookouts.append(_Lookout(gauge, allowed_error(f.kinds[i], state, i, Y.norm(), h), rtol))
    watched = settings.method.watched(f, state.y, settings.direction * h)
    scan = _Scan(lambda time: watched(settings.direction * time), lookouts, h, blur, spacing)
    clear, rough = scan.smooth_until(window)
    width = clear if clear == window else clear / 2
    return Outlook(now + clear, rough and now + rough, width, scan.longest_step, *seen[-2:])
