"""Steps chosen from the tolerances."""

from __future__ import annotations

import math

from portabug._algebra.lowrank import LowRank
from portabug._driver.function import RightHandSide
from portabug._driver.ranks import RankPolicy
from portabug._driver.settings import Settings
from portabug._driver.state import State
from portabug._errors import NonFiniteError, StepFailure
from portabug._stepping.frame import Outcome

SAFETY = 0.9
MIN_FACTOR = 0.2
MAX_FACTOR = 5.0
# Gustafsson's PI gains, to be divided by the order of the local error.
CURRENT_GAIN = 0.7
PREVIOUS_GAIN = 0.4
# As a fraction of the interval. A longer step could jump over a source that acts for a while.
LONGEST_STEP = 0.1
FIRST_BLIND_STEP = 1e-4
TIME_BLUR = 32  # In units of the last place of t.
# A run has stalled if two windows of steps go at a pace that needs this many more.
WINDOW = 200
HOPELESS_STEPS = 1e7

_STIFF = (
    "The problem is likely stiff: write it as a Semilinear and use ExponentialBUG, "
    "or check f for a singularity"
)


class ControlledSteps:
    """A PI controller. A method without its own error estimate is checked by step doubling."""

    def __init__(
        self, f: RightHandSide, settings: Settings, policy: RankPolicy, norm: float
    ) -> None:
        self._f, self._settings, self._policy, self._first_norm = f, settings, policy, norm
        own_order = settings.method._error_order
        self._doubling = own_order is None
        self._exponent = 1 / ((own_order or settings.method.order) + 1)

    def advance(self, state: State, stop: float) -> tuple[State, Outcome]:
        settings, retried = self._settings, False
        self._f.start_from(state.y)
        proposal = state.h or self._first_step(state)
        while True:
            remaining = abs(stop - state.t)
            # Two even steps are better than a full one and a sliver.
            h = remaining if remaining <= 1.01 * proposal else min(proposal, remaining / 2)
            t = stop if h == remaining else state.t + settings.direction * h
            outcome, error = self._attempt(state, t)
            if outcome is not None and error <= 1:
                break
            proposal = h * max(MIN_FACTOR, SAFETY * error**-self._exponent)
            state, retried = state._replace(rejected=state.rejected + 1), True
            if proposal < self._shortest(state.t):
                raise StepFailure(self._collapse(state, proposal, finite=outcome is not None))

        error = max(error, 1e-10)
        factor = SAFETY * (error**-CURRENT_GAIN * state.last_error**PREVIOUS_GAIN) ** self._exponent
        factor = min(max(factor, MIN_FACTOR), 1.0 if retried else MAX_FACTOR)
        if h < proposal and factor >= 1:  # Cut short by an output time, which says nothing.
            proposal, error = max(proposal, h * factor), state.last_error
        else:
            proposal = h * factor
        if proposal < self._shortest(t):
            raise StepFailure(self._collapse(state, proposal, finite=True))
        proposal = min(proposal, LONGEST_STEP * settings.duration)
        state = state._replace(t=t, h=proposal, last_error=max(error, 1e-4))
        return self._checked_pace(state), outcome

    def _shortest(self, t: float) -> float:
        return max(8 * math.ulp(t), 1e-30 * self._settings.duration)

    def _tolerance(self, *states: LowRank) -> float:
        return self._settings.atol + self._settings.rtol * max(Y.norm() for Y in states)

    def _first_step(self, state: State) -> float:
        """The time in which the state changes by the order-th root of the tolerance."""
        duration, norm = self._settings.duration, state.y.norm()
        speed = self._f(state.t, state.y).norm()
        h = FIRST_BLIND_STEP * duration
        if norm and 0 < speed < math.inf:
            h = 0.5 * norm / speed * min(1.0, self._tolerance(state.y) / norm) ** self._exponent
        return min(max(h, 1e-12 * duration, 100 * self._shortest(state.t)), LONGEST_STEP * duration)

    def _step(self, start: float, end: float, Y: LowRank, spent: float) -> Outcome:
        settings = self._settings
        rule = self._policy.rule(abs(end - start), abs(end - settings.start), spent)
        return settings.method._step(self._f, start, Y, end - start, rule, not self._doubling)

    def _doubled(self, state: State, t: float) -> Outcome:
        # An infinite `spent` leaves no reserve, whose use would pass for a difference.
        middle = (state.t + t) / 2
        whole = self._step(state.t, t, state.y, math.inf)
        first = self._step(state.t, middle, state.y, math.inf)
        second = self._step(middle, t, first.y, state.spent)
        error = (second.y - whole.y).norm() / (2**self._settings.method.order - 1)
        lost = first.truncation_error + second.truncation_error
        return Outcome(second.y, lost, first.missed + second.missed, error)

    def _attempt(self, state: State, t: float) -> tuple[Outcome | None, float]:
        """The step, or None if it was not finite, and its error in units of the tolerance."""
        try:
            outcome = (
                self._doubled(state, t)
                if self._doubling
                else self._step(state.t, t, state.y, state.spent)
            )
        except NonFiniteError:
            return None, math.inf
        if outcome.error is None or not math.isfinite(outcome.error):
            return None, math.inf
        # No state is better defined than its time. This matters where a source switches on under
        # a state of zero: there no step, however short, has a small relative error.
        blur = TIME_BLUR * math.ulp(max(abs(t), 1e-12 * self._settings.duration))
        change = abs(outcome.y.norm() - state.y.norm()) * min(1.0, blur / abs(t - state.t))
        tolerance = self._tolerance(state.y, outcome.y) + change
        return outcome, outcome.error and outcome.error / max(tolerance, 5e-324)

    def _checked_pace(self, state: State) -> State:
        if (state.steps + 1) % WINDOW:
            return state
        elapsed = abs(state.t - self._settings.start)
        length = elapsed - state.window_start
        needed = (self._settings.duration - elapsed) / length * WINDOW
        steady = state.window_length / 2 < length < 1.2 * state.window_length
        if needed > HOPELESS_STEPS and steady:
            raise StepFailure(
                f"the step has collapsed to {state.h:.1e}, and {needed:.0e} more would be "
                f"needed. {_STIFF}"
            )
        return state._replace(window_start=elapsed, window_length=length)

    def _collapse(self, state: State, h: float, finite: bool) -> str:
        norm = state.y.norm()
        if norm > 1e3 * self._first_norm > 0:
            cause = f"The norm has grown to {norm:.1e}: the solution likely blows up here"
        else:
            cause = _STIFF if finite else "Even the shortest step gives NaN or inf: check f"
        return f"the step has collapsed to {h:.1e}. {cause}"
