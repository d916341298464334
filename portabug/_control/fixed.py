"""Steps of a given length."""

from __future__ import annotations

import math
from functools import partial

from portabug._control.coupling import Coupling, rules_for
from portabug._control.damping import DampingWatch
from portabug._control.settings import Settings
from portabug._control.state import Advance, State
from portabug._equation.running import RunningEquation
from portabug._foundations.account import note
from portabug._foundations.errors import NonFiniteError, NotConverged, StepFailure
from portabug._state.kind import AnyKind
from portabug._state.outcome import Outcome
from portabug._state.time import Instant

# A grid point this close to an output time, as a fraction of dt, is that time.
_SNAP = 1e-9
# This many overshooting steps in a row, with this growth between them, are an instability.
_UNSTABLE_STEPS = 3
_UNSTABLE_GROWTH = 100.0
_CHECK_INTERVAL = 4
_TOLERANCE_IF_NONE = 1e-5
_ADVICE = "lower dt, or leave it out to have the step chosen"


class FixedSteps:
    """Follows the grid start + k·dt, and cuts a step in two where an output time lies within."""

    def __init__(self, f: RunningEquation, settings: Settings, dt: float) -> None:
        self._f, self._settings, self._dt, self._coupling = f, settings, dt, Coupling(f, settings)
        self._damping = DampingWatch(f, settings)

    def advance(self, state: State, stop: float, with_course: bool) -> Advance:
        step = self.partway(state, stop, with_course)
        h = step.state.t - state.t
        note("steps", "dt" if step.state.grid_index > state.grid_index else "stop")
        budget = self._damping.budget(step.origin, step.outcomes, h, None)
        return step._replace(state=step.state._replace(budget=budget))

    def partway(self, state: State, stop: float, with_course: bool = False) -> Advance:
        settings, dt = self._settings, self._dt
        method = settings.method.with_course if with_course else settings.method
        grid_time = settings.start + settings.direction * (state.grid_index + 1) * dt
        past_stop, snap = (
            settings.direction * (grid_time - stop),
            _SNAP * dt + settings.rounding(grid_time),
        )
        t = grid_time if past_stop < -snap else stop
        h = t - state.t
        self._f.begin(state.time, state.y, h, Instant(t))
        share = settings.truncation_share(state.budget)
        self._f.sampling.plan(state.y, dt, state.shares(share))
        state = self._coupling.reviewed(settings.method, state, h)
        rules = rules_for(self._f.kinds, state, abs(h), share)
        # A fixed step has no use for an embedded estimate, but a method's other checks matter.
        is_due = state.steps % _CHECK_INTERVAL == 0 or t == settings.end
        is_due = is_due or (len(state.y) > 1 and state.t in settings.jumps)
        checked = is_due and settings.method.error_order is None
        step = partial(method.step, self._f, 0.0, state.y, h, rules, checked)
        try:
            outcomes = self._f.attempted(step)
        except NonFiniteError:
            self._f.sampling.blame()
            raise StepFailure(self._non_finite_cause(state)) from None
        except NotConverged as failure:
            raise StepFailure(f"{failure} at dt={dt:g}: {_ADVICE}") from None

        growths = []
        for kind, before, outcome in zip(self._f.kinds, state.y, outcomes, strict=True):
            state = self._warned_of_doubts(state, kind, outcome)
            if outcome.overshot:
                growths.append(outcome.y.norm() / before.norm())
        count, growth = 0, 1.0
        if growths:
            count, growth = state.overshoots + 1, state.overshoot_growth * max(growths)
        if count >= _UNSTABLE_STEPS and growth > _UNSTABLE_GROWTH:
            raise StepFailure(
                f"the solution blows up, by a factor of {growth:.1e} in {count} steps. The method "
                f"is unstable at dt={dt:g}, likely because the problem is stiff: {_ADVICE}, "
                f"{settings.method.advice.instability}"
            )
        index = state.grid_index + (past_stop <= snap)
        end = state._replace(t=t, grid_index=index, overshoots=count, overshoot_growth=growth)
        return Advance(state, end, outcomes)

    def _warned_of_doubts(self, state: State, kind: AnyKind, outcome: Outcome) -> State:
        """Say once, for each cause, that the step is too long for the method to be right."""
        norm, causes = outcome.y.norm(), []
        tolerance = kind.tolerance(norm) or _TOLERANCE_IF_NONE * norm
        if outcome.unresolved + outcome.roundoff > max(tolerance / 10, outcome.truncation_error):
            causes.append(self._settings.method.advice.unresolved)
        if outcome.feedback.freezing > 1 or outcome.feedback.is_known_stiff:
            causes.append(self._settings.method.advice.explicit_part)
        for cause in causes:
            message = f"the result is unreliable from t = {state.t:g} on. {cause}. Or {_ADVICE}"
            state = state.warning(cause, message)
        return state

    def _non_finite_cause(self, state: State) -> str:
        if state.overshoots:
            return (
                f"the solution blew up to inf. The method is unstable at this step: {_ADVICE}, "
                f"{self._settings.method.advice.instability}"
            )
        norm = math.hypot(*(member.norm() for member in state.y))
        return (
            f"the step from a state of norm {norm:.3g} gave NaN or inf. Either f is not "
            f"finite there, the solution blows up, or dt={self._dt:g} is unstable: {_ADVICE}"
        )
