"""Changing to implicit steps where they cover more time for the same work, and back again.

Explicit steps are suspect if the state hardly moves in them, and a damped mode is about as fast as
they allow. One implicit step is then tried. Work is counted and not timed, so that a run can be
repeated exactly.
"""

from __future__ import annotations

import bisect
import math
from functools import partial
from typing import NamedTuple

from portabug._control import limits
from portabug._control.choice import IMPLICIT
from portabug._control.coupling import Coupling
from portabug._control.error import Judge
from portabug._control.settings import FEW_OUTPUTS
from portabug._control.state import Control, State
from portabug._foundations.account import timed
from portabug._methods.scheme import FastestMode
from portabug._state.outcome import Outcomes
from portabug._state.time import Instant

#: The least number of steps between two reviews. Costly implicit ones are reviewed sooner.
_INTERVAL = 8
# Work counts in explicit steps: that of a call of f, and the least of an implicit step.
_WORK_OF_CALL, _LEAST_WORK = 0.3, 5.0
_MARGIN = 1.3  # A change must promise so much.
_HOPE = 1.6  # Later steps outgrow a trial, whose estimate has no trend to go by.
# h times the fastest rate: from which on it may limit an explicit step, and at which it does.
_FELT, _STABLE = 0.3, 2.5
_DAMPED = 0.2  # The part of that rate that must be decay.
_PATIENCE = 10  # After a trial that fails, a run takes so many times its work before the next.
# It warns if steps are so many times too short, and the end is so many away.
_FAR_TOO_SHORT, _FAR = 100.0, 1e4
_LONGEST_TRIAL = 1e4


def _afforded(state: State) -> float:
    """A gain to try for whenever the steps have doubled, since fast motion can be smooth too."""
    has_doubled = state.review.bit_length() > state.steps.bit_length()
    return state.steps / _INTERVAL * has_doubled


def _next_review(state: State, work: float) -> int:
    return state.steps + math.ceil(_INTERVAL * min(1.0, 2 * _LEAST_WORK / work))


def _next_trial(state: State, work: float) -> int:
    return int(_MARGIN * state.steps + _PATIENCE * work)


