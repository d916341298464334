"""The schema of a run's state in a checkpoint.

Every stored name is spelled out here, so renaming an attribute changes no checkpoint. A change to
these names or their meaning is a new version of the format.
"""

from __future__ import annotations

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
    )
    if {len(state.ledgers), len(state.control.last_samples or state.y)} != {len(state.y)}:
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
