"""Steps chosen from the tolerances."""

from __future__ import annotations

import math

from portabug import _small
from portabug._driver.attempt import UNRESOLVED, Attempt, Judge
from portabug._driver.choice import Evidence, chosen
from portabug._driver.function import RightHandSide
from portabug._driver.instant import Instant
from portabug._driver.noise import NoiseWatch
from portabug._driver.ranks import RankPolicy
from portabug._driver.settings import Settings
from portabug._driver.stall import STIFF, StallWatch
from portabug._driver.state import Control, State
from portabug._errors import StepFailure
from portabug._methods.base import Method
from portabug._methods.extrapolation import Extrapolated
from portabug._stepping.outcome import Outcome
from portabug._stepping.probe import Probe
from portabug._types import Small

TARGET = 0.5  # The error to aim at, in units of what is allowed.
MIN_FACTOR = 0.2
MAX_FACTOR = 5.0
# Gustafsson's PI gains, to be divided by the order of the local error.
CURRENT_GAIN = 0.7
PREVIOUS_GAIN = 0.4
# Below this share of the target, the error is no guide and the step grows as fast as it may.
SLIGHT_ERROR = 0.05
# A step that an output cuts short may truncate that much less, down to this share.
LEAST_PORTION = 0.01
# As a fraction of the horizon. A longer step could jump over a source that acts for a while.
# It is a little off a tenth, because periods tend to be round too.
LONGEST_STEP = 0.0955
# The horizon is the whole span, unless the start changes by its own size in this share of it.
NEAR_END = 0.01
# Then the end may be a mere stand-in. The horizon is one unit of time at first, and later this
# many times what has elapsed.
HORIZON_GROWTH = 2.5


def _exponent(method: Method) -> float:
    return 1 / ((method._error_order or 0) + 1)


def _turn(control: Control, samples: Small, h: float, exponent: float) -> float:
    """|hλ| for the mode that dominates the error, from the error's change since the last step."""
    size = _small.norm(samples)
    if control.last_samples is None or not size:
        return 1.0
    unchanged = control.last_samples * min(h / control.last_h, 1e3) ** (1 / exponent)
    return _small.norm(samples - unchanged) / size


