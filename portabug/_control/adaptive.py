"""Steps chosen from the tolerances."""

from __future__ import annotations

import contextlib
import math
from functools import partial
from typing import NamedTuple

from portabug._control import causes, limits, switches
from portabug._control.choice import IMPLICIT, chosen, first_method
from portabug._control.coupling import Coupling
from portabug._control.damping import DampingWatch
from portabug._control.error import Attempt, Judge
from portabug._control.settings import Settings
from portabug._control.state import Advance, Control, State
from portabug._control.stiffness import StiffnessWatch
from portabug._control.tuning import TUNING
from portabug._control.watches import watched_for_noise, watched_for_stalls
from portabug._equation.running import RunningEquation
from portabug._foundations.account import note, timed
from portabug._foundations.errors import NonFiniteError, StepFailure
from portabug._methods.extrapolation import extrapolated
from portabug._methods.scheme import Scheme
from portabug._state.kind import Members
from portabug._state.outcome import Outcomes
from portabug._state.time import Instant

_LEAST_FACTOR = 0.2
_BLOWN_UP = 1e4  # Such an error is likely an instability, which slight cuts would meet again.
_GRAVE_DOUBT = 8  # A pulse that would break the promise causes about so much.
# Gustafsson's PI gains, to be divided by the order of the local error, and the least error that
# they act on, in units of the target.
_CURRENT_GAIN, _PREVIOUS_GAIN, _LEAST_ERROR = 0.7, 0.4, 0.05


def _exponent(method: Scheme) -> float:
    return 1 / ((method.error_order or 0) + 1)


class _Taken(NamedTuple):
    """An accepted step."""

    attempt: Attempt
    outcomes: Outcomes
    h: float
    end: Instant
    #: What it would have been without a stop or a limit, and whether a longer one was rejected.
    proposal: float
    retried: bool
    #: Whether a scan has limited it.
    is_at_a_switch: bool


