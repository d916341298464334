"""The state of a run as plain values, in each version of the checkpoint format."""

from typing import Any

from portabug._driver.budget import Budget
from portabug._driver.forcing import Surprise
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


def _record(kind: Any, fields: dict[str, Any]) -> Any:
    return kind(**{k: _record(_RECORDS[k], v) if k in _RECORDS else v for k, v in fields.items()})


def from_fields(fields: dict[str, Any], version: int) -> State:
    if version == 1:
        # Its controller had other aims, so control starts afresh. It counted in half tolerances.
        kept = {name: fields[name] for name in _KEPT_FROM_VERSION_1}
        return State(**kept, forced=fields["forced"] / 2)
    state: State = _record(State, fields)
    return state
