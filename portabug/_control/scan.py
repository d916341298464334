"""Finding how far a polynomial in t predicts some slopes."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np

from portabug._foundations.types import Small
from portabug._methods.scheme import Gauge
from portabug._state.kind import Slopes

# A polynomial has at most so many nodes in a window, and so many in a step.
_MOST_NODES, _NODES_IN_A_STEP = 28, 8
GROWTH = 4  # Of a window that has fitted. One that has not shrinks by as much.
# If f differs from its prediction by d, a step errs by about h·d over this number.
_SURPRISE_PER_ERROR = 4
_NARROW = 100  # A step across a switch errs so many times less than it may, or it is rejected.
_BLUR_MARGIN = 30  # A polynomial amplifies the rounding of its times.

_Look: TypeAlias = list[Small] | None


@cache
def _leja_points() -> list[float]:
    """In [0, 1], each far from those before it. They are irrational, so no period fits them all."""
    grid, points = np.sin(np.linspace(0, np.pi / 2, 212)) ** 2, [0.0, 1.0]
    while len(points) < _MOST_NODES:
        points.append(float(grid[np.abs(grid[:, None] - points).prod(axis=1).argmax()]))
    return points


class Lookout(NamedTuple):
    """How closely one member's slope must be predicted: within `allowed`, or `rtol` of its size."""

    gauge: Gauge
    allowed: float
    rtol: float

    def surprise(
        self, seen: Small, known: Small, weights: Small, part: float, blur: float
    ) -> float:
        """In units of what is allowed, if it acts for this part of a step."""
        predicted = (weights @ known.reshape(len(known), -1)).reshape(seen.shape)
        size = self.gauge.effect(np.abs(known).max(axis=0))
        allowed = max(self.allowed / part, max(self.rtol, blur) * size, 5e-324)
        return self.gauge.effect(seen - predicted) / allowed / _SURPRISE_PER_ERROR


class Scan:
    """Its times count from the present, in the direction of the run."""

    def __init__(
        self,
        f: Callable[[float], Slopes],
        lookouts: list[Lookout],
        h: float,
        blur: Callable[[float], float],
        spacing: Callable[[float], float],
    ) -> None:
        """A time is uncertain by its `blur`, and the next look at most its `spacing` away."""
        self._f, self._lookouts, self._h, self._blur, self._spacing = f, lookouts, h, blur, spacing
        self._looks: dict[float, _Look] = {0.0: self._sampled(0.0)}
        self._nodes: list[float] = []
        self._required: list[float] = []

    def smooth_until(self, window: float, suspects: list[float]) -> tuple[float, float]:
        """Also the time by which f has switched after that, or 0."""
        for time in suspects:
            if 0 < time <= window:
                self._look(time)
        width = window
        while width > self._blur(0.0) and not self._fits(width):
            width /= GROWTH
        return (window, 0.0) if width == window else self._extended(width)

    def fitted_until(self, window: float, times: list[float]) -> float:
        """A width in which the looks at all these times are predicted, or less than the first."""
        self._required = times
        while window > times[0] and not self._fits(window):
            window /= GROWTH
        return window

    @property
    def longest_step(self) -> float:
        """A longer one could span a whole period, and miss it in all its stages."""
        count = len(self._nodes)
        return max(self._nodes) * _NODES_IN_A_STEP / count if count > _NODES_IN_A_STEP else math.inf

    def _sampled(self, time: float) -> list[Small]:
        pairs = zip(self._lookouts, self._f(time), strict=True)
        return [lookout.gauge.samples(F) for lookout, F in pairs]

    def _look(self, time: float) -> _Look:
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
        blur = _BLUR_MARGIN * self._blur(time) / time
        known = zip(*(self._looks[node] or () for node in nodes), strict=True)
        return max(
            lookout.surprise(x, np.array(samples), weights, part, blur)
            for lookout, x, samples in zip(self._lookouts, seen, known, strict=True)
        )

    def _fits(self, width: float) -> bool:
        """Add nodes until two in a row are predicted, and all other looks in the window.

        One may be right by chance, as where both ends are zeros of a periodic source.
        """
        self._nodes, right = [0.0], 0
        for point in _leja_points()[1:]:
            if self._look(time := point * width) is None:
                return False
            right = right + 1 if self._surprise(time, width) <= 1 else 0
            self._nodes.append(time)
            if right > 1 and all(self._surprise(s, width) <= 1 for s in self._checks(width)):
                return True
        return False

    def _checks(self, end: float) -> Iterator[float]:
        """The times of the looks so far up to `end`, and of more where those are too far apart."""
        last = 0.0
        for time in sorted(time for time in {*self._looks, *self._required} if 0 < time <= end):
            while (parts := math.ceil((time - last) / self._spacing(last))) > 1:
                yield (last := last + (time - last) / parts)
            yield (last := time)

    def _extended(self, clear: float) -> tuple[float, float]:
        """Follow the polynomial beyond the window that it fits, and close in on where it fails."""
        if clear <= (blur := self._blur(0.0)):
            self._nodes.clear()
            return blur, 0.0
        for rough in self._checks(math.inf):
            if rough > clear and self._surprise(rough, rough) > 1:
                break
            clear = max(clear, rough)
        while rough - clear > self._blur(rough):
            if self._surprise(rough, _NARROW * (rough - clear)) <= 1:
                break
            middle = (clear + rough) / 2
            is_rough = self._surprise(middle, middle) > 1
            clear, rough = (clear, middle) if is_rough else (middle, rough)
        return clear, rough
