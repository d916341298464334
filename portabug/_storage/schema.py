"""The schema of a run's state in a checkpoint.

Every stored name is spelled out, here and in `_sampling/records.py`. An attribute that is renamed
keeps its stored name. A change to these names or their meaning is a new version of the format.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from portabug._control.budget import Budget, Damping
from portabug._control.settings import Settings
from portabug._control.state import Control, Ledger, Noise, Outlook, Pace, Scale, State, Trend
from portabug._driver.events import Occurrence
from portabug._equation.running import Memory
from portabug._equation.sampling import LEARNT
from portabug._foundations.schema import COUNT, FLAG, REAL, Field, each, plain, record
from portabug._state.kind import Members, is_member
from portabug._state.layout import Layout

_LEDGER = record(
    Ledger, forced=REAL, by_structure=REAL, removed=REAL, excused=REAL, strictness=REAL, noise=REAL,
    swamped=COUNT, zero_until=REAL, onset=REAL, roundoff=REAL,
)  # fmt: skip
_TREND = record(Trend, samples=plain(np.ndarray), slope=plain(np.ndarray), turn=REAL)
_CONTROL = record(
    Control, h=REAL, last_error=REAL, last_h=REAL, trends=each(_TREND), horizon=REAL, method=COUNT,
    votes=COUNT,
    outlook=record(
        Outlook, clear=REAL, rough=REAL, width=REAL, longest=REAL, switch=REAL, interval=REAL
    ),
)  # fmt: skip
_BUDGET = record(
    Budget, lasting=REAL, fading=REAL, is_waived=FLAG,
    damping=record(Damping, lasting=REAL, rate=REAL, due=COUNT),
)  # fmt: skip
# The anchor of the pace would double a checkpoint's size. A resumed run takes a new one.
_PACE = record(Pace, steps=COUNT, length=REAL, last_length=REAL)
_NOISE = record(Noise, step=COUNT, found=COUNT)
_SCALE = record(Scale, unit=REAL, examined=REAL, damping=REAL)
_SAMPLING = Field(
    lambda memory: LEARNT.write(memory.sampling), lambda x: Memory(LEARNT.read(x)), "memory"
)
# Warnings are left out, so that whoever resumes a run sees them too.
_STATE = record(
    State, y=plain(object), t=REAL, lag=REAL, steps=COUNT, rejected=COUNT, nfev=COUNT,
    grid_index=COUNT, overshoots=COUNT, overshoot_growth=REAL, budget=_BUDGET,
    ledgers=each(_LEDGER), control=_CONTROL, review=COUNT, pace=_PACE, noise=_NOISE, scale=_SCALE,
    stable=REAL, landing=COUNT, sampling=_SAMPLING, events=COUNT, is_ended=FLAG, pieces=COUNT,
)  # fmt: skip


def as_fields(state: State, layout: Layout) -> dict[str, Any]:
    """The members are in the form of y0."""
    fields: dict[str, Any] = _STATE.write(state._replace(y=layout.given(state.y)))
    return fields


def from_fields(fields: dict[str, Any]) -> tuple[Layout, State]:
    layout, Y = members_in(fields["y"])
    state: State = _STATE.read(fields | {"y": Y})
    learnt = state.memory.sampling
    by_member = state.control.trends, learnt.absolute, learnt.relative, learnt.losses
    if {len(state.ledgers), *(len(values or Y) for values in by_member)} != {len(Y)}:
        raise ValueError("its state does not fit its members")
    return layout, state


def members_in(value: Any, model: Layout | None = None) -> tuple[Layout, Members]:
    """Those of a stored state or output, which must have the shapes of the `model`."""
    layout, members = Layout.of("y", value)
    if not all(map(is_member, members)):
        raise ValueError(f"its y is a {type(value).__name__}")
    if model is not None and _shapes(layout) != _shapes(model):
        raise ValueError("its states do not fit its settings")
    return layout, members


def occurrence_fields(found: Occurrence, layout: Layout) -> dict[str, Any]:
    return {"event": found.event, "t": found.t, "y": layout.given(found.y)}


def occurrence_from(fields: dict[str, Any], layout: Layout) -> Occurrence:
    _, Y = members_in(fields["y"], layout)
    return Occurrence(COUNT.read(fields["event"]), REAL.read(fields["t"]), Y)


def _shapes(layout: Layout) -> list[tuple[type, tuple[int, ...]]]:
    return [(kind.member, kind.shape) for kind in layout.kinds]


def check_fit(state: State, stored: Layout, settings: Settings, layout: Layout) -> None:
    """Raise unless a run with these settings and this layout can have reached the state."""
    first, last = sorted([settings.start, settings.end])
    is_known_method = 0 <= state.control.method < len(settings.methods)
    if _shapes(stored) != _shapes(layout) or not first <= state.t <= last or not is_known_method:
        raise ValueError("its state does not fit its settings")
