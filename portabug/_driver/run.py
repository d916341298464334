"""A run over a span: a loop over its stepper that collects outputs, events and dense output."""

from __future__ import annotations

import bisect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from portabug._control import limits
from portabug._control.settings import FEW_OUTPUTS
from portabug._control.state import State
from portabug._control.tuning import TUNING
from portabug._driver.arguments import checked_settings, configured
from portabug._driver.events import EventWatch, checked_events
from portabug._driver.passage import Passage
from portabug._driver.pulses import PulseWatch
from portabug._driver.results import Results, Wanted
from portabug._driver.solution import IntegrationError, Solution, Step
from portabug._driver.stepper import Stepper, Taken
from portabug._equation.arguments import Arguments
from portabug._foundations import checks
from portabug._foundations.account import Account, timed
from portabug._foundations.errors import LostDataError, StepFailure
from portabug._foundations.types import Small
from portabug._state.kind import Members
from portabug._state.layout import Layout
from portabug.backend import Backend, _registry


class Run:
    def __init__(
        self,
        f: Callable[..., Any],
        t_span: Any,
        y0: Any,
        *,
        rank: Any = None,
        rtol: Any = None,
        atol: Any = None,
        conserve: Any = None,
        structure: Any = None,
        backend: str | Backend | None = None,
        save: Callable[[float, Any], Any] | None = None,
        args: Any = None,
        events: Any = None,
        dense_output: Any = False,
        **options: Any,
    ) -> None:
        self.arguments = Arguments()
        bound = self.arguments.bound_to_parts(f)
        watched = () if events is None else checked_events(events, self.arguments)
        self.arguments.assign(args)
        if save is not None:
            checks.function("save", save, "t", "Y")
        layout, starts = Layout.of("y0", y0)
        self.settings = settings = checked_settings(t_span, **options)
        self.wanted = Wanted(
            settings.t_eval, settings.direction, save is not None,
            None if events is None else len(watched), checks.flag("dense_output", dense_output),
        )  # fmt: skip
        if layout.is_system and not settings.method.takes_systems:
            raise ValueError(
                f"{settings.method!r} does not support systems: use RKBUG or ImplicitBUG"
            )
        owners = (kind.backend for kind in layout.kinds if kind.backend is not None)
        place = (
            _registry.common(_registry.host(), *owners)
            if backend is None
            else _registry.named(backend)
        )
        self.layout, starts = configured(
            layout, starts, settings, place, rtol,
            rank=rank, atol=atol, conserve=conserve, structure=structure,
        )  # fmt: skip
        self.stepper = Stepper(f if args is None else bound, self.layout, starts, settings, place)
        self.save, self.given_method = save, options.get("method")
        self.watch, self.results = EventWatch(watched, self.layout), Results()
        self.account = Account()
        # Euler's method may draw noise, and then its step cannot be taken again to find an event.
        self._needs_course = self.wanted.dense_output or (
            bool(watched) and settings.method.order == 1
        )
        self._pulses = PulseWatch(self.stepper, f)

    @property
    def state(self) -> State:
        return self.stepper.state

    @property
    def is_finished(self) -> bool:
        return self.state.is_ended or not self.state.time.since(self.settings.end)

    @property
    def failures(self) -> tuple[type[BaseException], ...]:
        """The exceptions that mean that work was lost."""
        return LostDataError, *self.stepper.backend.failures()

    def __iter__(self) -> Iterator[Step]:
        self.collect_outputs()
        while not self.is_finished:
            self.advance(self.settings.end)
            yield self.latest()

    def latest(self) -> Step:
        return Step(self.state.t, self.layout.given(self.layout.presented(self.state.y)))

    def advance(self, limit: float) -> None:
        """One step, which does not pass this time. If that raises, the run is as it was."""
        with self.keeping_solution():
            try:
                self.account.during("stages", partial(self._step, limit))
            except StepFailure as failure:
                raise self.failure(str(failure)) from None
            except self.failures as error:
                cause = f"the {self.stepper.backend.name} backend lost its work ({error!r})"
                raise self.failure(cause) from error
        self.collect_outputs()

    @contextmanager
    def keeping_solution(self) -> Iterator[None]:
        """Give any exception the solution so far."""
        try:
            yield
        except BaseException as error:
            with suppress(Exception):  # Not each takes an attribute.
                error.solution = self.solution()  # type: ignore[attr-defined]
            raise

    def _pending(self) -> Small:
        return self.wanted.times(self.state)[len(self.results.outputs) :]

    def _passed(self, state: State) -> Small:
        """The pending outputs that lie before a later state."""
        pending, sign = self._pending(), self.settings.direction
        slack = self.settings.rounding(state.t)
        count = bisect.bisect_left(pending, -slack, key=lambda t: -sign * state.time.since(t))
        return pending[:count]

    def _stop(self, limit: float, *outputs: float) -> float:
        """The first of these times and the next jump."""
        settings = self.settings
        inner = (t for t in map(float, outputs) if abs(t - settings.end) > settings.rounding(t))
        first = min if settings.direction > 0 else max
        return float(first(limit, settings.next_jump(self.state.time), *inner))

    def _passes_outputs(self) -> bool:
        """Whether so many lie within the next step that it pays to interpolate them."""
        state, settings, pending = self.state, self.settings, self._pending()
        few = 2 if settings.methods[state.control.method].step_with_course else FEW_OUTPUTS
        if not settings.interpolates or len(pending) < few or state.steps < state.landing:
            return False
        if state.budget.is_waived:
            return False  # Noise would look like a pulse in each step.
        if not state.steps and not all(Y.norm() for Y in state.y):
            return False  # The steps that leave zero are less accurate, up to the first stop.
        first = TUNING.longest_step * settings.duration  # Until f has been looked at.
        h = limits.planned(settings, state) if state.control.h else first
        return abs(state.time.since(pending[few - 1])) < h

    def _taken(self, limit: float) -> Taken:
        if self._passes_outputs():
            return self._pulses.taken(self._stop(limit), self._passed)
        stop = self._stop(limit, *self._pending()[:1])
        return self.stepper.taken(self.state, stop, self._needs_course)

    def _step(self, limit: float) -> None:
        taken = self._taken(limit)
        if self.wanted.dense_output or self.watch.events or len(self._passed(taken.state)):
            taken = self._looked_into(taken)
        self.stepper.accept(taken, self.results.history)

    @timed("between")
    def _looked_into(self, taken: Taken) -> Taken:
        """Collect what lies within a step. It comes back with the count of that, or cut short."""
        before, results, passage = self.state, self.results, Passage(self.stepper, taken)
        pieces = list(passage.pieces()) if self.wanted.dense_output else []
        found, is_ended = self.watch.found(passage, results.events[: before.events])
        state = passage.taken.state
        if is_ended:
            state = state._replace(y=found[-1].y, t=found[-1].t, lag=0.0, is_ended=True)
        times = self._passed(state)
        outputs = list(map(self._output, times.tolist(), passage.outputs(times)))
        state = state._replace(
            nfev=passage.taken.state.nfev,
            warned=passage.taken.state.warned,
            events=before.events + len(found),
            pieces=before.pieces + len(pieces),
        )
        results.events[before.events :], results.pieces[before.pieces :] = found, pieces
        results.outputs += outputs
        return passage.taken._replace(state=state)

    def collect_outputs(self) -> None:
        """Those at the time of the state."""
        settings, now = self.settings, self.state.time
        with self.keeping_solution():
            for t in map(float, self._pending()):
                if -settings.direction * now.since(t) > settings.rounding(now.t):
                    return
                self.results.outputs.append(self._output(t, self.layout.presented(self.state.y)))

    def _output(self, t: float, Y: Members) -> Any:
        if not self.settings.must_finish:
            return None
        if self.save is None:
            return self.layout.presented(Y)
        return self.account.during("user", partial(self.save, t, self.layout.given(Y)))

    def solution(self) -> Solution:
        results = self.results if self.settings.must_finish else Results(self.results.history)
        return results.assembled(self.state, self.layout, self.wanted, self.account.fields())

    def failure(self, cause: str) -> IntegrationError:
        message = f"stopped at t = {self.state.t:.10g}: {cause}"
        return IntegrationError(message, self.solution())
