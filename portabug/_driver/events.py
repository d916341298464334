"""Finding where the user's event functions pass through zero, as SciPy's `solve_ivp` does."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from portabug._control.state import State
from portabug._driver.passage import Passage
from portabug._equation.arguments import Arguments
from portabug._foundations import checks
from portabug._foundations.account import timed
from portabug._state.kind import Members
from portabug._state.layout import Layout

_PRECISION = 4 * float(np.finfo(float).eps)


class Event(NamedTuple):
    name: str
    function: Callable[[float, Any], Any]
    #: The run ends when it has occurred so often, or never for 0.
    terminal: int
    #: Of the crossings that count: 1 for rising ones, −1 for falling ones, 0 for both.
    direction: int

    def is_passed(self, before: float, after: float) -> bool:
        rises, falls = before <= 0 <= after, before >= 0 >= after
        return (rises and self.direction >= 0) or (falls and self.direction <= 0)


class Occurrence(NamedTuple):
    #: Its place in `events`.
    event: int
    t: float
    y: Members


def _event(name: str, function: Any, arguments: Arguments) -> Event:
    checks.function(name, function, "t", "Y", may_take_more=True)
    terminal = getattr(function, "terminal", None) or 0
    if isinstance(terminal, bool | np.bool_):
        terminal = int(terminal)
    direction = checks.finite(f"{name}.direction", getattr(function, "direction", 0))
    count = checks.integer(f"{name}.terminal", terminal, minimum=0)
    return Event(name, arguments.bound(name, function, "t", "Y"), count, int(np.sign(direction)))


def checked_events(events: Any, arguments: Arguments) -> tuple[Event, ...]:
    if callable(events):
        return (_event("events", events, arguments),)
    if not isinstance(events, list | tuple):
        raise TypeError(f"events must be a function or a list of functions, got {events!r:.60}")
    return tuple(_event(f"events[{i}]", each, arguments) for i, each in enumerate(events))


class EventWatch:
    def __init__(self, events: tuple[Event, ...], layout: Layout) -> None:
        self.events, self._layout = events, layout
        self._latest: tuple[Members, list[float]] | None = None

    @timed("user")
    def _value(self, event: Event, t: float, Y: Members) -> float:
        value = event.function(t, self._layout.given(Y))
        if math.isnan(number := checks.real(f"the result of {event.name}", value)):
            raise ValueError(f"{event.name} returned NaN at t = {t:g}")
        return number

    def values(self, state: State) -> list[float]:
        if self._latest is None or self._latest[0] is not state.y:
            Y = self._layout.presented(state.y)
            self._latest = state.y, [self._value(event, state.t, Y) for event in self.events]
        return self._latest[1]

    def found(
        self, passage: Passage, earlier: Sequence[Occurrence]
    ) -> tuple[list[Occurrence], bool]:
        """Those within a step, in their order, and whether the last of them ends the run."""
        start, end = passage.taken.origin, passage.taken.state
        found = []
        for i, (event, *ends) in enumerate(
            zip(self.events, self.values(start), self.values(end), strict=True)
        ):
            if event.is_passed(*ends):
                t = self._root(event, passage, dict(zip((start.t, end.t), ends, strict=True)))
                Y = end.y if t == end.t else start.y if t == start.t else passage.at(t)
                found.append(Occurrence(i, t, self._layout.presented(Y)))
        # A zero at the very end of a step is also at the start of the next.
        known = {(x.event, x.t) for x in earlier[-len(self.events) :]}
        found = [x for x in found if (x.event, x.t) not in known]
        found.sort(key=lambda x: abs(x.t - start.t))
        for last in found:
            count = 1 + sum(x.event == last.event for x in earlier)
            if count == self.events[last.event].terminal:
                return [x for x in found if abs(x.t - start.t) <= abs(last.t - start.t)], True
        return found, False

    def _root(self, event: Event, passage: Passage, ends: dict[float, float]) -> float:
        import scipy.optimize  # It takes as long to import as portabug does.

        def value(t: float) -> float:
            return ends[t] if t in ends else self._value(event, t, passage.at(t))

        a, b = next(iter(ends)), next(reversed(ends))
        if a == b:
            return a
        find = partial(scipy.optimize.brentq, rtol=_PRECISION, maxiter=200, disp=False)
        return float(find(value, a, b, xtol=_PRECISION * abs(b - a)))
