"""What a run has produced so far, and the `Solution` that is made from it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from portabug._control.state import State
from portabug._driver.dense_output import DenseOutput
from portabug._driver.events import Occurrence
from portabug._driver.explanation import Topics
from portabug._driver.history import History, stats_of
from portabug._driver.solution import Solution
from portabug._foundations.types import Small
from portabug._state.curve import Piece
from portabug._state.layout import Layout


class Wanted(NamedTuple):
    """What a call asks of its result."""

    t_eval: Small
    direction: float
    #: Whether outputs are what `save` has returned, or else members.
    is_saved: bool
    #: The number of event functions, or None without the argument.
    events: int | None
    dense_output: bool

    def times(self, state: State) -> Small:
        """Those of all outputs. An event that has ended the run is the last."""
        if not state.is_ended:
            return self.t_eval
        times: Small = self.t_eval[self.direction * (self.t_eval - state.t) < 0]
        return np.append(times, state.t)


@dataclass
class Results:
    """An interrupt may leave entries beyond those that the state counts, which are ignored."""

    history: History = field(default_factory=list)
    outputs: list[Any] = field(default_factory=list)
    events: list[Occurrence] = field(default_factory=list)
    pieces: list[Piece] = field(default_factory=list)

    def assembled(
        self, state: State, layout: Layout, wanted: Wanted, account: Topics | None = None
    ) -> Solution:
        def given(Y: Any) -> Any:
            return layout.given(layout.presented(Y, like=state.y))

        outputs = list(self.outputs if wanted.is_saved else map(given, self.outputs))
        final, t_events, y_events, sol = given(state.y), None, None, None
        if wanted.events is not None:
            events = self.events[: state.events]
            found = [[x for x in events if x.event == i] for i in range(wanted.events)]
            t_events = [np.array([x.t for x in each], float) for each in found]
            y_events = [[given(x.y) for x in each] for each in found]
        if wanted.dense_output:
            sol = DenseOutput(self.pieces[: state.pieces], state.t, given(state.y))
        times, stats = wanted.times(state)[: len(outputs)], stats_of(state, self.history, layout)
        return Solution(times.copy(), outputs, final, stats, t_events, y_events, sol, account)
