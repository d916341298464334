"""The first, the longest and the shortest step."""

from __future__ import annotations

import math

from portabug._control.settings import SHORTEST_STEP, Settings
from portabug._control.state import Control, State
from portabug._control.tuning import TUNING
from portabug._state.kind import AnyKind

# The longest step is a part of a time called the horizon, so that it does not jump over a source
# that acts for a while.
# The horizon is the whole span, unless the start changes by its own size in this share of it.
_NEAR_END = 0.01
# If it does, the end may only stand for "a long time". The horizon is then one unit of time at
# first, and later this many times what has elapsed.
_HORIZON_GROWTH = 2.5
_TIME_BLUR = 32  # A time is uncertain by this many units in its last place.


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
    h = TUNING.longest_step * min(horizon, settings.duration) / 3
    if steps:  # A member that is all but zero changes by its own size in no time.
        h = min(3 * h, max(min(steps), 1e-6 * max(steps)))
    return Control(settings.first_step or max(h, 1e4 * shortest(settings, state)), horizon=horizon)


def with_onsets(state: State, elapsed: float, h: float, until_stop: float) -> State:
    """Give each member that is zero the longest step planned so far to leave zero."""
    ledgers = (
        ledger
        if Y.norm()
        else ledger._replace(zero_until=elapsed, onset=min(max(ledger.onset, h), until_stop))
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
        limit = default_longest(settings, state, settings.methods[state.control.method].reach)
    return min(limit, state.control.outlook.longest)


def planned(settings: Settings, state: State) -> float:
    """The next step, unless a stop cuts it short."""
    return min(state.control.h, longest(settings, state))


def default_longest(settings: Settings, state: State, reach: float = 1.0) -> float:
    horizon = max(state.control.horizon, _HORIZON_GROWTH * settings.elapsed(state.time))
    return TUNING.longest_step * min(reach * horizon, settings.duration)


def time_blur(settings: Settings, state: State, later: float = 0.0) -> float:
    """How uncertain the present time is, or one that is so much later."""
    return _TIME_BLUR * math.ulp(settings.elapsed(state.time) + later or 1e-6 * state.control.h)
