"""Warning if a source has cancelled so much of the solution that earlier errors outweigh the rest.

The debt counts each error in the tolerance of its time, as if it shrank when the norm does. It does
not if a source has made the norm fall. The source is f at a state of zero.
"""

from __future__ import annotations

import contextlib
import math
from functools import partial
from typing import Any

import numpy as np

from portabug._control.settings import Settings
from portabug._control.state import Scale, State
from portabug._control.tuning import TUNING
from portabug._equation.running import RunningEquation
from portabug._methods.linearised import growth_rates
from portabug._state.kind import Members
from portabug._state.truncation import PROMISE

_FALL = 4  # The source is examined whenever the tolerance has fallen by this factor.
_FAINT = 0.1  # A source that causes less than this part of a fall is passed over.


def watched_for_cancellation(
    f: RunningEquation, settings: Settings, start: Members, state: State, h: float
) -> State:
    """Take note of the step of length h from `start` that has led to `state`."""
    before, tolerance, scale = _tolerance(f, start), _tolerance(f, state.y), state.scale

    def faded(damping: float) -> float:
        return max(before, state.scale.unit * math.exp(-damping * h))

    unit = faded(scale.damping)
    scale = scale._replace(unit=unit, examined=unit if unit == before else scale.examined)
    if _FALL * tolerance < scale.examined:
        growth, by_source = _growth_rates(f, state)
        if abs(by_source) <= _FAINT * abs(growth):
            scale = Scale(unit * (tolerance / scale.examined), tolerance)
        else:
            damping = max(0.0, settings.direction * (by_source - growth))
            scale = Scale(faded(damping), tolerance, damping)
    debt = state.budget.debt
    if settings.dt is None:  # Errors of steps are estimates, and a small sum can be far too low.
        debt = math.sqrt(debt * TUNING.debt)
    error, has_fallen = debt * scale.unit, _FALL * tolerance < scale.unit
    if has_fallen and error > PROMISE * tolerance and not state.time.since(settings.end):
        state = state.warning(
            "cancellation",
            "a source has cancelled most of the solution, but not its earlier errors. They may "
            f"reach {error:.1e} at the end, where the tolerance is {tolerance:.1e}: give the error "
            "that you accept as atol, and lower rtol if that is less",
        )
    return state._replace(scale=scale)


def _tolerance(f: RunningEquation, Y: Members) -> float:
    return math.hypot(*(kind.tolerance(X.norm()) for kind, X in zip(f.kinds, Y, strict=True)))


def _growth_rates(f: RunningEquation, state: State) -> tuple[float, float]:
    def quietly(t: float, y: Any) -> Any:
        with np.errstate(all="ignore"):
            return f.given(t, y)

    f.stay(state.time, state.y)
    with contextlib.suppress(Exception):  # An f that is not defined at zero has no source.
        return growth_rates(partial(f.part("f", quietly), 0.0), f.kinds, state.y)
    return 0.0, 0.0
