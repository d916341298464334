"""Trying one step, and measuring its error against what the tolerance allows."""

from __future__ import annotations

import math
from typing import NamedTuple

from portabug._driver import forcing
from portabug._driver.function import RightHandSide
from portabug._driver.ranks import RankPolicy
from portabug._driver.settings import Settings
from portabug._driver.state import State
from portabug._errors import NonFiniteError
from portabug._methods.base import Method
from portabug._stepping.outcome import Outcome
from portabug._stepping.probe import Probe
from portabug._types import epsilon

_TIME_BLUR = 32  # In units of the last place of the elapsed time.
_ROUNDOFF = 16  # An error of this many ε‖Y‖ is always allowed.
# Directions below this many times what is truncated are judged as if they had that size.
_WEAKEST_DIRECTION = 4
_SHARE_OF_FORCED = 0.01
# The surprise in a look at f is about this many times the error that it would cause.
_SURPRISE_PER_ERROR = 4


class Attempt(NamedTuple):
    """A step and its errors, each in units of what is allowed."""

    #: None if the step was not taken, or was not finite.
    outcome: Outcome | None
    #: The norm of the error, which decides the accuracy.
    size: float
    #: The error among the weak directions, which decides the rank.
    distortion: float = 0.0
    #: Above 1, the step is too long for its error estimate to mean anything.
    invalidity: float = 0.0

    @property
    def error(self) -> float:
        return max(self.size, self.distortion, self.invalidity)


# A step that f changes too fast for. This error shortens it to a third or so.
UNRESOLVED = Attempt(None, 100.0)


class Judge(NamedTuple):
    f: RightHandSide
    settings: Settings
    policy: RankPolicy
    probe: Probe

    def attempt(
        self, method: Method, state: State, h: float, portion: float, wary: bool
    ) -> Attempt:
        """The step that `f` has been prepared for, which an output has cut to a `portion`.

        A `wary` step looks at f more closely.
        """
        try:
            return self._attempt(method, state, h, portion, wary)
        except NonFiniteError:
            return Attempt(None, math.inf)

    def _allowed(self, state: State, norm: float) -> float:
        roundoff = _ROUNDOFF * epsilon(state.y.dtype) * norm
        return max(state.budget.step_share * self.settings.tolerance(norm), roundoff, 5e-324)

    def _attempt(
        self, method: Method, state: State, h: float, portion: float, wary: bool
    ) -> Attempt:
        f, Y, roundoff = self.f, state.y, _ROUNDOFF * epsilon(state.y.dtype)
        # No state is better defined than its time. This matters where a source switches on under
        # a state of zero: there no step, however short, has a small relative error.
        elapsed = self.settings.elapsed(state.time) or (0.0 if Y.norm() else 1e-6 * state.control.h)
        blur = min(1.0, _TIME_BLUR * math.ulp(elapsed) / abs(h))

        gauge = self.settings.method._gauge(f, h, self.probe)
        absolute = _SURPRISE_PER_ERROR * self._allowed(state, Y.norm())
        relative = max(state.budget.step_share * self.settings.rtol, roundoff, 30 * blur)
        is_looked_at = not state.budget.is_waived  # Noise would fail every look.
        if is_looked_at and not forcing.is_resolved(
            f, Y, gauge, absolute, _SURPRISE_PER_ERROR * relative, wary
        ):
            return UNRESOLVED

        rule = self.policy.rule(abs(h), portion * state.budget.truncation_share)
        outcome = method._step(f, 0.0, Y, h, rule, estimate=True)
        assert outcome.error is not None
        size, norm = outcome.error.norm(), max(Y.norm(), outcome.y.norm())
        if not math.isfinite(size):
            raise NonFiniteError
        slack, limit = blur * abs(outcome.y.norm() - Y.norm()), method._distortion_limit
        allowance = state.budget.truncation_share * self.settings.tolerance(norm)
        # A limit on the rank cuts the stages as hard as the result, and that shows in the error.
        forced = max(0.0, outcome.truncation_error - 2 * allowance)
        weakest = max(_WEAKEST_DIRECTION * allowance, (forced + roundoff * norm + slack) / limit)
        distortion = outcome.error.distortion(weakest) / limit if size and weakest else 0.0
        invalidity = min(outcome.feedback.freezing, 1e3) ** method.order
        # Steps need not be exact far below what a limit on the rank loses in them.
        slack += min(_SHARE_OF_FORCED * (forced + outcome.missed), self.settings.tolerance(norm))
        return Attempt(outcome, size / (self._allowed(state, norm) + slack), distortion, invalidity)
