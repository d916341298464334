"""Checkpoints of earlier formats, read as the present format would hold them.

In formats 1 to 4, the header holds the call, and names a state with the whole history, and each
list of outputs.
"""

from __future__ import annotations

import math
import re
from dataclasses import replace
from typing import Any

from portabug._driver.run import Run
from portabug._foundations.schema import typed
from portabug._state.layout import Layout
from portabug._state.outcome import Outcome
from portabug._state.time import Span
from portabug._storage import stores
from portabug._storage.fingerprints import AUTOMATIC
from portabug._storage.folders import Folder
from portabug._storage.journal import LISTS, Contents, Position
from portabug.backend import Backend

_NAME = re.compile(r"(state|outputs)-[0-9a-f]{32}")
_KEPT_FROM_FORMAT_1 = (
    "y", "t", "steps", "rejected", "nfev", "grid_index", "overshoots", "overshoot_growth",
)  # fmt: skip
# What a run starts with, for the entries that a format lacks.
_BUDGET = {"stepping": 0.0, "truncation": 0.0, "is_waived": False}
_CONTROL: dict[str, Any] = {
    "h": 0.0, "last_error": 0.0, "last_h": 0.0, "trends": [], "horizon": 0.0, "method": 0,
    "votes": 0,
    "outlook": {
        "clear": 0.0, "rough": 0.0, "width": 0.0, "longest": math.inf, "switch": 0.0,
        "interval": 0.0,
    },
}  # fmt: skip
_LEDGER = {
    "forced": 0.0, "by_structure": 0.0, "removed": 0.0, "excused": 0.0, "strictness": 1.0,
    "noise": 0.0, "swamped": 0, "zero_until": 0.0, "onset": 0.0, "roundoff": 0.0,
}  # fmt: skip
# The entries of a state that came with formats 6 to 13.
_LATER_ENTRIES = {
    "sampling": {"records": {}, "absolute": [], "relative": [], "losses": []},
    "pace": {"steps": 0, "length": 0.0, "last_length": 0.0},
    "noise": {"step": 0, "found": 0},
    "scale": {"unit": 0.0, "examined": 0.0, "damping": 0.0},
    "review": 0,
    "stable": 0.0,
    "landing": 0,
    "events": 0,
    "is_ended": False,
    "pieces": 0,
    "event_values": [],
}


def _upgraded_state(fields: dict[str, Any], version: int) -> dict[str, Any]:
    if version == 1:
        # Its controller had other aims, so control starts afresh. It counted in half tolerances.
        kept = {name: fields[name] for name in _KEPT_FROM_FORMAT_1}
        fields = kept | {"forced": fields["forced"] / 2, "lag": 0.0, "budget": {}, "control": {}}
    ledgers = fields["ledgers"] if version == 4 else [{"forced": fields["forced"]}]
    return fields | {"ledgers": [_LEDGER | ledger for ledger in ledgers]}


def _debt(first_share: float, steps: float) -> float:
    """The sum of so many shares of formats 2 to 7, which fell as (1 + k/45)^(−4/3)."""
    return 135 * first_share * (1 - math.cbrt(45 / (45 + steps)))


def present_state(fields: dict[str, Any]) -> dict[str, Any]:
    fields = fields if "damping" in typed(fields["budget"], dict) else _with_debts(fields)
    return _LATER_ENTRIES | fields | {"budget": _with_one_debt(fields["budget"])}


def _with_one_debt(budget: dict[str, Any]) -> dict[str, Any]:
    """Before format 9, truncation had a debt of its own, with a limit of 5 beside one of 4.5."""
    if "truncation" not in budget:
        return budget
    # The two take as large a part of the one limit, 6, as the larger took of its own.
    spent = max((budget["lasting"] + budget["fading"]) / 4.5, budget["truncation"] / 5)
    return budget | {"lasting": 6 * spent - budget["fading"]}


def _with_debts(fields: dict[str, Any]) -> dict[str, Any]:
    """Before format 8, a budget counted steps. Of control, the next step and its order are kept."""
    budget, control = _BUDGET | fields["budget"], typed(fields["control"], dict)
    kept = {name: control[name] for name in ("h", "last_h", "horizon") if name in control}
    method = min(1, control.get("choice", {}).get("method", 0))
    surprise = control.get("surprise", {"elapsed": 0.0, "h": 0.0})
    outlook = _CONTROL["outlook"] | {"switch": surprise["elapsed"], "interval": surprise["h"] / 10}
    debts = {
        "lasting": _debt(0.03, budget["stepping"]),
        "fading": 0.0,
        # Their truncations could approach 5.4 tolerances, which is beyond the limit of format 8.
        "truncation": _debt(0.037, budget["truncation"]),
        "damping": {"lasting": 1.0, "rate": 0.0, "due": 0},
    }
    control = _CONTROL | kept | {"method": method, "outlook": outlook}
    return fields | {"budget": budget | debts, "control": control}


def _upgraded_slope(slope: Any) -> Any:
    """They kept the sum of the terms alone, and a list only for a system."""
    if slope is None:
        return None
    members = slope if isinstance(slope, list) else [slope]
    return [{"terms": [member["values"]], "sizes": [member["scale"]]} for member in members]


class OlderEntry:
    #: The present format builds on none of its parts, so the next write copies them.
    position = Position()

    def __init__(self, folder: Folder, header: dict[str, Any]) -> None:
        self._folder, self._header = folder, header
        self.call: dict[str, Any] = {name: header[name] for name in ("settings", "fingerprints")}
        self.call["method"] = {}

    def contents(self, backend: Backend) -> Contents | None:
        header = self._header
        if header["state"] is None:
            return None
        names = [header["state"], *header["outputs"]]
        if not all(map(_NAME.fullmatch, names)) or len(set(names)) < len(names):
            raise ValueError("it names a store that is not one of its own")
        # The state comes first, since a running writer soon deletes it. Outputs stay.
        stored, *lists = [stores.read_store(self._folder.child(name), backend) for name in names]
        if not all(isinstance(item, list) for item in lists):
            raise ValueError("its outputs are not lists")
        return Contents(
            _upgraded_state(stored["state"], header["format"]),
            stored["history"],
            {name: [] for name in LISTS} | {"outputs": [y for item in lists for y in item]},
            _upgraded_slope(header.get("slope")),
        )


def remove_stores(folder: Folder) -> None:
    for name in filter(_NAME.fullmatch, folder.names()):
        folder.remove(name)


def settings_of_format_1(then: dict[str, Any], now: dict[str, Any]) -> dict[str, Any]:
    """With what later formats would have said of the same call."""
    was_default = now["method"] == AUTOMATIC and then["method"] == "RKBUG('dopri5')"
    return then | {"method": AUTOMATIC} if was_default else then


def start_of_format_1(run: Run, y0: Any, span: Span) -> Outcome:
    """y0 as it was truncated for the fingerprints of that format."""
    duration = span.duration or 1.0
    h = span.dt or 1e-3 * duration
    rule = replace(run.layout.kinds[0].policy.rule(h, h / duration / 2), spare=0)
    return run.stepper.truncated(0, Layout.of("y0", y0)[1][0], rule)
