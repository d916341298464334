"""Measuring how much of a step's error the flow forgets, and how fast.

Arnoldi's method follows that error under the derivative of f. The rate is that of the least damped
direction that it finds. Eigenvalues would promise more, but they say nothing if the derivative
turns in time, as it does on a limit cycle. What leaves the directions found counts as lasting.
"""

from __future__ import annotations

import contextlib
import math
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from portabug._control.budget import Budget, Damping
from portabug._control.coupling import rules_for
from portabug._control.settings import Settings
from portabug._control.state import State
from portabug._control.tuning import TUNING
from portabug._equation.running import RunningEquation
from portabug._foundations.account import timed
from portabug._foundations.types import Small
from portabug._methods.linearised import Deviation, Linearised, inner
from portabug._methods.scheme import Scheme
from portabug._state.kind import Members
from portabug._state.outcome import Outcomes
from portabug.backend import small

_DIRECTIONS = 8
_ENOUGH = 1e-3  # A lasting part that is not worth lowering.
_DECAYS, _MOST_TIMES = 8, 400  # An error is followed for so many e-folds, at so many times.


class DampingWatch(NamedTuple):
    f: RunningEquation
    settings: Settings

    @timed("checks")
    def budget(
        self, state: State, ends: Outcomes, h: float, method: Scheme | None, is_felt: bool = False
    ) -> Budget:
        """After a step from `state`, for which `f` is still prepared, but without its errors.

        With a `method`, the error of time stepping counts too. It `is_felt` if it set the step.
        """
        budget, step = state.budget.after(abs(h)), state.steps
        is_crowded = any(end.shares > TUNING.far_shares for end in ends)
        if not budget.needs_damping(step, is_felt or is_crowded):
            return budget
        lasting, rate = 1.0, 0.0
        with contextlib.suppress(Exception):  # f need not accept states that the run never reaches.
            lasting, rate = self._measured(state, ends, h, method)
        wait = TUNING.damping_interval if lasting < 1 else max(TUNING.damping_interval, step)
        return budget.knowing(Damping(lasting, rate / abs(h), step + wait))

    def _measured(
        self, state: State, ends: Outcomes, h: float, method: Scheme | None
    ) -> tuple[float, float]:
        f, least_rate = self.f, abs(h) / (self.settings.elapsed(state.time) + abs(h))
        at_end, Y = partial(f.part("f", f.given), h), tuple(end.y for end in ends)
        # Each use gets its own frames, so that what one has missed is no leak of the other.
        linearised = partial(Linearised, at_end, f.kinds, Y, at_end(Y), h)
        if not (state.budget.damping.rate or _rate_toward(linearised(), state.y) > least_rate):
            return 1.0, 0.0
        error = (derivative := linearised()).truncated(ends)
        if method is not None:
            stepping = derivative.toward(self._in_halves(state, h, method))
            error = _plus(stepping, 1.0, derivative.widened(error))
        return _forgetting(derivative, error, least_rate)

    def _in_halves(self, state: State, h: float, method: Scheme) -> Members:
        """The step again, since an embedded estimate need not point where the error does.

        On a limit cycle it points across the orbit, where errors decay, and the error along it.
        """
        Y, f = state.y, self.f
        rules = rules_for(f.kinds, state, abs(h) / 2, state.budget.truncation_share / 2)
        for start in 0.0, h / 2:
            Y = tuple(end.y for end in method.step(f, start, Y, h / 2, rules, False))
        return Y


def _norm(v: Deviation) -> float:
    return math.hypot(*map(small.norm, v))


def _plus(v: Deviation, factor: float, w: Deviation) -> Deviation:
    return [x + factor * y for x, y in zip(v, w, strict=True)]


def _rate_toward(derivative: Linearised, Y: Members) -> float:
    """An error of phase lies along the state's motion. Unless that is damped, none is forgiven."""
    v = derivative.toward(Y)
    if not (size := _norm(v)):
        return math.inf
    image, _ = derivative([x / size for x in v])
    return -inner(derivative.widened(v), image) / size


def _forgetting(derivative: Linearised, v: Deviation, least_rate: float) -> tuple[float, float]:
    """The part of the error v that may last, and the rate in a step at which the rest decays."""
    H, directions, found = np.zeros((_DIRECTIONS + 1,) * 2), [], (1.0, 0.0)
    for k in range(1, _DIRECTIONS + 1):
        if found[0] < _ENOUGH or not (size := _norm(v)):
            break
        directions.append([x / size for x in v])
        v, leak = derivative(directions[-1])
        for i, direction in enumerate(map(derivative.widened, directions)):
            H[i, k - 1] = inner(direction, v)
            v = _plus(v, -H[i, k - 1], direction)
        H[k, k - 1] = _norm(v)
        rate = -float(np.linalg.eigvalsh(H[:k, :k] + H[:k, :k].T)[-1]) / 2
        if not rate > least_rate:
            break
        found = min(found, (_leaving(H[: k + 1, : k + 1], rate) + leak / rate, rate))
    return found


def _leaving(H: Small, rate: float) -> float:
    """All that flows into the last direction, as the first decays under H."""
    flow = scipy.linalg.expm(H * (_DECAYS / rate / _MOST_TIMES))
    path = [np.eye(len(H))[0]]
    for _ in range(_MOST_TIMES):
        path.append(flow @ path[-1])
    return float(np.abs(np.diff(np.array(path)[:, -1])).sum() + small.norm(path[-1][:-1]))
