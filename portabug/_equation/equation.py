"""Calling the user's right-hand side, and checking what it returns."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from itertools import compress
from operator import is_
from typing import Any, NamedTuple, TypeVar

from portabug._algebra.conjugates import Conjugates
from portabug._algebra.finiteness import FiniteVectors
from portabug._array.matrices import term_of
from portabug._control.settings import Settings
from portabug._driver.demands import Demands
from portabug._equation.autonomy import ignores_time
from portabug._equation.repeats import RepeatWatch
from portabug._equation.sampling import RunSampling
from portabug._foundations.errors import NonFiniteError
from portabug._kinds.matrix.hermitian import checked_hermitian
from portabug._kinds.matrix.perturbations import jittered
from portabug._methods.function import SystemCall
from portabug._state.layout import Layout
from portabug._state.members import Members, Slopes
from portabug._state.time import Instant
from portabug._stiff.linear_map import LinearMaps
from portabug.backend import Backend

T = TypeVar("T")

# Rounding a time by this share of rtol·h does no harm.
_NEGLIGIBLE_LAG = 0.01


class _Slope(NamedTuple):
    offset: float
    Y: Members
    F: Slopes
    sampling_errors: list[float]


def _are_same(Y: Members, Z: Members) -> bool:
    return all(map(is_, Y, Z))


class RightHandSide:
    """`f`, counted and checked, as a function of the time since the start of the present step.

    Under step control it remembers F where a step starts and where it was last evaluated.
    """

    def __init__(
        self,
        f: Callable[[float, Any], Any],
        Y: Members,
        layout: Layout,
        demands: tuple[Demands, ...],
        settings: Settings,
        backend: Backend,
    ) -> None:
        self.is_hermitian = tuple(member.structure is not None for member in demands)
        self.given = self._f = f
        if not layout.is_system:
            self.given = settings.method.prepared(f, settings.start, Y[0], self.is_hermitian[0])
            self._f = settings.method.evaluated(self.given, Y[0].shape)
        self._whole = self.part("f", f)
        self._layout, self._demands, self._settings = layout, demands, settings
        self._backend, self._rtol = backend, min(member.rtol or 1e-6 for member in demands)
        self.calls, self.start_time = 0, settings.start
        self.ignores_time, self.maps = ignores_time(f), tuple(LinearMaps() for _ in Y)
        self.repeats = RepeatWatch(settings, demands)
        self.sampling = RunSampling(settings, demands, layout)
        self._vectors = FiniteVectors()
        self._first: _Slope | None = None
        self._latest: _Slope | None = None

    def begin(self, start: Instant, Y: Members, h: float, end: Instant) -> None:
        """Prepare for a step of length h from Y."""
        self._start, self._origin, self._h, self._end = start, Y, h, end
        self.start_time = start.t
        self._earliest, self._last = self._settings.smooth_interval(start, h)

    def stay(self, time: Instant, Y: Members) -> None:
        """Prepare for evaluations at one time, whose offset is zero."""
        self.begin(time, Y, 0.0, time)

    def accept(self, Y: Members) -> None:
        """End the step at Y. If F is known there and does not jump, the next step reuses it."""
        latest, self._first, self._latest = self._latest, None, None
        is_inside = Instant(self._earliest) <= self._end <= Instant(self._last)
        if latest is not None and _are_same(latest.Y, Y) and latest.offset == self._h and is_inside:
            self._first = latest._replace(offset=0.0)

    def attempted(self, work: Callable[[], T]) -> T:
        """`work()`, which takes a step and changes nothing but what this object remembers."""
        return self._vectors.checked(work, undo=self._forget)

    def _forget(self) -> None:
        self._first = self._latest = None

    def jittered(self, Y: Members, seed: int = 0) -> Members:
        return tuple(map(partial(jittered, seed=seed), Y, self.is_hermitian))

    def _snapped(self, offset: float) -> float:
        return self._h if abs(offset - self._h) <= 4 * math.ulp(self._h) else offset

    def __call__(self, offset: float, Y: Members) -> Slopes:
        offset = self._snapped(offset)
        for known in self._first, self._latest:
            if known is not None and known.offset == offset and _are_same(known.Y, Y):
                self.sampling.charge(known.sampling_errors)
                return known.F
        if self._settings.dt is not None:
            return self._value("f", self._f, offset, Y)
        is_first = offset == 0 and _are_same(Y, self._origin)
        with self.sampling.as_last_step() if is_first and self._h else nullcontext():
            F = self._value("f", self._f, offset, Y)
        self._latest = _Slope(offset, Y, F, self.sampling.latest)
        if is_first:
            self._first = self._latest
        return F

    def whole(self, offset: float, Y: Members) -> Slopes:
        """All of `f`, of which a method may evaluate only parts, and to roundoff."""
        with self.sampling.to_roundoff():
            return self._whole(offset, Y)

    def part(self, name: str, function: Callable[[float, Any], Any]) -> SystemCall:
        return lambda offset, Y: self._value(name, function, self._snapped(offset), Y)

    def _value(
        self, name: str, function: Callable[[float, Any], Any], offset: float, Y: Members
    ) -> Slopes:
        time = self._end if offset == self._h else self._start.plus(offset)
        if min(0.0, self._h) <= offset <= max(0.0, self._h):  # A user's node may lie outside.
            time = min(max(time, Instant(self._earliest)), Instant(self._last))
        F = self._at(name, function, time.t, Y)
        self.repeats.follow(name, Y, F, partial(self._again, name, function, time.t, Y), time.t)
        if self.ignores_time or abs(time.lag) <= self._negligible_lag(time):
            return F
        # No float holds this time. After a late start, its neighbours are far apart.
        beyond = math.nextafter(time.t, math.copysign(math.inf, time.lag))
        weight = time.lag / (beyond - time.t)
        pairs = zip(F, self._at(name, function, beyond, Y), strict=True)
        return tuple(here.scaled(1 - weight).plus(there.scaled(weight)) for here, there in pairs)

    def _again(
        self, name: str, function: Callable[[float, Any], Any], t: float, Y: Members
    ) -> Slopes:
        self.calls -= 1  # It is no work of the method's.
        return self._called(name, function, t, Y)

    def _negligible_lag(self, time: Instant) -> float:
        return max(
            _NEGLIGIBLE_LAG * self._rtol * abs(self._h),
            16 * math.ulp(self._settings.elapsed(time) + abs(self._h)),
        )

    def _called(
        self, name: str, function: Callable[[float, Any], Any], t: float, Y: Members
    ) -> Slopes:
        self.calls += 1
        return self.sampling.slopes(name, partial(self._result, function, t, Y), Y)

    def _result(self, function: Callable[[float, Any], Any], t: float, Y: Members) -> Any:
        given = self._layout.given(Y)
        try:
            with self._backend.calling_user():
                return function(t, given)
        except OverflowError:
            if not self._layout.is_system:
                raise
            raise NonFiniteError from None  # Python's numbers raise where arrays give inf.

    def _at(self, name: str, function: Callable[[float, Any], Any], t: float, Y: Members) -> Slopes:
        if not any(self.is_hermitian):
            return self._called(name, function, t, Y)
        conjugates = Conjugates(map(term_of, compress(Y, self.is_hermitian)))
        slopes = conjugates.during(partial(self._called, name, function, t, Y))

        leeways = list(map(self.sampling.leeway, range(len(Y))))

        def again(i: int) -> Any:
            return self._called(name, function, t, self.jittered(Y))[i]

        return tuple(
            checked_hermitian(
                F, Y[i], conjugates, self._demands[i], name, t, partial(again, i), leeways[i]
            )
            if self.is_hermitian[i]
            else F
            for i, F in enumerate(slopes)
        )
