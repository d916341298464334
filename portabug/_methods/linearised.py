"""How f reacts, at the end of a step, if the state is changed."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from portabug._foundations.errors import NonFiniteError
from portabug._foundations.types import Small
from portabug._kinds.frame import frame_for
from portabug._state.kind import AnyKind, Members, Slope, Slopes
from portabug._state.outcome import Member, Outcome, Outcomes
from portabug.backend import small

# The coordinates of each member, in units of its tolerance.
Deviation: TypeAlias = list[Small]
_AtOneTime: TypeAlias = Callable[[Members], Slopes]

_SAMPLES = 4  # So many directions of a slope stand for all.
_RESOLUTION = 1e-4  # Of h times a slope, in units of the tolerance.


def inner(v: Deviation, w: Deviation) -> float:
    """f may conjugate, so it is linear over the reals only."""
    return float(sum(map(np.vdot, v, w)).real)


class _Surroundings:
    """Of one member, in a frame that grows as a deviation spreads. f is called `reach` away."""

    def __init__(self, kind: AnyKind, Y: Member, F: Slope, h: float, reach: float) -> None:
        self._unit, self._reach = kind.tolerance(Y.norm()) or 1.0, reach
        rule = kind.policy.whole.scaled(_RESOLUTION)
        rule = replace(rule, max_rank=_SAMPLES, conserved=0, is_probing=True)
        self._new_frame = partial(frame_for, Y, h, rule, 3)
        self.frame, self._F = self._new_frame(), F

    def toward(self, Y: Member) -> Small:
        deviation: Small = self.frame.included(Y) - self.frame.origin
        return deviation / self._unit

    def truncated(self, end: Outcome) -> Small:
        """Truncation takes the part of F that has no factor in common with the state."""
        frame = self._new_frame()  # What this one misses of F is no leak.
        outside = tuple(slice(count, None) for count in frame.origin.shape)
        slope = frame.projected(frame.absorb(self._F, frame.start))
        normal = np.zeros_like(slope)
        normal[outside] = slope[outside]
        lost = end.truncation_error + end.left_out + end.sampling
        S = frame.origin + normal * (self._reach * lost / (small.norm(normal) or 1.0))
        return self.toward(frame.member(frame.point(S, frame.rank + _SAMPLES))) / self._reach

    def moved(self, v: Small) -> Member:
        # The whole width of the frame would multiply the memory that f takes.
        frame, S = self.frame, self.frame.origin + self._reach * self._unit * v
        return frame.member(frame.point(S, 2 * frame.rank + _SAMPLES))

    def reaction(self, F: Slope, v: Small) -> tuple[Small, float]:
        frame, change = self.frame, F.plus(self._F.scaled(-1.0)).scaled(1 / self._reach)
        slope = frame.absorb(change, frame.point(v, frame.rank + _SAMPLES))
        leak = frame.outcome(frame.start).missed
        return frame.increment([1 / self._unit], [slope]), leak / self._unit


class Linearised:
    def __init__(
        self, f: _AtOneTime, kinds: tuple[AnyKind, ...], Y: Members, F: Slopes, h: float
    ) -> None:
        pairs = zip(kinds, (X.norm() for X in Y), strict=True)
        least = min(norm / (kind.tolerance(norm) or 1.0) for kind, norm in pairs)
        # Midway between the tolerance, to which f is sampled, and the size where it is not linear.
        reach, members = math.sqrt(max(1.0, least)), zip(kinds, Y, F, strict=True)
        self._f, self._members = f, [_Surroundings(*member, h, reach) for member in members]

    def toward(self, Y: Members) -> Deviation:
        return list(map(_Surroundings.toward, self._members, Y))

    def truncated(self, ends: Outcomes) -> Deviation:
        """A sample of what the step to this state has lost, of that size."""
        return list(map(_Surroundings.truncated, self._members, ends))

    def __call__(self, v: Deviation) -> tuple[Deviation, float]:
        """h times the derivative, and the most that any such product has had beyond the frames."""
        F = self._f(tuple(map(_Surroundings.moved, self._members, v)))
        images, leaks = zip(*map(_Surroundings.reaction, self._members, F, v), strict=True)
        return list(images), math.hypot(*leaks)

    def widened(self, v: Deviation) -> Deviation:
        return [member.frame.widened(x) for member, x in zip(self._members, v, strict=True)]


def growth_rates(f: _AtOneTime, kinds: tuple[AnyKind, ...], Y: Members) -> tuple[float, float]:
    """The rate at which the whole state's norm grows, and f(0)'s part. Without that, both are 0."""
    rules = (replace(kind.policy.whole, conserved=0) for kind in kinds)
    frames = [frame_for(X, 1.0, rule, 0) for X, rule in zip(Y, rules, strict=True)]
    norm = math.hypot(*(X.norm() for X in Y))

    def rate(at: Members) -> float:
        pairs = zip(frames, f(at), strict=True)
        slopes = [frame.projected(frame.slope(F, frame.start)) for frame, F in pairs]
        if not math.isfinite(value := inner([x.origin / norm for x in frames], slopes) / norm):
            raise NonFiniteError
        return value

    by_source = rate(tuple(frame.member(frame.point(0 * frame.origin)) for frame in frames))
    return by_source and rate(Y), by_source
