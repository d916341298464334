"""Calling the user's right-hand side in a run."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from operator import is_
from typing import Any, NamedTuple, TypeVar

import numpy as np

from portabug._algebra.finiteness import FiniteVectors
from portabug._equation.equation import Equation, UsersFunction
from portabug._equation.repeats import RepeatWatch
from portabug._equation.sampling import Faults, Learnt, RunSampling
from portabug._foundations.account import note_activity, timed
from portabug._foundations.errors import NonFiniteError
from portabug._foundations.exposure import watched_call
from portabug._state.kind import Call, Members, Slope, Slopes
from portabug._state.layout import Layout
from portabug._state.outcome import Outcomes
from portabug._state.time import Instant, Span
from portabug.backend import Backend
from portabug.operators._conjugates import Conjugates

T = TypeVar("T")

# Rounding a time by this share of rtol·h does no harm.
_NEGLIGIBLE_LAG = 0.01


class _Known(NamedTuple):
    offset: float
    Y: Members
    F: Slopes
    sampling_errors: list[float]
    faults: Faults


class Memory(NamedTuple):
    """What the calls of one step leave to those of the next."""

    sampling: Learnt = Learnt()
    #: F at the state, if the step has found it and it does not jump there.
    slope: _Known | None = None
    is_unrepeatable: bool = False
    vectors_were_finite: bool = False


def _are_same(Y: Members, Z: Members) -> bool:
    return all(map(is_, Y, Z))


class RunningEquation(Equation):
    """Its calls are counted, sampled and watched, and its time counts from the start of the step.

    It remembers nothing from one step to the next: `open` takes that in, and `close` hands it out.
    """

    def __init__(
        self, f: UsersFunction, layout: Layout, span: Span, backend: Backend, sampling: RunSampling
    ) -> None:
        super().__init__(f, layout)
        self._span, self._backend, self.sampling = span, backend, sampling
        self._rtol = min(kind.rtol or 1e-6 for kind in self.kinds)
        self._guards = {i: kind.guard for i, kind in enumerate(self.kinds) if kind.guard}

    def open(self, memory: Memory, step: int, calls: int) -> None:
        """Prepare for the step with this number, counted from 1."""
        self.calls, self._vectors = calls, FiniteVectors(memory.vectors_were_finite)
        self.repeats = RepeatWatch(self.kinds, self._span, step, memory.is_unrepeatable)
        self.sampling.open(memory.sampling, step)
        # Under step control: F where the step starts, and where it was last evaluated.
        self._first: _Known | None = memory.slope
        self._latest: _Known | None = None

    def begin(self, start: Instant, Y: Members, h: float, end: Instant) -> None:
        """Prepare for an attempt of length h from Y."""
        self._start, self._origin, self._h, self._end = start, Y, h, end
        self.start_time, self._blind_to_lag = start.t, set[str]()
        #: Where f has been evaluated since.
        self.offsets: list[float] = []
        self._earliest, self._last = map(Instant, self._span.smooth_interval(start, h))

    def stay(self, time: Instant, Y: Members) -> None:
        """Prepare for evaluations at one time, whose offset is zero."""
        self.begin(time, Y, 0.0, time)

    def attempted(self, work: Callable[[], T]) -> T:
        """`work()`, which takes a step and changes nothing but what this object remembers."""
        return self._vectors.checked(work, undo=self._forget)

    def close(self, outcomes: Outcomes, h: float) -> tuple[Memory, Outcomes]:
        """Accept the latest attempt. Its outcomes come back with what sampling has cost."""
        latest, slope = self._latest, None
        if latest is not None and latest.offset == self._h:
            is_inside = self._earliest <= self._end <= self._last
            if is_inside and _are_same(latest.Y, tuple(outcome.y for outcome in outcomes)):
                slope = latest._replace(offset=0.0)
        self._forget()
        learnt, outcomes = self.sampling.close(outcomes, h)
        return Memory(learnt, slope, self.repeats.close(), self._vectors.were_finite), outcomes

    def _forget(self) -> None:
        self._first = self._latest = None

    def _snapped(self, offset: float) -> float:
        return self._h if abs(offset - self._h) <= 4 * math.ulp(self._h) else offset

    def __call__(self, t: float, Y: Members) -> Slopes:
        if self._span.dt is not None:
            return self._value("f", self._evaluated, t, Y)
        offset = self._snapped(t)
        for known in self._first, self._latest:
            if known is not None and known.offset == offset and _are_same(known.Y, Y):
                self.sampling.recall(known.sampling_errors, known.faults)
                return known.F
        is_first = offset == 0 and _are_same(Y, self._origin)
        with self.sampling.as_last_step() if is_first and self._h else nullcontext():
            F = self._value("f", self._evaluated, offset, Y)
        self._latest = _Known(offset, Y, F, self.sampling.latest, self.sampling.faults)
        if is_first:
            self._first = self._latest
        return F

    def whole(self, Y: Members) -> Slopes:
        """All of `f`, of which a method may evaluate only parts, and to roundoff."""
        with self.sampling.to_roundoff():
            return self._value("f", self.given, 0.0, Y)

    def _value(self, name: str, function: UsersFunction, t: float, Y: Members) -> Slopes:
        offset = self._snapped(t)
        self.offsets.append(offset)
        time = self._end if offset == self._h else self._start.plus(offset)
        if min(0.0, self._h) <= offset <= max(0.0, self._h):  # A user's node may lie outside.
            time = min(max(time, self._earliest), self._last)
        F = self._guarded(name, function, time.t, Y)
        if self.repeats.is_due(name):
            self.repeats.compare(
                name, Y, F, partial(self._again, name, function, time.t, Y), time.t
            )
        if name in self._blind_to_lag or abs(time.lag) <= self._negligible_lag(time):
            return F
        # No float holds this time. After a late start, its neighbours are far apart.
        beyond = math.nextafter(time.t, math.copysign(math.inf, time.lag))
        weight = time.lag / (beyond - time.t)
        pairs = list(zip(F, self._guarded(name, function, beyond, Y), strict=True))
        each = zip(self.kinds, pairs, strict=True)
        if all(np.array_equal(kind.sketch(a), kind.sketch(b)) for kind, (a, b) in each):
            self._blind_to_lag.add(name)
            return F
        return tuple(here.scaled(1 - weight).plus(there.scaled(weight)) for here, there in pairs)

    def _negligible_lag(self, time: Instant) -> float:
        return max(
            _NEGLIGIBLE_LAG * self._rtol * abs(self._h),
            16 * math.ulp(self._span.elapsed(time) + abs(self._h)),
        )

    def _guarded(self, name: str, function: UsersFunction, t: float, Y: Members) -> Slopes:
        if not (guards := self._guards):
            return self._called(name, function, t, Y)
        known = Conjugates(pair for i, guard in guards.items() for pair in guard.conjugates(Y[i]))
        F = list(known.during(partial(self._called, name, function, t, Y)))

        def again(i: int) -> Slope:
            return self._called(name, function, t, self.layout.jittered(Y))[i]

        calls = {
            i: Call(name, t, partial(again, i), self.sampling.leeway(i), known) for i in guards
        }
        for i, guard in guards.items():
            F[i] = guard.checked(F[i], Y[i], calls[i])
        return tuple(F)

    def _again(self, name: str, function: UsersFunction, t: float, Y: Members) -> Slopes:
        self.calls -= 1  # It is no work of the method's.
        return self._called(name, function, t, Y)

    def _called(self, name: str, function: UsersFunction, t: float, Y: Members) -> Slopes:
        self.calls += 1
        note_activity("calls")
        return self.sampling.slopes(name, partial(self._call, function, t, Y), Y)

    @timed("f")
    def _call(self, function: UsersFunction, t: float, Y: Members) -> Any:
        given = self.layout.given(Y)
        try:
            with self._backend.calling_user():
                return watched_call(function, t, given)
        except OverflowError:
            if not self.layout.is_system:
                raise
            raise NonFiniteError from None  # Python's numbers raise where arrays give inf.
