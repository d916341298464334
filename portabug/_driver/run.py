"""One run: its state, its history, and the loop that takes it to the end."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from portabug._algebra.lazy_sum import LazySum
from portabug._array.matrices import LowRank, as_matrix, in_dtype, term_of
from portabug._driver.budget import START_SHARE
from portabug._driver.control import ControlledSteps
from portabug._driver.fixed import FixedSteps
from portabug._driver.function import RightHandSide
from portabug._driver.settings import checked_settings
from portabug._driver.solution import IntegrationError, Solution, Stats, Step
from portabug._driver.state import Control, State
from portabug._foundations.errors import (
    LostDataError,
    NonFiniteError,
    RankWarning,
    StepFailure,
    warn,
)
from portabug._foundations.types import Small
from portabug._stepping.outcome import Outcome
from portabug._stepping.probe import Probe
from portabug._stepping.states import as_state, conserved_directions, settled
from portabug.backend import Backend, _registry
from portabug.backend._work import within

# The time, rank and truncation error of each accepted step.
History: TypeAlias = list[tuple[float, int, float]]

# Losses to a limit on the rank are added up as if none decayed, so a warning leaves a margin.
_FORCED_TOLERANCES = 2.0


def presented(Y: LowRank) -> LowRank:
    """Y with a square S. Conserved moments can leave V wider than a very short U."""
    return Y if term_of(Y).core.shape[0] == term_of(Y).core.shape[1] else Y.truncate(Y.rank)


def assembled(
    state: State, history: History, t_eval: Small, outputs: list[Any], saved: bool
) -> Solution:
    final = presented(state.y)
    if not saved:  # A real start of a complex run joins the others.
        outputs = [Y if Y.dtype == final.dtype else in_dtype(Y, final.dtype) for Y in outputs]
    times, ranks, errors = np.array(history[: state.steps]).reshape(-1, 3).T
    stats = Stats(state.nfev, state.rejected, times.copy(), ranks.astype(int), errors.copy())
    return Solution(t_eval[: len(outputs)].copy(), outputs, final, stats)


class Run:
    def __init__(
        self,
        f: Callable[[float, Any], Any],
        t_span: Any,
        y0: Any,
        *,
        conserve: Any,
        backend: str | Backend | None,
        save: Callable[[float, LowRank], Any] | None = None,
        **options: Any,
    ) -> None:
        if not callable(f):
            raise TypeError(f"f must be callable as f(t, Y), got {f!r}")
        if save is not None and not callable(save):
            raise TypeError(f"save must be callable as save(t, Y), got {save!r}")
        X = as_matrix("y0", y0)
        self.settings = settings = checked_settings(t_span, X.shape, X.dtype, **options)
        if conserve is not None and not settings.method.conserves:
            raise ValueError(
                f"{settings.method!r} does not support conserve: use RKBUG or ImplicitBUG"
            )
        self.given_f, self.save, self._keeps_outputs = f, save, settings.must_finish

        X = X if backend is None else X.moved(_registry.named(backend))
        self.backend, self._stepping = X.backend, X.backend.stepping()
        self.directions = None if conserve is None else conserved_directions(conserve, X)
        self.conserved: int = 0 if self.directions is None else self.directions.shape[1]
        probe = Probe(X.backend, X.shape, X.dtype, settings.seed)
        self._policy = settings.rank_policy(X.shape, X.dtype, self.conserved, probe)
        h = settings.dt or 1e-3 * (settings.duration if 0 < settings.duration < math.inf else 1.0)
        self._start_length = h
        Y, self._lost_at_start = self.truncated_start(X, START_SHARE)

        self._f = RightHandSide(f, Y, settings)
        self._stepper = (
            ControlledSteps(self._f, settings, self._policy, probe, Y.norm())
            if settings.dt is None
            else FixedSteps(self._f, settings, self._policy, settings.dt)
        )
        self.outputs: list[Any] = []
        self._warned = False
        self.history: History = []
        start = Outcome(Y, self._lost_at_start)
        self.state = self._checked_limit(State(Y, settings.start), start, h, START_SHARE)

    def truncated_start(
        self, X: LazySum, share: float, spare: bool = True
    ) -> tuple[LowRank, float]:
        """The first state, within a share of the tolerance, and its distance from y0."""
        rule = self._policy.rule(self._start_length, share)
        rule = rule if spare else replace(rule, spare=0)
        try:
            work = partial(
                as_state, X.moved(self.backend), rule, self.directions, self.settings.seed
            )
            return within(self.backend, self._stepping, work)
        except NonFiniteError:
            raise ValueError("y0 holds NaN or inf") from None

    def restore(self, state: State, history: History, outputs: list[Any]) -> None:
        # The store that it was read from will soon be replaced.
        self.state = state._replace(y=settled(state.y, 0))
        self.history, self.outputs = history, outputs
        self._f.calls = state.nfev

    def __iter__(self) -> Iterator[Step]:
        settings = self.settings
        self.collect_outputs()
        while self.state.time.since(settings.end):
            self._advance(self._next_stop())
            self.collect_outputs()
            yield Step(self.state.t, presented(self.state.y))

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
            work = partial(self._stepper.advance, before, stop)
            state, outcome = within(self.backend, self._stepping, work)
            if not outcome.y.norm() < float(np.finfo(outcome.y.dtype).max):
                raise StepFailure(f"the solution blows up beyond the range of {outcome.y.dtype}")
            Y = settled(outcome.y, before.steps + 1)
        except StepFailure as failure:
            raise self.failure(str(failure)) from None
        except self.failures as error:
            raise self.failure(
                f"the {self.backend.name} backend lost its work ({error!r})"
            ) from error
        state = state._replace(y=Y, steps=before.steps + 1, nfev=self._f.calls)
        if not state.lag and state.t in self.settings.jumps_around(before.time):
            state = state._replace(control=Control())
        h, share = (
            abs(state.time.since(before.t) - before.lag),
            self.settings.truncation_share(before.budget),
        )
        allowed = self._policy.rule(h, share).tolerance(state.y.norm())
        # A loss beyond the allowance is due to a limit on the rank. Later steps do not repay it.
        used = min(2.0, outcome.truncation_error / allowed) if allowed else 0.0
        state = state._replace(budget=state.budget.after(truncation=used))
        state = self._checked_limit(state, outcome, h, share)
        lost = outcome.truncation_error + outcome.missed + outcome.unresolved
        if not before.steps:
            lost += self._lost_at_start
        self.history[before.steps :] = [(state.t, self._rank(state.y), lost)]
        self.state = state

    def _rank(self, Y: LowRank) -> int:
        return int(term_of(Y).core.shape[1]) - self.conserved

    def _checked_limit(self, state: State, outcome: Outcome, h: float, share: float) -> State:
        """Add up what the rank limit has forced out, and warn once if that is too much."""
        settings, policy, norm = self.settings, self._policy, outcome.y.norm()
        lost = outcome.missed
        at_limit = self._rank(outcome.y) == policy.whole.max_rank
        if at_limit and outcome.truncation_error > policy.rule(h, share).tolerance(norm):
            lost += outcome.truncation_error
        duration = settings.duration or 1.0
        if math.isinf(duration):
            duration = max(abs(state.t - settings.start), 1e3 * h)
        forced = state.forced + policy.fraction(lost, norm, h, duration)
        if forced > _FORCED_TOLERANCES and not self._warned:
            self._warned = True
            name = "rank" if isinstance(settings.rank, int) else "max_rank"
            warn(
                f"{name}={policy.whole.max_rank}, not the tolerance, limits the accuracy from "
                f"t = {state.t:g} on: raise {name}, or loosen the tolerance",
                RankWarning,
            )
        return state._replace(forced=forced)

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
        return Y if self.save is None else self.save(t, Y)

    def solution(self) -> Solution:
        outputs = self.outputs * self._keeps_outputs
        return assembled(
            self.state, self.history, self.settings.t_eval, outputs, self.save is not None
        )

    def failure(self, cause: str) -> IntegrationError:
        return IntegrationError(f"stopped at t = {self.state.t:.10g}: {cause}", self.solution())
