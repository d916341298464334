"""The state of a run as plain values, in each version of the checkpoint format."""

from typing import Any

from portabug._driver.budget import Budget
from portabug._driver.state import Choice, Control, State

_KEPT_FROM_VERSION_1 = (
    "y", "t", "steps", "rejected", "nfev", "grid_index", "overshoots", "overshoot_growth",
)  # fmt: skip


def as_fields(state: State) -> dict[str, Any]:
    control = state.control._asdict() | {"choice": state.control.choice._asdict()}
    return state._asdict() | {"budget": state.budget._asdict(), "control": control}


def from_fields(fields: dict[str, Any], version: int) -> State:
    if version == 1:
        # Its controller had other aims, so control starts afresh. It counted in half tolerances.
        kept = {name: fields[name] for name in _KEPT_FROM_VERSION_1}
        return State(**kept, forced=fields["forced"] / 2)
    control = Control(**fields["control"] | {"choice": Choice(**fields["control"]["choice"])})
    fields = fields | {"budget": Budget(**fields["budget"]), "control": control}
    return State(**fields)
