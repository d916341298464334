"""The state at any time within an accepted step.

If the method's stages give a polynomial, that is it. Otherwise the step is taken again to a few
times within it, until a polynomial through the results foretells the next. Where none does, as in
an initial layer, the interval is divided.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from portabug._control.settings import FEW_OUTPUTS
from portabug._driver.stepper import Stepper, Taken
from portabug._foundations.account import timed
from portabug._foundations.types import Small
from portabug._methods.fit import Fit
from portabug._state.curve import LEAST_NODES, Piece
from portabug._state.kind import Members
from portabug._state.time import Instant

# As parts of an interval, each far from those before it. It is divided at the first.
_NODES = 0.32, 0.71, 0.12, 0.9
_NOISE = 3.0  # The noise of the values makes a prediction miss by up to so many times as much.
_MOST_FITS = 1000  # Noise in f fits no polynomial, however short the interval.
_SUBJECT = "dense output"


class _Interval(NamedTuple):
    start: Instant
    end: Instant

    def inside(self, part: float) -> Instant:
        return Instant(self.start.plus(part * self.start.until(self.end)).t)

    def part(self, time: Instant) -> float:
        return self.start.until(time) / self.start.until(self.end)

    def halves(self) -> tuple[_Interval, _Interval]:
        middle = self.inside(_NODES[0])
        return _Interval(self.start, middle), _Interval(middle, self.end)


class Passage:
    """Its work is done on demand, and is counted in `taken`."""

    def __init__(self, stepper: Stepper, taken: Taken) -> None:
        self._stepper, self.taken = stepper, taken
        before, after = taken.origin, taken.state
        self._whole = _Interval(before.time, after.time)
        self._values = {before.time: before.y, after.time: after.y}
        self._noise = taken.noise
        # None for an interval that has been divided.
        self._fits: dict[_Interval, Piece | None] = {}
        if taken.piece is not None:
            self._fits[self._whole] = taken.piece

    def pieces(self) -> Iterator[Piece]:
        """All, in the direction of the run."""
        waiting = [self._whole]
        while waiting:
            if (piece := self._fit(interval := waiting.pop())) is None:
                waiting += interval.halves()[::-1]
            else:
                yield piece

    @timed("between")
    def in_one_piece(self) -> Taken:
        """The step with its `piece`, if a single polynomial follows it."""
        piece = self._fit(self._whole)
        return self.taken._replace(piece=piece)

    def at(self, t: float) -> Members:
        interval = self._whole
        while (piece := self._fit(interval)) is None:
            first, second = interval.halves()
            interval = first if first.part(Instant(t)) <= 1 else second
        return next(piece.at(np.array([t])))

    def outputs(self, times: Small) -> Iterator[Members]:
        """At times in the direction of the run. A few are reached sooner by steps of their own."""
        waiting = [(self._whole, times)]
        while waiting:
            interval, times = waiting.pop()
            is_worth_a_fit = len(times) >= FEW_OUTPUTS and len(self._fits) < _MOST_FITS
            if interval not in self._fits and not is_worth_a_fit:
                yield from (
                    self._stepper.worked(partial(self._value, Instant(t))) for t in times.tolist()
                )
            elif (piece := self._fit(interval)) is not None:
                yield from piece.at(times)
            else:
                first, second = interval.halves()
                count = sum(first.part(Instant(t)) <= 1 for t in times.tolist())
                waiting += [(second, times[count:]), (first, times[:count])]

    def _value(self, time: Instant) -> Members:
        if time not in self._values:
            self.taken, self._values[time], noise = self._stepper.partway(self.taken, time.t)
            self._noise = list(map(max, noise, self._noise))
        return self._values[time]

    def _fit(self, interval: _Interval) -> Piece | None:
        if interval not in self._fits:
            if len(self._fits) == _MOST_FITS:
                self._give_up(interval)
            self._fits[interval] = self._stepper.worked(partial(self._fitted, interval))
        return self._fits[interval]

    def _fitted(self, interval: _Interval) -> Piece | None:
        stepper, ends = self._stepper, list(map(self._value, interval))
        h, rules = interval.start.until(interval.end), stepper.output_rules(self.taken)
        fit = Fit(ends[0], ends[1], h, rules, len(_NODES) + 1)
        least = max(LEAST_NODES, min(stepper.settings.method.order, len(_NODES) + 2))
        for time in map(interval.inside, _NODES):
            if not 0 < (part := interval.part(time)) < 1 or part in fit.nodes:
                break  # Hardly a float lies within.
            misses = fit.add(part, self._value(time))
            norms = map(max, fit.later_norms(), (Y.norm() for Y in self.taken.state.y))
            members = zip(stepper.kinds, ends[0], misses, norms, self._noise, strict=True)
            is_foretold = all(
                miss <= kind.tolerance_or_default(norm, Y.dtype) + _NOISE * noise
                for kind, Y, miss, norm, noise in members
            )
            if len(fit.nodes) >= least and (is_foretold or _SUBJECT in self.taken.state.warned):
                break
        else:
            for time in map(interval.inside, _NODES[1:]):  # Only the halves' ends are needed again.
                del self._values[time]
            return None
        return Piece(*interval, fit.nodes, fit.curves())

    def _give_up(self, interval: _Interval) -> None:
        state = self.taken.state.warning(
            _SUBJECT,
            f"from t = {interval.start.t:g} on, the values between the ends of steps are "
            "unreliable: the solution is too fast or too noisy for polynomials to follow it. "
            "Shorten the steps with max_step or dt, or loosen the tolerance",
        )
        self.taken = self.taken._replace(state=state)
