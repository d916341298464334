"""The state of a run as plain values, in each version of the checkpoint format."""

import numbers
from typing import Any

import numpy as np

from portabug._array.matrices import LowRank
from portabug._driver.budget import Budget
from portabug._driver.forcing import Surprise
from portabug._driver.settings import Settings
from portabug._driver.state import Choice, Control, Ledger, State
from portabug._methods.layout import Layout
from portabug._stepping.members import Members, Plain

_KEPT_FROM_VERSION_1 = (
    "y", "t", "steps", "rejected", "nfev", "grid_index", "overshoots", "overshoot_growth",
)  # fmt: skip
_RECORDS: dict[str, Any] = {
    "budget": Budget, "control": Control, "choice": Choice, "surprise": Surprise,
}  # fmt: skip


def _as_fields(record: Any) -> dict[str, Any]:
    return {k: _as_fields(v) if k in _RECORDS else v for k, v in record._asdict().items()}


def as_fields(state: State, layout: Layout) -> dict[str, Any]:
    """A state, and the records in it, as dicts. Its members are in the form of y0."""
    ledgers = list(map(_as_fields, state.ledgers))
    return _as_fields(state) | {"y": layout.given(state.y), "ledgers": ledgers}


def members_in(value: Any) -> tuple[Layout, Members]:
    """Those of a stored state or output."""
    layout, members = Layout.of("y", value)
    if not all(isinstance(member, LowRank | Plain) for member in members):
        raise ValueError(f"its y is a {type(value).__name__}")
    return layout, tuple(members)


def _field(record: Any, name: str, value: Any) -> Any:
    if name in _RECORDS:
        return _record(_RECORDS[name], value)
    if name == "ledgers":
        return tuple(_record(Ledger, fields) for fields in value)
    if name == "y":
        return members_in(value)[1]
    if name == "last_samples":
        fits = value is None or (
            isinstance(value, tuple) and all(isinstance(each, np.ndarray) for each in value)
        )
    else:
        is_count = type(record._field_defaults.get(name)) is int
        fits = isinstance(value, numbers.Integral if is_count else numbers.Real | np.bool_)
    if not fits:
        raise ValueError(f"its {name} is a {type(value).__name__}")
    return value


def _record(kind: Any, fields: dict[str, Any]) -> Any:
    return kind(**{name: _field(kind, name, value) for name, value in fields.items()})


def from_fields(fields: dict[str, Any], version: int) -> State:
    if version == 1:
        # Its controller had other aims, so control starts afresh. It counted in half tolerances.
        kept = {name: fields[name] for name in _KEPT_FROM_VERSION_1}
        fields = kept | {"forced": fields["forced"] / 2}
    if version < 4:  # These had one member.
        fields = dict(fields)
        fields["ledgers"] = [{"forced": fields.pop("forced")}]
        if version > 1 and (samples := fields["control"]["last_samples"]) is not None:
            fields["control"] = {**fields["control"], "last_samples": (samples,)}
    state: State = _record(State, fields)
    if {len(state.ledgers), len(state.control.last_samples or state.y)} != {len(state.y)}:
        raise ValueError("its state does not fit its members")
    return state


def _shapes(Y: Members) -> list[tuple[int, ...]]:
    return [X.entries.shape if isinstance(X, Plain) else X.shape for X in Y]


def check_shapes(states: list[Members], model: Members) -> None:
    if any(_shapes(Y) != _shapes(model) for Y in states):
        raise ValueError("its states do not fit its settings")


def check_fit(state: State, settings: Settings, start: Members) -> None:
    """Raise unless a run with these settings can have reached the state."""
    first, last = sorted([settings.start, settings.end])
    is_known_method = 0 <= state.control.choice.method < len(settings.methods)
    if _shapes(state.y) != _shapes(start) or not first <= state.t <= last or not is_known_method:
        raise ValueError("its state does not fit its settings")
