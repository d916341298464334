"""The first, the longest and the shortest step, and how closely a step looks at f."""

from __future__ import annotations

import math

from portabug._control.settings import SHORTEST_STEP, Settings
from portabug._control.state import Control, State
from portabug._state.kind import AnyKind

# The longest step is this fraction of a time called the horizon, so that it does not jump over a
# source that acts for a while. It is a little off a tenth, because periods tend to be round too.
_LONGEST_STEP = 0.0955
# The horizon is the whole span, unless the start changes by its own size in this share of it.
_NEAR_END = 0.01
# If it does, the end may only stand for "a long time". The horizon is then one unit of time at
# first, and later this many times what has elapsed.
_HORIZON_GROWTH = 2.5


def opening(
    settings: Settings,
    kinds: tuple[AnyKind, ...],
    state: State,
    speeds: list[float],
    exponent: float,
) -> Control:
    """The first step is the time in which a member changes by a root of what is allowed."""
    scales, steps = [], []
    for kind, Y, speed in zip(kinds, state.y, speeds, strict=True):
        if scale := Y.norm() / speed if 0 < speed < math.inf else 0.0:
            allowed = state.budget.step_share * kind.tolerance(Y.norm())
            scales.append(scale)
            steps.append(scale * min(1.0, allowed / Y.norm()) ** exponent)
    is_slow = min(scales, default=0.0) >= _NEAR_END * settings.duration
    horizon = settings.duration if is_slow else 1.0
    h = _LONGEST_STEP * min(horizon, settings.duration) / 3
    if steps:  # A member that is all but zero changes by its own size in no time.
        h = min(3 * h, max(min(steps), 1e-6 * max(steps)))
    return Control(settings.first_step or max(h, 1e4 * shortest(settings, state)), horizon=horizon)


def with_onsets(settings: Settings, state: State, until_stop: float) -> State:
    """Give each member of a system that is zero the longest step planned so far to leave zero."""
    if len(state.y) == 1:
        return state
    elapsed, planned = settings.elapsed(state.time), min(state.control.h, longest(settings, state))
    ledgers = (
        ledger
        if Y.norm()
        else ledger._replace(zero_until=elapsed, onset=min(max(ledger.onset, planned), until_stop))
        for ledger, Y in zip(state.ledgers, state.y, strict=True)
    )
    return state._replace(ledgers=tuple(ledgers))


def shortest(settings: Settings, state: State) -> float:
    return max(1e-3 * math.ulp(settings.elapsed(state.time)), SHORTEST_STEP)


def longest(settings: Settings, state: State) -> float:
    limit = settings.max_step
    if limit is None and not state.control.last_h:
        limit = settings.first_step
    if limit is None:
        limit = _default_limit(settings, state)
    return min(limit, state.control.surprise.longest_step(settings.elapsed(state.time)))


def _default_limit(settings: Settings, state: State) -> float:
    horizon = max(state.control.horizon, _HORIZON_GROWTH * settings.elapsed(state.time))
    return _LONGEST_STEP * min(horizon, settings.duration)


def is_wary(settings: Settings, state: State, h: float) -> bool:
    """Whether f has jumped lately, or the step is long and no error has set its length."""
    control = state.control
    is_long = h > _default_limit(settings, state) / 3 or h > 3 * control.last_h
    has_jumped = control.surprise.is_recent(settings.elapsed(state.time))
    return has_jumped or (is_long and control.is_unchecked)
