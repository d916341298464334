"""Looking between the nodes of a step, for what f does in time that a method would not see."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from portabug._foundations.types import Small
from portabug._methods.scheme import Gauge
from portabug._state.kind import Slopes

# Fractions of the step. No two are in a rational ratio, so no period fits between all of them.
# Each is far from those before it, as interpolation needs.
_LOOKS = tuple(
    math.sqrt(square) for square in (0.967, 0.211, 0.0347, 0.601, 0.0031, 0.839, 0.101, 0.389)
)
# Say that f changed too fast for a step of length h. A time s later, steps are at most
# _FIRST_SHARE·h + _GROWTH·s long, and they take all the looks until s is _WARY_STEPS·h.
_FIRST_SHARE, _GROWTH, _WARY_STEPS = 1 / 3, 0.25, 20


class Surprise(NamedTuple):
    """The last step in which f changed too fast to follow. Where one switch is, more may be."""

    elapsed: float = 0.0
    h: float = 0.0

    def updated(self, elapsed: float, h: float) -> Surprise:
        """After another such step. One within the last is only closing in on the same switch."""
        return self if elapsed < self.elapsed + self.h else Surprise(elapsed, h)

    def longest_step(self, elapsed: float) -> float:
        return _FIRST_SHARE * self.h + _GROWTH * (elapsed - self.elapsed) if self.h else math.inf

    def is_recent(self, elapsed: float) -> bool:
        return elapsed < self.elapsed + _WARY_STEPS * self.h


class Lookout(NamedTuple):
    """How closely one member's slope must be predicted: within `allowed`, or `rtol` of its size."""

    gauge: Gauge
    allowed: float
    rtol: float

    def accepts(self, seen: Small, predicted: Small) -> bool:
        error = self.gauge.effect(seen - predicted)
        return error <= max(self.allowed, self.rtol * self.gauge.effect(seen))


def is_resolved(
    f: Callable[[float], Slopes], h: float, lookouts: list[Lookout], wary: bool
) -> bool:
    """Whether f, at one state, follows a polynomial in t over a step of length h.

    Each look is predicted from those before it, until one is right. If f does not depend on t,
    that is the first. A `wary` check takes them all.
    """

    def look(time: float) -> list[Small]:
        return [each.gauge.samples(F) for each, F in zip(lookouts, f(time), strict=True)]

    times, samples, is_right = [0.0], [look(0.0)], False
    for time in _LOOKS:
        seen = look(time * h)
        weights = [math.prod((time - b) / (a - b) for b in times if b != a) for a in times]
        predicted = (np.tensordot(weights, known, 1) for known in zip(*samples, strict=True))
        is_right = all(map(Lookout.accepts, lookouts, seen, predicted))
        if not is_right:
            times.append(time)
            samples.append(seen)
        elif not wary:
            break
    return is_right
