"""Measuring how stiff the explicit part g of a semilinear problem is.

If g undoes what a stiff A or B does, an exponential step hardly moves the state, whatever its
length. Steps of different lengths then agree, so no comparison of them can show the error.
"""

from __future__ import annotations

import numpy as np

from portabug._algebra.lazy_sum import LazySum
from portabug._foundations.errors import NonFiniteError
from portabug._foundations.types import Small
from portabug._methods.function import Function
from portabug._methods.linear_flow import LinearFlow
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


def _leading(S: Small, rank: int) -> Point:
    left, sigma, right = small.svd(S)
    return Point(left[:, :rank], np.diag(sigma[:rank]), right[:, :rank])


def _dominant(S: Small) -> Small:
    left, core, right, _ = _leading(S, _DISTURBANCE_RANK)
    return _unit(left @ core @ right.T)


def measure_feedback(f: Function, t: float, G: LazySum, frame: Frame, flow: LinearFlow) -> Feedback:
    """Two rounds of power iteration on the map from a disturbance to what a step makes of it.

    `G` is g at the start of the step. The frame's own states are not used after this.
    """
    if not callable(f.given.g):
        return Feedback()
    S, h, rank = frame.origin, frame.h, len(frame.start.core) + _DISTURBANCE_RANK
    undisturbed = frame.projected(frame.slope(G, frame.start))
    size = _DISTURBANCE * (small.norm(S) or abs(h) * small.norm(undisturbed))
    if not size:
        return Feedback()

    def reaction(disturbance: Small) -> Small:
        point = _leading(S + size * disturbance, rank)
        disturbed = frame.projected(frame.slope(f(t, frame.matrix(point)), point))
        change: Small = (disturbed - undisturbed) / size
        return change

    try:
        # A stiff mode shows in the state or, if it is still empty, in the slope.
        change = reaction(_unit(_unit(S) + _dominant(flow.rate(S) + undisturbed) / 2))
        if abs(h) * small.norm(change) < _MILD:
            return Feedback(abs(h) * small.norm(change))
        disturbance = _dominant(flow.response(h, change, 0 * change))
        change = reaction(disturbance)
        result = flow.response(h, change, 0 * change)
        if not np.isfinite(result).all():
            raise NonFiniteError
    except NonFiniteError:  # The disturbed state is outside the domain of g.
        return Feedback()
    gain = float(np.vdot(disturbance, result).real)
    return Feedback(abs(h) * small.norm(change), gain, small.norm(result))
