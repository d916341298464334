"""The schema of a run's state in a checkpoint.

Every stored name is spelled out here, so renaming an attribute changes no checkpoint. A change to
these names or their meaning is a new version of the format.
"""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from portabug._array.matrices import LowRank
from portabug._control.budget import Budget
from portabug._control.forcing import Surprise
from portabug._control.settings import Settings
from portabug._control.state import Choice, Control, Ledger, Memory, State
from portabug._foundations.types import Indices
from portabug._sampling.fit import Pivots
from portabug._sampling.sample import Accuracy
from portabug._sampling.sampler import Record
from portabug._sampling.skeleton import Lines, Side
from portabug._state.layout import Layout
from portabug._state.members import Members, Plain


def _ledger_fields(ledger: Ledger) -> dict[str, Any]:
    return {
        "forced": ledger.forced,
        "by_structure": ledger.by_structure,
        "removed": ledger.removed,
        "excused": ledger.excused,
        "strictness": ledger.strictness,
        "noise": ledger.noise,
        "swamped": ledger.swamped,
        "zero_until": ledger.zero_until,
        "onset": ledger.onset,
        "roundoff": ledger.roundoff,
    }


def _control_fields(control: Control) -> dict[str, Any]:
    choice = control.choice
    return {
        "h": control.h,
        "last_error": control.last_error,
        "last_h": control.last_h,
        "last_samples": control.last_samples,
        "last_turn": control.last_turn,
        "is_unchecked": control.is_unchecked,
        "is_smooth": control.is_smooth,
        "horizon": control.horizon,
        "choice": {
            "method": choice.method,
            "votes": choice.votes,
            "wait": choice.wait,
            "trial": choice.trial,
            "rival": choice.rival,
            "margin": choice.margin,
            "quiet": choice.quiet,
        },
        "surprise": {"elapsed": control.surprise.elapsed, "h": control.surprise.h},
    }


def _side_fields(side: Side, pivots: Pivots) -> dict[str, Any]:
    return {
        "landmarks": side.landmarks.tolist(),
        "farthest": [] if side.farthest is None else side.farthest.tolist(),
        "sizes": [] if side.sizes is None else side.sizes.tolist(),
        "pivots": pivots.order.tolist(),
        "rank": pivots.rank,
        "weights": pivots.weights.tolist(),
        "strengths": pivots.strengths.tolist(),
    }


def _record_fields(record: Record) -> dict[str, Any]:
    lines = record.lines
    sides = [] if lines is None else list(map(_side_fields, lines.sides, lines.pivots or ()))
    fields = {"until": record.until, "sides": sides, "shares": list(record.shares)}
    return {**fields, "checksum": record.checksum} if record.checksum else fields


def _memory_fields(memory: Memory) -> dict[str, Any]:
    return {
        "records": {key: _record_fields(record) for key, record in memory.records.items()},
        "absolute": [accuracy.absolute for accuracy in memory.accuracies],
        "relative": [accuracy.relative for accuracy in memory.accuracies],
        "losses": list(memory.losses),
    }


def as_fields(state: State, layout: Layout) -> dict[str, Any]:
    """The members are in the form of y0."""
    return {
        "y": layout.given(state.y),
        "t": state.t,
        "lag": state.lag,
        "steps": state.steps,
        "rejected": state.rejected,
        "nfev": state.nfev,
        "grid_index": state.grid_index,
        "overshoots": state.overshoots,
        "overshoot_growth": state.overshoot_growth,
        "budget": {
            "stepping": state.budget.stepping,
            "truncation": state.budget.truncation,
            "is_waived": state.budget.is_waived,
        },
        "ledgers": list(map(_ledger_fields, state.ledgers)),
        "control": _control_fields(state.control),
        "sampling": _memory_fields(state.memory),
    }


class _Fields:
    """A stored record, whose entries are checked as they are taken."""

    def __init__(self, fields: dict[str, Any]) -> None:
        self._fields = fields

    def _taken(self, name: str, kind: Any) -> Any:
        if not isinstance(value := self._fields[name], kind):
            raise ValueError(f"its {name} is a {type(value).__name__}")
        return value

    def real(self, name: str) -> float:
        return float(self._taken(name, numbers.Real))

    def count(self, name: str) -> int:
        return int(self._taken(name, numbers.Integral))

    def flag(self, name: str) -> bool:
        return bool(self._taken(name, bool | np.bool_))

    def record(self, name: str) -> _Fields:
        return _Fields(self._taken(name, dict))

    def reals(self, name: str) -> tuple[float, ...]:
        return tuple(_Fields({name: value}).real(name) for value in self._taken(name, list))

    def indices(self, name: str) -> Indices:
        values = self._taken(name, list)
        return np.array([_Fields({name: value}).count(name) for value in values], np.intp)

    def records(self, name: str) -> list[_Fields]:
        return [_Fields({name: value}).record(name) for value in self._taken(name, list)]

    def names(self) -> list[str]:
        return list(self._fields)

    def arrays(self, name: str) -> tuple[Any, ...] | None:
        arrays: tuple[Any, ...] | None = self._taken(name, tuple | None)
        if not all(isinstance(each, np.ndarray) for each in arrays or ()):
            raise ValueError(f"its {name} are not arrays")
        return arrays


