"""One run: its state, its history, and the loop that takes it to the end."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from portabug._algebra.lazy_sum import LazySum
from portabug._array.matrices import as_matrix
from portabug._control import losses as roundoff
from portabug._control.adaptive import ControlledSteps
from portabug._control.budget import START_SHARE
from portabug._control.fixed import FixedSteps
from portabug._control.losses import Losses, PositivityWatch
from portabug._control.settings import checked_settings
from portabug._control.state import Control, Ledger, State
from portabug._driver.arguments import checked_demands
from portabug._driver.history import History, Record, assembled, presented
from portabug._driver.solution import IntegrationError, Solution, Step
from portabug._equation.equation import RightHandSide
from portabug._equation.parts import Semilinear
from portabug._foundations import checks
from portabug._foundations.errors import LostDataError, StepFailure
from portabug._kinds.matrix.start import settled
from portabug._state.layout import Layout
from portabug._state.members import Member, Members, Plain, Slopes
from portabug._state.outcome import Outcome, Outcomes
from portabug.backend import Backend, _registry
from portabug.backend._work import within

# Until a step has shown what the other members need of a matrix, it keeps nearly all of its start.
_SYSTEM_START_SHARE = 1e-6 * START_SHARE


def _settled(Y: Members, steps: int) -> Members:
    return tuple(X if isinstance(X, Plain) else settled(X, steps) for X in Y)


class Run:
    def __init__(
        self,
        f: Callable[[float, Any], Any],
        t_span: Any,
        y0: Any,
        *,
        rank: Any,
        rtol: Any,
        atol: Any,
        conserve: Any,
        structure: Any,
        backend: str | Backend | None,
        save: Callable[[float, Any], Any] | None = None,
        **options: Any,
    ) -> None:
        checks.function("f", f, "t", "Y")
        if save is not None:
            checks.function("save", save, "t", "Y")
        self.layout, starts = Layout.of("y0", y0)
        starts = [
            X if isinstance(X, Plain) else as_matrix(self.layout.container.label(i), X)
            for i, X in enumerate(starts)
        ]
        self.settings = settings = checked_settings(t_span, **options)
        self.given_f, self.save, self._keeps_outputs = f, save, settings.must_finish
        self.given_method = options["method"]
        self._refuse_unfit_system()

        owners = [X.backend for X in starts if isinstance(X, LazySum)]
        self.backend = (
            _registry.common(_registry.host(), *owners)
            if backend is None
            else _registry.named(backend)
        )
        self._stepping = self.backend.stepping()
        starts = [X if isinstance(X, Plain) else X.moved(self.backend) for X in starts]
        self.demands = demands = checked_demands(
            self.layout, starts, settings, rtol,
            rank=rank, atol=atol, conserve=conserve, structure=structure,
        )  # fmt: skip
        h = settings.dt or 1e-3 * (settings.duration if 0 < settings.duration < math.inf else 1.0)
        self._start_length, share = h, START_SHARE if len(starts) == 1 else _SYSTEM_START_SHARE
        first = [Outcome(*self.truncated_start(i, X, share)) for i, X in enumerate(starts)]
        Y = tuple(outcome.y for outcome in first)
        self._lost_at_start = [outcome.truncation_error for outcome in first]

        self._f = RightHandSide(f, Y, self.layout, demands, settings, self.backend)
        self._stepper = (
            ControlledSteps(self._f, settings, demands, Y)
            if settings.dt is None
            else FixedSteps(self._f, settings, demands, settings.dt)
        )
        self._losses = [Losses(member, settings) for member in demands]
        self._has_warned_of_roundoff = False
        self.outputs: list[Any] = []
        self.history: History = []
        ledgers = [
            losses.added(Ledger(), outcome, settings.start, h, START_SHARE)
            for losses, outcome in zip(self._losses, first, strict=True)
        ]
        self.state = State(Y, settings.start, tuple(ledgers))
        self._warn_of_losses(self.state)

    def _refuse_unfit_system(self) -> None:
        if self.layout.is_system and not self.settings.method.takes_systems:
            raise ValueError(
                f"{self.settings.method!r} does not support systems: use RKBUG or ImplicitBUG"
            )
        if self.layout.is_system and type(self.given_f).__call__ is Semilinear.__call__:
            raise TypeError(
                "a Semilinear is for one matrix: for a system, f is a function or a Split"
            )

    def truncated_start(
        self, index: int, X: LazySum | Plain, share: float, spare: bool = True
    ) -> tuple[Member, float]:
        """A member's first state, within a share of the tolerance, and its distance from y0."""
        if isinstance(X, Plain):
            return X, 0.0
        rule = self.demands[index].policy.rule(self._start_length, share)
        rule = rule if spare else replace(rule, spare=0)
        work = partial(self.demands[index].start, X.moved(self.backend), rule, self.settings.seed)
        return within(self.backend, self._stepping, work)

    def restore(self, state: State, history: History, outputs: list[Any]) -> None:
        # The store that it was read from will soon be replaced.
        self.state = state._replace(y=_settled(state.y, 0))
        self.history, self.outputs = history, outputs
        self._f.calls = state.nfev

    def slopes_to_compare(self, Y: Members) -> tuple[Slopes, float]:
        """f at the present time, which changes nothing in the run, and its relative error."""
        call = partial(self.given_f, self.state.t, self.layout.given(Y))
        return self._f.sampling.slopes_to_compare(self.state, call, Y)

    def __iter__(self) -> Iterator[Step]:
        settings = self.settings
        self.collect_outputs()
        while self.state.time.since(settings.end):
            self._advance(self._next_stop())
            self.collect_outputs()
            yield Step(self.state.t, self.layout.given(presented(self.state.y)))

    def _next_stop(self) -> float:
        """The next output time, jump or end."""
        settings, forward = self.settings, self.settings.direction > 0
        pending = settings.t_eval[len(self.outputs) :]
        stop = float(pending[0]) if len(pending) else settings.end
        if abs(stop - settings.end) <= settings.rounding(stop):
            stop = settings.end
        below, above = settings.jumps_around(self.state.time)
        return min(stop, above) if forward else max(stop, below)

    @property
    def failures(self) -> tuple[type[BaseException], ...]:
        """The exceptions that mean that work was lost."""
        return LostDataError, *self.backend.failures()

    def _advance(self, stop: float) -> None:
        before = self.state
        try:
            # Overflow is reported once, as an IntegrationError, not as a stream of warnings.
            state, losses = within(self.backend, self._stepping, partial(self._step, before, stop))
            Y = _settled(state.y, before.steps + 1)
        except StepFailure as failure:
            raise self.failure(self._f.sampling.explained(str(failure))) from None
        except self.failures as error:
            raise self.failure(
                f"the {self.backend.name} backend lost its work ({error!r})"
            ) from error
        state = state._replace(y=Y, steps=before.steps + 1, nfev=self._f.calls)
        if not state.lag and state.t in self.settings.jumps_around(before.time):
            state = state._replace(control=Control())
        self._warn_of_losses(state)
        if not before.steps:
            losses = [a + b for a, b in zip(losses, self._lost_at_start, strict=True)]
        ranks = tuple(member.rank_of(X) for member, X in zip(self.demands, Y, strict=True))
        self.history[before.steps :] = [Record(state.t, ranks, tuple(losses))]
        self.state = state

    def _step(self, before: State, stop: float) -> tuple[State, list[float]]:
        """The next state, and what each member has lost on the way."""
        self._f.sampling.open(before)
        with self._f.repeats.watching(before.steps + 1):
            state, outcomes = self._stepper.advance(before, stop)
        for member, outcome in zip(self.demands, outcomes, strict=True):
            if not outcome.y.norm() < float(np.finfo(dtype := outcome.y.dtype).max):
                raise StepFailure(
                    f"the solution{member.suffix} blows up beyond the range of {dtype}"
                )
        state = state._replace(y=tuple(outcome.y for outcome in outcomes))
        h = abs(state.time.since(before.t) - before.lag)
        state, outcomes = self._f.sampling.charged(state, outcomes, h)
        state = self._with_losses(state, outcomes, h, self.settings.truncation_share(before.budget))
        return state, [x.truncation_error + x.missed + x.unresolved + x.sampling for x in outcomes]

    def _with_losses(self, state: State, outcomes: Outcomes, h: float, share: float) -> State:
        if not any(losses.are_judged for losses in self._losses):
            return state
        used, ledgers = 0.0, []
        for i, (losses, outcome) in enumerate(zip(self._losses, outcomes, strict=True)):
            # A loss beyond the allowance is due to a rank limit. Later steps do not repay it.
            if allowed := losses.allowed(state.ledgers[i], outcome.y.norm(), h, share):
                lost = outcome.truncation_error + outcome.left_out + outcome.sampling
                used = max(used, min(2.0, lost / allowed))
            ledger = losses.added(state.ledgers[i], outcome, state.t, h, share)
            ledger = roundoff.charged(ledger, self.demands[i], outcome, share)
            if self.demands[i].structure is not None:
                watch = PositivityWatch(self._f, self.settings, self.demands[i], i)
                is_last = not state.time.since(self.settings.end)
                ledger = watch.followed(ledger, state, outcome, h, is_last or losses.is_due(ledger))
            ledgers.append(ledger)
        return state._replace(ledgers=tuple(ledgers), budget=state.budget.after(truncation=used))

    def _warn_of_losses(self, state: State) -> None:
        for losses, ledger in zip(self._losses, state.ledgers, strict=True):
            losses.warn_if_due(ledger, state.t)
        if not self._has_warned_of_roundoff:
            self._has_warned_of_roundoff = roundoff.warned(self.demands, state)

    def collect_outputs(self) -> None:
        settings, now = self.settings, self.state.time
        for time in settings.t_eval[len(self.outputs) :]:
            if -settings.direction * now.since(time) > settings.rounding(now.t):
                return
            self.outputs.append(self._output(float(time)))

    def _output(self, t: float) -> Any:
        if not self._keeps_outputs:
            return None
        Y = presented(self.state.y)
        return Y if self.save is None else self.save(t, self.layout.given(Y))

    def solution(self) -> Solution:
        outputs = self.outputs * self._keeps_outputs
        return assembled(
            self.state,
            self.history,
            self.layout,
            self.settings.t_eval,
            outputs,
            self.save is not None,
        )

    def failure(self, cause: str) -> IntegrationError:
        return IntegrationError(f"stopped at t = {self.state.t:.10g}: {cause}", self.solution())
