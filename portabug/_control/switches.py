"""Scanning f ahead in time, for switches and pulses that the stages of a step would miss.

The state is held fixed, and f is looked at over a window of several steps. If a polynomial in t
predicts all looks, those steps need none of their own. If not, the scan finds where it fails, and a
step ends there.
"""

from __future__ import annotations

import bisect
import math
from functools import partial

import numpy as np

from portabug._control import limits
from portabug._control.choice import IMPLICIT
from portabug._control.error import allowed_error, roundoff
from portabug._control.scan import GROWTH, Lookout, Scan
from portabug._control.settings import Settings
from portabug._control.state import Outlook, State
from portabug._control.tuning import TUNING
from portabug._equation.equation import SystemCall
from portabug._equation.running import RunningEquation
from portabug._foundations.types import Small
from portabug._state.curve import Piece
from portabug._state.kind import Slopes
from portabug._state.time import Instant

_FEW_STEPS = 4
# The looks in a longest step if no error has set it, and in the time since the last switch.
_IDLE_LOOKS, _WARY_LOOKS = 5.9, 24
_LOOKS_FOR_AN_OUTPUT = 3  # They lie closer than the stages of a step from one output to the next.


def room(settings: Settings, state: State) -> float:
    """How far the outlook lets the next step go. The end of a smooth window is no stop."""
    seen = state.control.outlook
    clear = max(seen.clear - settings.elapsed(state.time), limits.time_blur(settings, state))
    return clear if seen.rough or clear < limits.planned(settings, state) else math.inf


def scanned(
    f: RunningEquation, settings: Settings, state: State, stop: float, suspects: list[float]
) -> State:
    """With an outlook that covers the next step toward `stop`, or reaches a switch.

    `suspects` are offsets from the present at which a step has failed. They call for a new scan.
    """
    control, seen, now = state.control, state.control.outlook, settings.elapsed(state.time)
    h, blur = limits.planned(settings, state), partial(limits.time_blur, settings, state)
    step = min(h, abs(state.time.since(stop))) - blur()
    if suspects:  # A pulse that is known must not be lost either.
        suspects = [*suspects, settings.direction * (seen.rough - now)]
        seen = seen._replace(clear=now, rough=0.0)
    if now + step <= seen.clear or now + blur() < seen.clear < seen.rough:
        return state
    if now < seen.rough:  # The switch is so near that the step across it cannot matter.
        across = Outlook(seen.rough, switch=seen.rough, interval=seen.rough - seen.switch)
        return state._replace(control=control._replace(outlook=across))

    (window, end), sign = _window(settings, state, h, stop), settings.direction
    f.begin(state.time, state.y, sign * window, end)
    watched = settings.methods[control.method].watched(f, state.y, sign * h)
    lookouts, spacing = _lookouts(f, settings, state), partial(_spacing, settings, state)
    scan = Scan(lambda t: watched(sign * t, state.y), lookouts, h, blur, spacing)
    clear, rough = scan.smooth_until(window, [sign * t for t in suspects])
    width = max(clear, seen.width) if clear == window else clear / 2
    seen = seen._replace(
        clear=now + clear, rough=rough and now + rough, width=width, longest=scan.longest_step
    )
    return state._replace(control=control._replace(outlook=seen))


def _watched_between(
    f: RunningEquation, settings: Settings, start: State, end: State
) -> SystemCall:
    f.begin(start.time, start.y, h := start.time.until(end.time), end.time)
    f.sampling.plan(start.y, abs(h), start.shares(start.budget.truncation_share))
    return settings.methods[start.control.method].watched(f, start.y, h)


def look_at_ends(f: RunningEquation, settings: Settings, start: State, end: State) -> None:
    """The stages of a step need not lie there. If it hands on a slope, it has seen its end."""
    watched = _watched_between(f, settings, start, end)
    for each in (start,) if end.memory.slope else (start, end):
        for kind, F in zip(f.kinds, watched(start.time.until(each.time), each.y), strict=True):
            kind.sketch(F)


def clear_at(
    f: RunningEquation,
    settings: Settings,
    start: State,
    end: State,
    way: Piece,
    times: Small,
) -> float:
    """How far a step has missed nothing that steps to each of these times within it would see.

    The looks follow the `way` that the state has taken.
    """
    h, sign = abs(start.time.until(end.time)), settings.direction
    watched = _watched_between(f, settings, start, end)

    def look(t: float) -> Slopes:
        return watched(sign * t, way.untruncated(t / h))

    offsets = np.r_[0, sign * ((times - start.t) - start.lag), h]
    parts = np.arange(1, _LOOKS_FOR_AN_OUTPUT + 1) / _LOOKS_FOR_AN_OUTPUT
    looks = offsets[:-1, None] + np.diff(offsets)[:, None] * parts
    blur = partial(limits.time_blur, settings, start)
    scan = Scan(look, _lookouts(f, settings, start), h, blur, lambda t: math.inf)
    return scan.fitted_until(h, looks[looks > 0].tolist())


def _is_idle(state: State) -> bool:
    return state.control.last_error < TUNING.idle


def _window(settings: Settings, state: State, h: float, stop: float) -> tuple[float, Instant]:
    """Its length and its end. It stops at an output, unless those are only a few steps apart."""
    sign = settings.direction
    earlier = bisect.bisect_left(settings.t_eval, sign * stop, key=lambda t: sign * t)
    if abs(stop - (settings.t_eval[earlier - 1] if earlier else settings.start)) < _FEW_STEPS * h:
        stop = settings.next_jump(state.time)
    window, slack = min(max(GROWTH * state.control.outlook.width, 2 * h), TUNING.window * h), 2 * h
    if _is_idle(state):  # Each step has its own looks anyway, so they may as well have its state.
        window, slack = h, h / 50
    if (remaining := abs(state.time.since(stop))) < window + slack:
        return remaining, Instant(stop)
    return window, state.time.plus(sign * window)


def _spacing(settings: Settings, state: State, time: float) -> float:
    """How far apart two looks may be, so long after the present."""
    seen, h = state.control.outlook, limits.planned(settings, state)
    widest, interval, longest = math.inf, seen.interval, limits.default_longest(settings, state)
    # The pair may change within a window, but not between explicit and implicit.
    methods = (
        settings.methods[IMPLICIT:]
        if state.control.method == IMPLICIT
        else settings.methods[:IMPLICIT]
    )
    if _is_idle(state):  # Nothing else would show a short pulse. A train may begin with the run.
        widest = longest / _IDLE_LOOKS
        interval = interval or widest
    elif max(method.widest_miss for method in methods) * h > TUNING.sure_pulse * longest:
        widest = TUNING.sure_pulse * longest
    since = settings.elapsed(state.time) + time - seen.switch
    return min(widest, max(interval / 2, since / _WARY_LOOKS)) if interval else widest


def _lookouts(f: RunningEquation, settings: Settings, state: State) -> list[Lookout]:
    lookouts, h = [], limits.planned(settings, state)
    for i, gauge in enumerate(settings.method.gauges(f, settings.direction * h)):
        kind, Y = f.kinds[i], state.y[i]
        rtol = max(state.budget.step_share * kind.rtol, roundoff(Y))
        lookouts.append(Lookout(gauge, allowed_error(kind, state, i, Y.norm(), h), rtol))
    return lookouts