def _ledger(stored: _Fields) -> Ledger:
    return Ledger(
        forced=stored.real("forced"),
        by_structure=stored.real("by_structure"),
        removed=stored.real("removed"),
        excused=stored.real("excused"),
        strictness=stored.real("strictness"),
        noise=stored.real("noise"),
        swamped=stored.count("swamped"),
        zero_until=stored.real("zero_until"),
        onset=stored.real("onset"),
        roundoff=stored.real("roundoff"),
    )


def _control(stored: _Fields) -> Control:
    choice, surprise = stored.record("choice"), stored.record("surprise")
    return Control(
        h=stored.real("h"),
        last_error=stored.real("last_error"),
        last_h=stored.real("last_h"),
        last_samples=stored.arrays("last_samples"),
        last_turn=stored.real("last_turn"),
        is_unchecked=stored.flag("is_unchecked"),
        is_smooth=stored.flag("is_smooth"),
        horizon=stored.real("horizon"),
        choice=Choice(
            method=choice.count("method"),
            votes=choice.count("votes"),
            wait=choice.count("wait"),
            trial=choice.count("trial"),
            rival=choice.real("rival"),
            margin=choice.real("margin"),
            quiet=choice.count("quiet"),
        ),
        surprise=Surprise(elapsed=surprise.real("elapsed"), h=surprise.real("h")),
    )


def _side(stored: _Fields) -> tuple[Side, Pivots]:
    side = Side(stored.indices("landmarks"))
    if sizes := stored.reals("sizes"):
        side = Side(side.landmarks, stored.indices("farthest"), np.array(sizes))
    rank, weights = stored.count("rank"), np.array(stored.reals("weights"))
    # Pivots of unknown strength count as grown.
    strengths = np.array(stored.reals("strengths") if "strengths" in stored.names() else [0.0])
    return side, Pivots(stored.indices("pivots"), rank, weights, strengths)


def _record(stored: _Fields) -> Record:
    lines = None
    if sides := stored.records("sides"):
        (rows, down), (columns, across) = map(_side, sides)
        lines = Lines((rows, columns), (down, across))
    # Only the record of a dense operand has one.
    checksum = stored.count("checksum") if "checksum" in stored.names() else 0
    return Record(stored.count("until"), lines, stored.reals("shares"), checksum)


def _memory(stored: _Fields) -> Memory:
    records = stored.record("records")
    pairs = zip(stored.reals("absolute"), stored.reals("relative"), strict=True)
    return Memory(
        {key: _record(records.record(key)) for key in records.names()},
        tuple(Accuracy(*pair) for pair in pairs),
        stored.reals("losses"),
    )


def from_fields(fields: dict[str, Any]) -> State:
    stored = _Fields(fields)
    budget = stored.record("budget")
    state = State(
        y=members_in(fields["y"])[1],
        t=stored.real("t"),
        lag=stored.real("lag"),
        steps=stored.count("steps"),
        rejected=stored.count("rejected"),
        nfev=stored.count("nfev"),
        grid_index=stored.count("grid_index"),
        overshoots=stored.count("overshoots"),
        overshoot_growth=stored.real("overshoot_growth"),
        budget=Budget(
            stepping=budget.real("stepping"),
            truncation=budget.real("truncation"),
            is_waived=budget.flag("is_waived"),
        ),
        ledgers=tuple(_ledger(_Fields(ledger)) for ledger in fields["ledgers"]),
        control=_control(stored.record("control")),
        # Formats 1 to 5 lack it, so their runs learn it anew.
        memory=_memory(stored.record("sampling")) if "sampling" in fields else Memory(),
    )
    by_member = state.control.last_samples, state.memory.accuracies, state.memory.losses
    if {len(state.ledgers), *(len(values or state.y) for values in by_member)} != {len(state.y)}:
        raise ValueError("its state does not fit its members")
    return state


def members_in(value: Any) -> tuple[Layout, Members]:
    """Those of a stored state or output."""
    layout, members = Layout.of("y", value)
    if not all(isinstance(member, LowRank | Plain) for member in members):
        raise ValueError(f"its y is a {type(value).__name__}")
    return layout, tuple(members)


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
