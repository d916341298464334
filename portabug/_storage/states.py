"""The state of a run as plain values, in each version of the checkpoint format."""

import numbers
from typing import Any

import numpy as np

from portabug._array.matrices import LowRank
from portabug._driver.budget import Budget
from portabug._driver.forcing import Surprise
from portabug._driver.settings import Settings
from portabug._driver.state import Choice, Control, State

_KEPT_FROM_VERSION_1 = (
    "y", "t", "steps", "rejected", "nfev", "grid_index", "overshoots", "overshoot_growth",
)  # fmt: skip
_RECORDS: dict[str, Any] = {
    "budget": Budget, "control": Control, "choice": Choice, "surprise": Surprise,
}  # fmt: skip


def as_fields(record: Any) -> dict[str, Any]:
    """A state, and the records in it, as dicts."""
    return {k: as_fields(v) if k in _RECORDS else v for k, v in record._asdict().items()}


def _field(record: Any, name: str, value: Any) -> Any:
    if name in _RECORDS:
        return _record(_RECORDS[name], value)
    if name == "y":
        fits = isinstance(value, LowRank)
    elif name == "last_samples":
        fits = value is None or isinstance(value, np.ndarray)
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
    state: State = _record(State, fields)
    return state


def check_fit(state: State, settings: Settings, shape: tuple[int, int]) -> None:
    """Raise unless a run with these settings can have reached the state."""
    first, last = sorted([settings.start, settings.end])
    is_known_method = 0 <= state.control.choice.method < len(settings.methods)
    if state.y.shape != shape or not first <= state.t <= last or not is_known_method:
        raise ValueError("its state does not fit its settings")
