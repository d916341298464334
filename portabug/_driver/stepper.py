"""Taking a run from one state to the next."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import add
from typing import Any, NamedTuple, TypeVar

import numpy as np

from portabug._control import causes, losses, switches
from portabug._control.adaptive import AdaptiveSteps
from portabug._control.cancellation import watched_for_cancellation
from portabug._control.fixed import FixedSteps
from portabug._control.settings import Settings
from portabug._control.state import Advance, Control, Ledger, State
from portabug._control.tuning import TUNING
from portabug._driver.history import History, Record
from portabug._equation.equation import UsersFunction
from portabug._equation.running import RunningEquation
from portabug._equation.sampling import RunSampling
from portabug._foundations.account import note, timed
from portabug._foundations.errors import StepFailure, naming_faults
from portabug._foundations.types import Small
from portabug._state.curve import Piece
from portabug._state.kind import AnyKind, Members
from portabug._state.layout import Layout
from portabug._state.outcome import Course, Outcome, Outcomes
from portabug._state.truncation import Rules, Truncation
from portabug.backend import Backend
from portabug.backend._work import within

T = TypeVar("T")

# Until a step has shown what the other members need of a matrix, it keeps nearly all of its start.
_START_OF_SYSTEM = 1e-6


class Taken(NamedTuple):
    """A step from `origin` to `state`, and what each member has lost on the way."""

    origin: State
    state: State
    lost: list[float]
    #: How far each may jump if the step's end is moved a little.
    noise: list[float]
    #: The values within it, if they were asked for and the stages give them.
    piece: Piece | None = None


def _lost(outcomes: Outcomes) -> list[float]:
    return [x.truncation_error + x.missed + x.unresolved + x.sampling for x in outcomes]


def _noise(outcomes: Outcomes) -> list[float]:
    return [lost + x.noise for lost, x in zip(_lost(outcomes), outcomes, strict=True)]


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

        h, share = settings.nominal_step, TUNING.start_share
        first = self.first_outcomes(starts, settings)
        Y = tuple(outcome.y for outcome in first)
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
        state = State(Y, settings.start, ledgers, unrecorded=tuple(_lost(tuple(first))))
        self.state = losses.warned(self.kinds, settings, state)

    def first_outcomes(self, starts: tuple[Any, ...], settings: Settings) -> list[Outcome]:
        rules = (self.rule(kind, settings.nominal_step, TUNING.start_share) for kind in self.kinds)
        return list(map(self.truncated, range(len(starts)), starts, rules))

    def rule(self, kind: AnyKind, h: float, share: float) -> Truncation:
        """For a value that the user has given."""
        return kind.policy.rule(h, share * (1.0 if len(self.kinds) == 1 else _START_OF_SYSTEM))

    def truncated(self, index: int, start: Any, rule: Truncation) -> Outcome:
        """A member's first state."""
        with naming_faults((kind := self.kinds[index]).label):
            return within(self.backend, self._stepping, partial(kind.start, start, rule))

    def resume(self, state: State) -> None:
        """Go on from a stored state, whose store will soon be replaced."""
        state = state._replace(y=self._settled(state.y, 0), warned=self.state.warned)
        self.state = state if state.steps else state._replace(unrecorded=self.state.unrecorded)

    def advance(self, stop: float, history: History) -> None:
        """Take one step toward `stop`, and record it. If that raises, the state is as it was."""
        self.accept(self.taken(self.state, stop), history)

    def taken(self, before: State, stop: float, with_course: bool = False) -> Taken:
        """One step toward `stop`, which the run is free to discard."""
        taken = self.worked(partial(self._step, before, stop, with_course))
        state = taken.state._replace(y=self._settled(taken.state.y, taken.state.steps))
        if not state.lag and state.t in self.settings.jumps_around(before.time):
            state = state._replace(control=Control(method=state.control.method))
        return taken._replace(state=losses.warned(self.kinds, self.settings, state))

    def accept(self, taken: Taken, history: History) -> None:
        state, lost = taken.state, taken.lost
        lost = list(map(add, lost, state.unrecorded)) if state.unrecorded else lost
        ranks = tuple(kind.rank(X) for kind, X in zip(self.kinds, state.y, strict=True))
        history[state.steps - 1 :] = [Record(state.t, ranks, tuple(lost))]
        self.state = state._replace(unrecorded=()) if state.unrecorded else state

    def partway(self, taken: Taken, t: float) -> tuple[Taken, Members, list[float]]:
        """The members if the step had ended at t, and their noise. The step counts the calls."""
        state = taken.origin._replace(nfev=taken.state.nfev, warned=taken.state.warned)
        while state.time.since(t):
            self.f.open(state.memory, taken.state.steps, state.nfev)
            state, outcomes = self._closed(self._control.partway(state, t))
        return self._counted(taken), self._settled(state.y, 1), _noise(outcomes)

    def clear_at(self, taken: Taken, times: Small) -> tuple[Taken, float]:
        """How much of a step is free of pulses that only steps to these times would have met."""
        assert taken.piece is not None
        return self._looked(taken, partial(switches.clear_at, way=taken.piece, times=times))

    def called_at_ends(self, taken: Taken) -> Taken:
        return self._looked(taken, switches.look_at_ends)[0]

    @timed("pulses")
    def _looked(
        self, taken: Taken, look: Callable[[RunningEquation, Settings, State, State], T]
    ) -> tuple[Taken, T]:
        origin, state = taken.origin, taken.state
        self.f.open(origin.memory._replace(slope=None), state.steps, state.nfev)
        work = partial(look, self.f, self.settings, origin, state)
        found = self.worked(partial(self.f.attempted, work))
        return self._counted(taken), found

    def _counted(self, taken: Taken) -> Taken:
        return taken._replace(state=taken.state._replace(nfev=self.f.calls))

    def output_rules(self, taken: Taken) -> Rules:
        """A value within a step may lose as much as y0, or half of what the step itself has."""
        h = abs(taken.origin.time.until(taken.state.time))
        rules = (kind.policy.rule(h, TUNING.start_share) for kind in self.kinds)
        pairs = zip(rules, taken.lost, strict=True)
        return tuple(replace(x, absolute=max(x.absolute, lost / 2)) for x, lost in pairs)

    def worked(self, work: Callable[[], T]) -> T:
        """`work()`. Overflow is reported once, as a failure, not as a stream of warnings."""
        try:
            return within(self.backend, self._stepping, work)
        except StepFailure as failure:
            raise StepFailure(self.f.sampling.explained(str(failure))) from None

    def at_rest(self, work: Callable[[RunningEquation], T]) -> T:
        """`work(f)`, where time counts from the state. It leaves the run as it is."""
        self.f.open(self.state.memory, self.state.steps + 1, self.state.nfev)
        self.f.stay(self.state.time, self.state.y)
        return within(
            self.backend, self._stepping, partial(self.f.attempted, partial(work, self.f))
        )

    def _step(self, before: State, stop: float, with_course: bool) -> Taken:
        self.f.open(before.memory, before.steps + 1, before.nfev)
        step = self._control.advance(before, stop, with_course)
        state, outcomes = self._closed(step)
        h, share = abs(before.time.until(state.time)), self.settings.truncation_share(before.budget)
        state = losses.charged(self.f, self.settings, state, outcomes, h, share)
        state = watched_for_cancellation(self.f, self.settings, before.y, state, h)
        state = state._replace(steps=before.steps + 1, nfev=self.f.calls)
        note("method", "implicit" if outcomes[0].work else "explicit")
        for kind, Y, ledger in zip(self.kinds, state.y, state.ledgers, strict=True):
            if kind.has_rank:
                note("rank", causes.of_rank(kind, Y, ledger))
        taken = Taken(step.origin, state, _lost(outcomes), _noise(outcomes))
        courses = [x.course for x in outcomes if x.course]
        return taken._replace(piece=self._piece(taken, courses)) if courses else taken

    @timed("between")
    def _piece(self, taken: Taken, courses: list[Course]) -> Piece:
        curves = (x.curve(rule) for x, rule in zip(courses, self.output_rules(taken), strict=True))
        return Piece(taken.origin.time, taken.state.time, courses[0].nodes, tuple(curves))

    def _closed(self, step: Advance) -> tuple[State, Outcomes]:
        """The state with its new members, and their outcomes with what sampling has cost."""
        for kind, outcome in zip(self.kinds, step.outcomes, strict=True):
            if not outcome.y.norm() < float(np.finfo(dtype := outcome.y.dtype).max):
                raise StepFailure(f"the solution{kind.suffix} blows up beyond the range of {dtype}")
        memory, outcomes = self.f.close(step.outcomes, abs(step.origin.time.until(step.state.time)))
        Y = tuple(outcome.y for outcome in outcomes)
        return step.state._replace(y=Y, memory=memory, nfev=self.f.calls), outcomes

    def _settled(self, Y: Members, steps: int) -> Members:
        return tuple(kind.settled(X, steps) for kind, X in zip(self.kinds, Y, strict=True))