class ControlledSteps:
    """A PI controller. A method without an error estimate of its own is extrapolated."""

    def __init__(
        self, f: RightHandSide, settings: Settings, policy: RankPolicy, probe: Probe, norm: float
    ) -> None:
        self._f, self._settings, self._probe, self._first_norm = f, settings, probe, norm
        self._judge, self._watch = (
            Judge(f, settings, policy, probe),
            StallWatch(settings),
        )
        self._noise = NoiseWatch()
        self._methods = [
            method if method._error_order else Extrapolated(method, probe)
            for method in settings.methods
        ]

    def advance(self, state: State, stop: float) -> tuple[State, Outcome]:
        if not state.control.h:
            state = state._replace(control=self._opening(state))
        method, direction = self._methods[state.control.choice.method], self._settings.direction
        remaining, longest = abs(state.time.since(stop)), self._longest(state)
        proposal, retried = state.control.h, False
        while True:
            # Two even steps are better than a full one and a sliver.
            arrives = remaining <= min(1.01 * proposal, (1 + 1e-12) * longest)
            h = remaining if arrives else min(proposal, longest, remaining / 2)
            end = Instant(stop) if arrives else state.time.plus(direction * h)
            self._f.begin(state.time, state.y, direction * h, end)
            portion = max(h / min(proposal, longest), LEAST_PORTION)
            attempt = self._judge.attempt(
                method, state, direction * h, portion, self._is_wary(state, h)
            )
            if attempt.outcome is not None and attempt.error <= 1:
                break
            proposal = h * max(MIN_FACTOR, (TARGET / attempt.error) ** _exponent(method))
            state, retried = state._replace(rejected=state.rejected + 1), True
            if attempt is UNRESOLVED:
                surprise = state.control.surprise.updated(self._settings.elapsed(state.time), h)
                state = state._replace(control=state.control._replace(surprise=surprise))
            self._check_length(state, proposal, finite=attempt.error < math.inf)

        self._f.accept(attempt.outcome.y)
        state = self._learned(state, attempt, h, proposal, retried)
        state = self._noise.followed(state, self._settings.elapsed(end))
        return state._replace(t=end.t, lag=end.lag), attempt.outcome._replace(error=None)

    def _learned(
        self, state: State, attempt: Attempt, h: float, proposal: float, retried: bool
    ) -> State:
        """The controller's memory and the budget after an accepted step."""
        outcome, control = attempt.outcome, state.control
        assert outcome is not None
        assert outcome.error is not None
        exponent, error = (
            _exponent(self._methods[control.choice.method]),
            max(attempt.error / TARGET, 1e-10),
        )
        smoothed = error**CURRENT_GAIN * control.last_error**-PREVIOUS_GAIN
        is_unsettled = error < SLIGHT_ERROR or control.last_samples is None
        factor = (error if is_unsettled else smoothed) ** -exponent
        factor = min(max(factor, MIN_FACTOR), 1.0 if retried else MAX_FACTOR)
        # A good step that an output or a limit has cut short says nothing about the next.
        is_cut = h < proposal and (factor >= 1 or (h < proposal / 2 and error < 1))
        if is_cut:
            control = control._replace(h=max(proposal, h * factor))
        else:
            control = control._replace(h=h * factor, last_error=1.0 if is_unsettled else error)
            self._check_length(state, control.h, finite=True)
            self._watch.follow(state, outcome, h)

        samples = outcome.error.samples(self._probe)
        turn = _turn(control, samples, h, exponent)
        control = control._replace(
            last_h=h, last_samples=samples, is_unchecked=error < SLIGHT_ERROR
        )
        if len(self._methods) > 1:
            natural = h * error**-exponent
            errors = attempt.size / TARGET, attempt.distortion / TARGET
            control = chosen(control, Evidence(natural, h if is_cut else natural, *errors, turn))
        # The solution that is kept has a higher order than the one whose error is estimated.
        used = attempt.size * min(1.0, 2 * max(turn, outcome.feedback.stiffness))
        return state._replace(control=control, budget=state.budget.after(stepping=used))

    def _longest(self, state: State) -> float:
        settings, control = self._settings, state.control
        elapsed, longest = settings.elapsed(state.time), settings.max_step
        if longest is None and not control.last_h:
            longest = settings.first_step
        if longest is None:
            longest = self._default_limit(state)
        return min(longest, control.surprise.longest_step(elapsed))

    def _default_limit(self, state: State) -> float:
        horizon = max(state.control.horizon, HORIZON_GROWTH * self._settings.elapsed(state.time))
        return LONGEST_STEP * min(horizon, self._settings.duration)

    def _is_wary(self, state: State, h: float) -> bool:
        """Whether f has jumped lately, or the step is long and no error has set its length."""
        control = state.control
        is_blind = control.is_unchecked and 3 * h > min(
            self._default_limit(state), 9 * control.last_h
        )
        return is_blind or control.surprise.is_recent(self._settings.elapsed(state.time))

    def _shortest(self, state: State) -> float:
        return max(1e-3 * math.ulp(self._settings.elapsed(state.time)), 1e-300)

    def _opening(self, state: State) -> Control:
        """The first step is the time in which the state changes by a root of what is allowed."""
        settings, norm = self._settings, state.y.norm()
        self._f.begin(state.time, state.y, 0.0, state.time)
        speed = self._f(0.0, state.y).norm()
        scale = norm / speed if 0 < speed < math.inf else 0.0
        horizon = settings.duration if scale >= NEAR_END * settings.duration else 1.0
        h = LONGEST_STEP * min(horizon, settings.duration) / 3
        if scale:
            allowed = state.budget.step_share * settings.tolerance(norm)
            h = min(3 * h, scale * min(1.0, allowed / norm) ** _exponent(self._methods[0]))
        return Control(settings.first_step or max(h, 1e4 * self._shortest(state)), horizon=horizon)

    def _check_length(self, state: State, h: float, finite: bool) -> None:
        if h >= self._shortest(state):
            return
        norm = state.y.norm()
        if norm > 1e3 * self._first_norm > 0:
            cause = f"The norm has grown to {norm:.1e}: the solution likely blows up here"
        else:
            cause = STIFF if finite else "Even the shortest step gives NaN or inf: check f"
        raise StepFailure(f"the step has collapsed to {h:.1e}. {cause}")
