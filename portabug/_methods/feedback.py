"""Measuring how stiff g is, the part of F that a stiff method takes explicitly.

If g undoes what the stiff part does, a step hardly moves the state, whatever its length.
Steps of different lengths then agree, so no comparison of them can show the error.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from portabug._algebra.lazy_sum import LazySum
from portabug._array.matrices import LowRank
from portabug._foundations.errors import NonFiniteError, NotConverged
from portabug._foundations.types import Small
from portabug._stepping.frame import Frame, Point
from portabug._stepping.outcome import Feedback
from portabug.backend import small

# The size of a disturbance beside the state. It is well above the error of a sampled g.
_DISTURBANCE = 1e-3
_DISTURBANCE_RANK = 4
# Below this stiffness, a second look could not find a feedback that matters.
_MILD = 0.05


def _unit(S: Small) -> Small:
    return S / (small.norm(S) or 1.0)


def _dominant(S: Small) -> Small:
    left, core, right, _ = Point.of(S, _DISTURBANCE_RANK)
    return _unit(left @ core @ right.T)


def measure_feedback(
    g: Callable[[LowRank], LazySum],
    G: LazySum,
    frame: Frame,
    rate: Small,
    response: Callable[[Small], Small],
) -> Feedback:
    """Two rounds of power iteration on the map from a disturbance to what a step makes of it.

    At the start of the step, g is `G` and the stiff part is `rate`. `response` is what the step
    makes of a constant slope. The frame's own states are not used after this.
    """
    S, h, rank = frame.origin, frame.h, len(frame.start.core) + _DISTURBANCE_RANK
    undisturbed = frame.projected(frame.slope(G, frame.start))
    size = _DISTURBANCE * (small.norm(S) or abs(h) * small.norm(undisturbed))
    if not size:
        return Feedback()

    def reaction(disturbance: Small) -> Small:
        point = Point.of(S + size * disturbance, rank)
        disturbed = frame.projected(frame.slope(g(frame.matrix(point)), point))
        change: Small = (disturbed - undisturbed) / size
        return change

    try:
        # A stiff mode shows in the state or, if it is still empty, in the slope.
        change = reaction(_unit(_unit(S) + _dominant(rate + undisturbed) / 2))
        if abs(h) * small.norm(change) < _MILD:
            return Feedback(abs(h) * small.norm(change))
        disturbance = _dominant(response(change))
        change = reaction(disturbance)
        result = response(change)
        if not np.isfinite(result).all():
            raise NonFiniteError
    except (NonFiniteError, NotConverged):  # The disturbed state is outside the domain of g.
        return Feedback()
    gain = float(np.vdot(disturbance, result).real)
    return Feedback(abs(h) * small.norm(change), gain, small.norm(result))
