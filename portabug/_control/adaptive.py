"""Steps chosen from the tolerances."""

from __future__ import annotations

import contextlib
import math
from functools import partial

from portabug._control import damping, limits, switches
from portabug._control.choice import chosen, first_method
from portabug._control.coupling import Coupling
from portabug._control.error import Attempt, Judge
from portabug._control.settings import Settings
from portabug._control.state import Control, State
from portabug._control.tuning import TUNING
from portabug._control.watches import watched_for_noise, watched_for_stalls
from portabug._equation.running import RunningEquation
from portabug._foundations.errors import NonFiniteError, StepFailure
from portabug._methods.extrapolation import extrapolated
from portabug._methods.scheme import Scheme
from portabug._state.kind import Members
from portabug._state.outcome import Outcomes
from portabug._state.time import Instant

MIN_FACTOR = 0.2
# Gustafsson's PI gains, to be divided by the order of the local error.
CURRENT_GAIN = 0.7
PREVIOUS_GAIN = 0.4
# A step that an output cuts short may truncate that much less, down to this share.
LEAST_PORTION = 0.01


def _exponent(method: Scheme) -> float:
    return 1 / ((method.error_order or 0) + 1)


class AdaptiveSteps:
    """A PI controller. A method without an error estimate of its own is extrapolated."""

    def __init__(self, f: RunningEquation, settings: Settings, start: Members) -> None:
        self._f, self._settings, self._first_norms = f, settings, [Y.norm() for Y in start]
        self._judge, self._coupling = Judge(f, settings), Coupling(f, settings)
        self._methods = [
            each if each.error_order else extrapolated(each) for each in settings.methods
        ]

    def advance(self, state: State, stop: float) -> tuple[State, Outcomes]:
        settings = self._settings
        if not state.control.h:
            state = state._replace(control=self._opening(state))
        method, direction = self._methods[state.control.method], settings.direction
        proposal, retried, share = state.control.h, False, state.budget.truncation_share
        full = min(proposal, limits.longest(settings, state))
        self._f.sampling.plan(state.y, full, state.shares(share))
        state, target = self._scanned(state, full, Instant(stop))
        remaining, longest = (
            abs(state.time.since(target.t) - target.lag),
            limits.longest(settings, state),
        )
        while True:
            # Two even steps are better than a full one and a sliver.
            arrives = remaining <= min(1.01 * proposal, (1 + 1e-12) * longest)
            h = remaining if arrives else min(proposal, longest, remaining / 2)
            end = target if arrives else state.time.plus(direction * h)
            self._f.begin(state.time, state.y, direction * h, end)
            # A step that an output cuts short hands its last slope on to a full one.
            self._f.sampling.plan(state.y, max(h, min(proposal, longest)), state.shares(share))
            if not retried:
                state = self._coupling.reviewed(state, direction * h)
            portion = max(h / min(proposal, longest), LEAST_PORTION)
            judged = partial(self._judge.attempt, method, state, direction * h, portion)
            attempt = self._f.attempted(judged)
            if attempt.outcomes is not None and attempt.error <= 1:
                break
            proposal = h * max(MIN_FACTOR, (TUNING.target / attempt.error) ** _exponent(method))
            state, retried = state._replace(rejected=state.rejected + 1), True
            self._check_length(state, proposal, finite=attempt.error < math.inf)

        control, is_cut = self._learned(state.control, attempt, h, proposal, retried)
        if len(self._methods) > 1 and state.control.trends:
            control = chosen(control, attempt, is_cut, state.steps)
        if not is_cut:
            self._check_length(state, control.h, finite=True)
            pace = watched_for_stalls(self._f.kinds, settings, state, attempt.outcomes, h)
            state = state._replace(pace=pace)
        budget, elapsed = state.budget.after_step(attempt.size, h), settings.elapsed(end)
        if budget.needs_damping(state.steps):
            seen = damping.measured(self._f, attempt.outcomes, direction * h, elapsed, state.steps)
            budget = budget._replace(damping=seen)
        state = state._replace(control=control, budget=budget)
        if self._f.repeats.is_hopeless:
            state = state.waived()
        state = watched_for_noise(state, elapsed)
        return state._replace(t=end.t, lag=end.lag), attempt.outcomes

    def _scanned(self, state: State, h: float, stop: Instant) -> tuple[State, Instant]:
        """With a fresh outlook on f, and the time that the step must not pass."""
        settings, now = self._settings, self._settings.elapsed(state.time)
        room = until_stop = abs(state.time.since(stop.t))
        if not state.budget.is_waived:  # Noise would fail every scan.
            with contextlib.suppress(NonFiniteError):  # The step reports it.
                outlook = self._f.attempted(partial(switches.scanned, self._f, settings, state, h))
                state = state._replace(control=state.control._replace(outlook=outlook))
                if outlook.rough > outlook.clear or outlook.clear - now < h:
                    room = outlook.clear - now
        state = limits.with_onsets(state, now, min(h, room), until_stop)
        if until_stop <= room + limits.time_blur(settings, state):
            return state, stop
        return state, state.time.plus(settings.direction * room)

    def _opening(self, state: State) -> Control:
        self._f.stay(state.time, state.y)
        self._f.sampling.plan(state.y, 0.0, state.shares(state.budget.truncation_share))
        speeds = [F.norm() for F in self._f(0.0, state.y)]
        method = first_method(self._f.kinds, state.y) if len(self._methods) > 1 else 0
        exponent = _exponent(self._methods[method])
        control = limits.opening(self._settings, self._f.kinds, state, speeds, exponent)
        return control._replace(method=method)

    def _learned(
        self, control: Control, attempt: Attempt, h: float, proposal: float, retried: bool
    ) -> tuple[Control, bool]:
        """The memory after an accepted step, and whether something else than its error set it."""
        method = self._methods[control.method]
        exponent, slight = _exponent(method), TUNING.slight
        error, is_first = max(attempt.error / TUNING.target, 1e-10), not control.trends
        if is_first or max(error, control.last_error) < slight:
            factor = error**-exponent
        else:
            gain = (
                max(error, slight) ** -CURRENT_GAIN
                * max(control.last_error, slight) ** PREVIOUS_GAIN
            )
            factor = gain**exponent
        factor = min(max(factor, MIN_FACTOR), 1.0 if retried else method.most_growth)
        # If an output or a limit shortened a good step, the next keeps its planned length.
        is_cut = h < proposal and (factor >= 1 or (h < proposal / 2 and error < 1))
        control = control._replace(
            h=max(proposal, h * factor) if is_cut else h * factor,
            last_error=error,
            last_h=h,
            trends=attempt.trends,
        )
        return control, is_cut

    def _check_length(self, state: State, h: float, finite: bool) -> None:
        if h >= limits.shortest(self._settings, state):
            return
        cause = "Even the shortest step gives NaN or inf: check f"
        cause = self._settings.method.advice.collapse if finite else cause
        for kind, Y, first in zip(self._f.kinds, state.y, self._first_norms, strict=True):
            if Y.norm() > 1e3 * first > 0:
                grown = f"The norm{kind.suffix} has grown to {Y.norm():.1e}"
                cause = f"{grown}: the solution likely blows up here"
        raise StepFailure(f"the step has collapsed to {h:.1e}. {cause}")