class AdaptiveSteps:
    """A PI controller. A method without an error estimate of its own is extrapolated."""

    def __init__(self, f: RunningEquation, settings: Settings, start: Members) -> None:
        self._f, self._settings, self._first_norms = f, settings, [Y.norm() for Y in start]
        self._judge, self._coupling = Judge(f, settings), Coupling(f, settings)
        self._damping, self._stiffness = DampingWatch(f, settings), StiffnessWatch(self._judge)
        self._methods = [
            each if each.error_order else extrapolated(each) for each in settings.methods
        ]

    def advance(self, state: State, stop: float, with_course: bool) -> Advance:
        if not state.control.h:
            state = state._replace(control=self._opening(state))
        state, taken = self._accepted(state, stop, with_course)
        origin = state._replace(control=state.control._replace(h=taken.h))
        attempt, h = taken.attempt, self._settings.direction * taken.h
        control, is_cut = self._learned(state.control, taken)
        limit = causes.of_limit(self._settings, state, taken.h, taken.is_at_a_switch)
        note(
            "steps", limit or ("stop" if is_cut else causes.of_error(self._f.kinds, state, attempt))
        )
        if not is_cut:
            self._check_length(state, control.h, finite=True)
        if len(self._methods) > 1 and state.control.trends and control.method != IMPLICIT:
            control = chosen(control, attempt, is_cut, state.steps)
        if not is_cut or taken.is_at_a_switch or taken.h >= control.outlook.longest:
            pace = watched_for_stalls(self._f.kinds, self._settings, state, taken.outcomes, taken.h)
            state = state._replace(pace=pace)
        method, is_felt = self._methods[state.control.method], attempt.size > attempt.distortion
        budget = self._damping.budget(state, taken.outcomes, h, method, is_felt)
        budget = budget.plus(attempt.debt * state.budget.step_share)
        noise = watched_for_noise(self._judge, method, state, h, attempt)
        state = state._replace(control=control, budget=budget, noise=noise)
        if noise.is_certain or self._f.repeats.is_hopeless:
            state = state.waived()
        state = self._stiffness.reviewed(state, taken.outcomes, taken.end, taken.h)
        return Advance(origin, state._replace(t=taken.end.t, lag=taken.end.lag), taken.outcomes)

    def partway(self, state: State, stop: float) -> Advance:
        """Within a step that has been accepted, whose watches need not be repeated."""
        state, taken = self._accepted(state, stop, False)
        control, _ = self._learned(state.control, taken)
        end = state._replace(t=taken.end.t, lag=taken.end.lag, control=control)
        return Advance(state, end, taken.outcomes)

    def _plan_sampling(self, state: State, h: float) -> None:
        self._f.sampling.plan(state.y, h, state.shares(state.budget.truncation_share))

    def _opening(self, state: State) -> Control:
        self._f.stay(state.time, state.y)
        self._plan_sampling(state, 0.0)
        speeds = [F.norm() for F in self._f(0.0, state.y)]
        method = state.control.method  # What was stiff before a jump is likely stiff after it.
        if len(self._methods) > 1 and method != IMPLICIT:
            method = first_method(self._f.kinds, state.y)
        exponent = _exponent(self._methods[method])
        control = limits.opening(self._settings, self._f.kinds, state, speeds, exponent)
        return control._replace(method=method)

    @timed("looks")
    def _scanned(self, state: State, stop: float, suspects: list[float]) -> tuple[State, Instant]:
        """The state with an outlook that covers its step, and the time that this must not pass."""
        settings, f = self._settings, self._f
        room = until_stop = abs(state.time.since(stop))
        self._plan_sampling(state, limits.planned(settings, state))
        if not state.budget.is_waived:
            with contextlib.suppress(NonFiniteError):  # The step reports it.
                state = f.attempted(partial(switches.scanned, f, settings, state, stop, suspects))
                room = min(room, switches.room(settings, state))
        h = min(limits.planned(settings, state), room)
        state = limits.with_onsets(state, settings.elapsed(state.time), h, until_stop)
        if until_stop <= room + limits.time_blur(settings, state):
            return state, Instant(stop)
        return state, state.time.plus(settings.direction * room)

    def _accepted(self, state: State, stop: float, with_course: bool) -> tuple[State, _Taken]:
        """Try ever shorter steps until one is good."""
        state, reach = self._scanned(state, stop, [])
        method, direction = self._methods[state.control.method], self._settings.direction
        tried = method.with_course if with_course else method
        proposal, retried = state.control.h, False
        while True:
            remaining = abs(reach.until(state.time))
            # Two even steps are better than a full one and a sliver.
            full = min(proposal, longest := limits.longest(self._settings, state))
            arrives = remaining <= min(1.01 * proposal, (1 + 1e-12) * longest)
            h = remaining if arrives else min(full, remaining / 2)
            end = reach if arrives else state.time.plus(direction * h)
            self._f.begin(state.time, state.y, direction * h, end)
            # A step that an output cuts short hands its last slope on to a full one.
            self._plan_sampling(state, max(h, full))
            if not retried:
                state = self._coupling.reviewed(method, state, direction * h)
            attempt = self._judge.attempt(tried, state, direction * h)
            if attempt.outcomes is not None and attempt.is_good:
                taken = attempt, attempt.outcomes, h, end, proposal, retried, reach != Instant(stop)
                return state, _Taken(*taken)
            note("rejections", causes.of_rejection(attempt))
            proposal = h * max(_LEAST_FACTOR, attempt.error ** -_exponent(method))
            suspects = self._f.offsets
            if attempt.error > _BLOWN_UP and not retried:
                proposal = min(proposal, self._stiffness.longest_stable(state))
            state, retried = state._replace(rejected=state.rejected + 1), True
            self._check_length(state, proposal, finite=attempt.error < math.inf)
            # A stage may have hit a pulse that the scan has missed, and that shorter steps would.
            if attempt.doubt > _GRAVE_DOUBT:
                state, reach = self._scanned(state, stop, suspects)

    def _learned(self, control: Control, taken: _Taken) -> tuple[Control, bool]:
        """The memory after an accepted step, and whether something else than its error set it."""
        method, h, proposal = self._methods[control.method], taken.h, taken.proposal
        error = max(taken.attempt.error, 1e-10)
        now, before = max(error, _LEAST_ERROR), max(control.last_error, _LEAST_ERROR)
        gain = now**-_CURRENT_GAIN * before**_PREVIOUS_GAIN
        is_idle = max(error, control.last_error) < TUNING.idle
        if is_idle or not control.trends or not method.may_be_unstable:
            gain = 1 / error
        factor = max(gain ** _exponent(method), _LEAST_FACTOR)
        factor = min(factor, 1.0 if taken.retried else method.most_growth)
        # If an output or a limit shortened a good step, the next keeps its planned length.
        is_cut = h < proposal and (factor >= 1 or (h < proposal / 2 and error < 1))
        planned = max(proposal, h * factor) if is_cut else h * factor
        trends = taken.attempt.trends
        return control._replace(h=planned, last_error=error, last_h=h, trends=trends), is_cut

    def _check_length(self, state: State, h: float, finite: bool) -> None:
        if h >= limits.shortest(self._settings, state):
            return
        cause = "Even the shortest step gives NaN or inf: check f"
        cause = self._methods[state.control.method].advice.collapse if finite else cause
        for kind, Y, first in zip(self._f.kinds, state.y, self._first_norms, strict=True):
            if Y.norm() > 1e3 * first > 0:
                grown = f"The norm{kind.suffix} has grown to {Y.norm():.1e}"
                cause = f"{grown}: the solution likely blows up here"
        raise StepFailure(f"the step has collapsed to {h:.1e}. {cause}")