class StiffnessWatch(NamedTuple):
    judge: Judge

    @timed("checks")
    def reviewed(self, state: State, outcomes: Outcomes, end: Instant, h: float) -> State:
        """After a step of length h from `state`, whose control is already that of the next."""
        if len(self.judge.settings.methods) <= IMPLICIT or state.steps < (
            state.review or _INTERVAL
        ):
            return state
        after = state._replace(y=tuple(x.y for x in outcomes), t=end.t, lag=end.lag)
        if state.control.method == IMPLICIT:
            work = self._work(outcomes, state.nfev)
            control = self._unless_needless(after, work)
            review = _next_review if control.method == IMPLICIT else _next_trial
            return state._replace(control=control, review=review(state, work))
        state = state._replace(review=state.steps + max(_INTERVAL, state.steps // _INTERVAL))
        # A trial must also leave enough of the run to pay for itself.
        gain = min(self._room(after), abs(end.since(self.judge.settings.end)) / _PATIENCE) / h
        if gain > _LEAST_WORK:
            gain = min(gain, max(self._slack(state, after), _afforded(state)))
        if gain <= _LEAST_WORK * _MARGIN:
            return state
        mode = self._fastest(after)
        if not (mode.rate * h > _FELT and mode.damping > _DAMPED):
            return state
        # Single steps can be longer than is stable, and all can be if truncation removes the mode.
        mean = self.judge.settings.elapsed(end) / (state.steps + 1)
        lasting = min(h, max(_STABLE / mode.rate, mean))
        state = state._replace(stable=lasting * mode.rate)
        return self._tried(state, after, lasting, gain * h / lasting)

    def longest_stable(self, state: State) -> float:
        """For an explicit step of a run with no `method`, if a damped mode limits it."""
        if len(self.judge.settings.methods) <= IMPLICIT or state.control.method == IMPLICIT:
            return math.inf
        mode = self._fastest(state)
        return _STABLE / mode.rate if mode.damping > _DAMPED else math.inf

    def _work(self, outcomes: Outcomes, earlier_calls: int) -> float:
        return max(x.work for x in outcomes) + _WORK_OF_CALL * (self.judge.f.calls - earlier_calls)

    def _fastest(self, state: State) -> FastestMode:
        f, settings = self.judge
        f.stay(state.time, state.y)
        try:
            find = partial(settings.methods[IMPLICIT].fastest, f, state.y, settings.direction)
            return f.attempted(find)
        except Exception:  # f need not accept states that the run never reaches.
            return FastestMode()

    def _room(self, state: State) -> float:
        """The longest step that the limits, the next outputs and the next jump would allow."""
        settings = self.judge.settings
        sign, times = settings.direction, settings.t_eval
        first = bisect.bisect_right(times, sign * state.t, key=lambda t: sign * t)
        stops = times[first : first + _INTERVAL]
        jump = settings.next_jump(state.time)
        implicit = state._replace(control=state.control._replace(method=IMPLICIT))
        room = min(abs(state.time.since(jump)), limits.longest(settings, implicit))
        spacing = abs(state.time.since(stops[-1])) / len(stops) if len(stops) else room
        return min(room, max(spacing, room / FEW_OUTPUTS) if settings.interpolates else spacing)

    def _slack(self, before: State, after: State) -> float:
        """How many such steps an implicit one could span, to judge by how the state moves."""
        slack = math.inf
        members = zip(self.judge.f.kinds, before.shares(1.0), before.y, after.y, strict=True)
        for kind, share, Y, Z in members:
            if (norm := Z.norm()) and (moved := kind.distance(Y, Z)):
                slack = min(slack, norm / moved * (share * kind.tolerance(norm) / norm) ** (1 / 4))
        return slack

    def _unless_needless(self, state: State, work: float) -> Control:
        control = state.control
        h, mode = min(control.h, max(control.last_h, self._room(state))), self._fastest(state)
        is_rising = control.h > _MARGIN * control.last_h and control.h <= self._room(state)
        stable = max(_STABLE, state.stable)
        if is_rising or not mode.rate or h * mode.rate * _MARGIN > stable * work:
            return control
        return Control(min(h, _STABLE / mode.rate / 2), horizon=control.horizon)

    def _tried(self, state: State, after: State, h: float, gain: float) -> State:
        """`state`, with the control of implicit steps if a trial from `after` speaks for them."""
        f, settings = self.judge
        method, work, cause = settings.methods[IMPLICIT], _LEAST_WORK, "do not get further"
        after, trial = after._replace(control=Control()), h * min(gain / 2, _LONGEST_TRIAL)
        try:
            f.begin(after.time, after.y, step := settings.direction * trial, after.time.plus(step))
            f.sampling.plan(after.y, trial, after.shares(after.budget.truncation_share))
            method.prepare(f, 0.0, after.y)
            after = Coupling(f, settings).examined(method, after, step)
            calls = f.calls
            attempt = self.judge.attempt(method, after, step)
        except Exception as error:  # The run itself has not asked for this.
            cause = f"fail with {error!r:.200}"
        else:
            work = self._work(attempt.outcomes, calls) if attempt.outcomes else _PATIENCE * work
            longest = trial * min(max(attempt.error, 1e-30) ** (-1 / 3), 2 * gain * h / trial)
            if attempt.outcomes and min(_HOPE * longest, self._room(state) / _MARGIN) > work * h:
                control = Control(longest, last_h=h, horizon=state.control.horizon, method=IMPLICIT)
                review = _next_review(state, work)
                return state._replace(control=control, ledgers=after.ledgers, review=review)
            if attempt.outcomes and not any(x.feedback.is_limiting for x in attempt.outcomes):
                cause = ""  # Accuracy has held them back, as it may not for long.
        state = state._replace(review=_next_trial(state, work))
        if not cause or gain < _FAR_TOO_SHORT or abs(after.time.since(settings.end)) < _FAR * h:
            return state
        return state.warning(
            "stiffness",
            f"the problem is stiff from t = {after.t:g} on, which holds the steps at {h:.1e}, and "
            f"implicit steps {cause}. Write the stiff terms with operators and NumPy's functions "
            "on Y, or give them a solve of your own with Split(stiff, rest, solve)",
        )
