"""Taking a run from one state to the next."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from portabug._control import losses
from portabug._control.adaptive import AdaptiveSteps
from portabug._control.cancellation import watched_for_cancellation
from portabug._control.fixed import FixedSteps
from portabug._control.settings import Settings
from portabug._control.state import Control, Ledger, State
from portabug._control.tuning import TUNING
from portabug._driver.history import History, Record
from portabug._equation.equation import UsersFunction
from portabug._equation.running import RunningEquation
from portabug._equation.sampling import RunSampling
from portabug._foundations.errors import StepFailure, naming_faults
from portabug._state.kind import Members
from portabug._state.layout import Layout
from portabug._state.outcome import Outcome
from portabug._state.truncation import Truncation
from portabug.backend import Backend
from portabug.backend._work import within

T = TypeVar("T")

# Until a step has shown what the other members need of a matrix, it keeps nearly all of its start.
_START_OF_SYSTEM = 1e-6


class Stepper:
    """All that a step depends on is in `state`. The rest is fixed, or a cache."""

    def __init__(
        self,
        f: UsersFunction,
        layout: Layout,
        starts: tuple[Any, ...],
        settings: Settings,
        backend: Backend,
    ) -> None:
        self.layout, self.kinds, self.settings, self.backend = (
            layout,
            layout.kinds,
            settings,
            backend,
        )
        self._stepping = backend.stepping()
        sampling = RunSampling(layout, settings.sample, settings.seed)
        self.f = RunningEquation(f, layout, settings, backend, sampling)
        if layout.is_system and self.f.linear is not None:
            raise TypeError(
                "a Semilinear is for one matrix: for a system, f is a function or a Split"
            )

        h = settings.dt or 1e-3 * (settings.duration if 0 < settings.duration < math.inf else 1.0)
        share, part = TUNING.start_share, 1.0 if len(starts) == 1 else _START_OF_SYSTEM
        rules = (kind.policy.rule(h, part * share) for kind in self.kinds)
        first = list(map(self.truncated, range(len(starts)), starts, rules))
        Y = tuple(outcome.y for outcome in first)
        self._lost_at_start = [outcome.truncation_error for outcome in first]
        settings.method.prepare(self.f, settings.start, Y)
        self._control = (
            AdaptiveSteps(self.f, settings, Y)
            if settings.dt is None
            else FixedSteps(self.f, settings, settings.dt)
        )
        ledgers = tuple(
            losses.with_forced(Ledger(), kind, settings, outcome, settings.start, h, share)
            for kind, outcome in zip(self.kinds, first, strict=True)
        )
        self.state = losses.warned(self.kinds, settings, State(Y, settings.start, ledgers))

    def truncated(self, index: int, start: Any, rule: Truncation) -> Outcome:
        """A member's first state."""
        with naming_faults((kind := self.kinds[index]).label):
            return within(self.backend, self._stepping, partial(kind.start, start, rule))

    def resume(self, state: State) -> None:
        """Go on from a stored state, whose store will soon be replaced."""
        self.state = state._replace(y=self._settled(state.y, 0), warned=self.state.warned)

    def advance(self, stop: float, history: History) -> None:
        """Take one step toward `stop`, and record it. If that raises, the state is as it was."""
        before = self.state
        try:
            # Overflow is reported once, as a failure, not as a stream of warnings.
            state, lost = within(self.backend, self._stepping, partial(self._step, before, stop))
        except StepFailure as failure:
            raise StepFailure(self.f.sampling.explained(str(failure))) from None
        state = state._replace(y=self._settled(state.y, state.steps))
        if not state.lag and state.t in self.settings.jumps_around(before.time):
            state = state._replace(control=Control(method=state.control.method))
        state = losses.warned(self.kinds, self.settings, state)
        if not before.steps:
            lost = [a + b for a, b in zip(lost, self._lost_at_start, strict=True)]
        ranks = tuple(kind.rank(X) for kind, X in zip(self.kinds, state.y, strict=True))
        history[before.steps :] = [Record(state.t, ranks, tuple(lost))]
        self.state = state

    def at_rest(self, work: Callable[[RunningEquation], T]) -> T:
        """`work(f)`, where time counts from the state. It leaves the run as it is."""
        self.f.open(self.state.memory, self.state.steps + 1, self.state.nfev)
        self.f.stay(self.state.time, self.state.y)
        return within(
            self.backend, self._stepping, partial(self.f.attempted, partial(work, self.f))
        )

    def _step(self, before: State, stop: float) -> tuple[State, list[float]]:
        """The next state, and what each member has lost on the way."""
        self.f.open(before.memory, before.steps + 1, before.nfev)
        state, outcomes = self._control.advance(before, stop)
        for kind, outcome in zip(self.kinds, outcomes, strict=True):
            if not outcome.y.norm() < float(np.finfo(dtype := outcome.y.dtype).max):
                raise StepFailure(f"the solution{kind.suffix} blows up beyond the range of {dtype}")
        h = abs(state.time.since(before.t) - before.lag)
        memory, outcomes = self.f.close(outcomes, h)
        state = state._replace(y=tuple(outcome.y for outcome in outcomes), memory=memory)
        share = self.settings.truncation_share(before.budget)
        state = losses.charged(self.f, self.settings, state, outcomes, h, share)
        state = watched_for_cancellation(self.f, self.settings, before.y, state, h)
        lost = [x.truncation_error + x.missed + x.unresolved + x.sampling for x in outcomes]
        return state._replace(steps=before.steps + 1, nfev=self.f.calls), lost

    def _settled(self, Y: Members, steps: int) -> Members:
        return tuple(kind.settled(X, steps) for kind, X in zip(self.kinds, Y, strict=True))
