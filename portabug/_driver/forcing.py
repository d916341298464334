"""Looking between the nodes of a step, for what f does in time that a method would not see."""

from __future__ import annotations

import math

import numpy as np

from portabug._algebra.lowrank import LowRank
from portabug._methods.base import Function
from portabug._stepping.probe import Gauge

# Fractions of the step. No two are in a rational ratio, so no period fits between all of them.
# Each is far from those before it, as interpolation needs.
_LOOKS = tuple(
    math.sqrt(square) for square in (0.967, 0.211, 0.0347, 0.601, 0.0031, 0.839, 0.101, 0.389)
)


def is_resolved(
    f: Function, Y: LowRank, h: float, gauge: Gauge, allowed: float, rtol: float
) -> bool:
    """Whether f(t, Y) at this one Y follows a polynomial in t over a step of length h.

    Each look is predicted from those before it, until one is right to within `allowed`, or `rtol`
    of its own size. If f does not depend on t, that is the first.
    """
    times, samples = [0.0], [gauge.samples(f(0.0, Y))]
    for time in _LOOKS:
        seen = gauge.samples(f(time * h, Y))
        weights = [math.prod((time - b) / (a - b) for b in times if b != a) for a in times]
        surprise = gauge.effect(seen - np.tensordot(weights, samples, 1))
        if surprise <= max(allowed, rtol * gauge.effect(seen)):
            return True
        times.append(time)
        samples.append(seen)
    return False
