"""Measuring how much of a step's error the flow forgets, and how fast.

Arnoldi's method follows that error under the derivative of f. The rate is that of the least damped
direction that it finds. Eigenvalues would promise more, but they say nothing if the derivative
turns in time, as it does on a limit cycle. What leaves the directions found counts as lasting.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from portabug._control.budget import Damping
from portabug._control.tuning import TUNING
from portabug._equation.running import RunningEquation
from portabug._foundations.types import Small
from portabug._state.outcome import Outcomes
from portabug.backend import small

_DIRECTIONS = 8
_ENOUGH = 1e-3  # A lasting part that is not worth lowering.
_DECAYS, _MOST_TIMES = 8, 400  # An error is followed for so many e-folds, at so many times.


def measured(
    f: RunningEquation, outcomes: Outcomes, h: float, elapsed: float, step: int
) -> Damping:
    """After the step of length h with this number, for which `f` is still prepared."""
    lasting, rate = 1.0, 0.0
    with contextlib.suppress(Exception):  # f need not accept states that the run does not reach.
        lasting, rate = _forgetting(*_linearised(f, outcomes, h), abs(h) / elapsed)
    wait = TUNING.damping_interval if lasting < 1 else max(TUNING.damping_interval, step)
    return Damping(lasting, rate / abs(h), step + wait)


def _linearised(
    f: RunningEquation, outcomes: Outcomes, h: float
) -> tuple[Callable[[Small], Small], Small]:
    """h times the derivative of f and the error, for vectors in units of the tolerances."""
    errors = [outcome.error for outcome in outcomes if outcome.error is not None]
    norms = [outcome.y.norm() for outcome in outcomes]
    units = [kind.tolerance(norm) or 1.0 for kind, norm in zip(f.kinds, norms, strict=True)]
    # Midway between the tolerance, to which f is sampled, and the size at which it is not linear.
    reach = math.sqrt(max(1.0, min(norm / unit for norm, unit in zip(norms, units, strict=True))))
    ends = np.cumsum([error.coordinates.size for error in errors])

    def joined(parts: list[Small]) -> Small:
        return np.concatenate([x.ravel() / unit for x, unit in zip(parts, units, strict=True)])

    def slope(v: Small) -> Small:
        parts = zip(errors, np.split(v, ends[:-1]), units, strict=True)
        Y = tuple(error.moved(reach * unit * x) for error, x, unit in parts)
        F = f.part("f", f.given)(h, Y)
        return joined([error.projected(G) for error, G in zip(errors, F, strict=True)])

    start = joined([error.coordinates for error in errors])
    centre = slope(0 * start)
    return lambda v: (slope(v) - centre) * (h / reach), start


def _forgetting(
    derivative: Callable[[Small], Small], error: Small, least_rate: float
) -> tuple[float, float]:
    """The part of the error that may last, and the rate for each step at which the rest decays."""
    H, directions, found = np.zeros((_DIRECTIONS + 1,) * 2), [], (1.0, 0.0)
    for k in range(1, _DIRECTIONS + 1):
        if found[0] < _ENOUGH or not (size := small.norm(error)):
            break
        directions.append(error / size)
        error = derivative(directions[-1])
        for i, v in enumerate(directions):  # f may conjugate, so it is linear over the reals only.
            H[i, k - 1] = np.vdot(v, error).real
            error = error - H[i, k - 1] * v
        H[k, k - 1] = small.norm(error)
        rate = -float(np.linalg.eigvalsh(H[:k, :k] + H[:k, :k].T)[-1]) / 2
        if not rate > least_rate:
            break
        found = min(found, (_leaving(H[: k + 1, : k + 1], rate), rate))
    return found


def _leaving(H: Small, rate: float) -> float:
    """All that flows into the last direction, as the first decays under H."""
    flow = scipy.linalg.expm(H * (_DECAYS / rate / _MOST_TIMES))
    path = [np.eye(len(H))[0]]
    for _ in range(_MOST_TIMES):
        path.append(flow @ path[-1])
    return float(np.abs(np.diff(np.array(path)[:, -1])).sum() + small.norm(path[-1][:-1]))
