"""The record of a run's steps."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np

from portabug._control.state import State
from portabug._driver.solution import Stats
from portabug._foundations.types import Small
from portabug._state.layout import Layout


class Record(NamedTuple):
    """The end of an accepted step, and the rank and the loss of each member."""

    t: float
    ranks: tuple[int, ...]
    losses: tuple[float, ...]


History: TypeAlias = list[Record]


def as_table(history: History, members: int) -> Small:
    """A row for each step: its time, all ranks, all losses."""
    rows = [(t, *ranks, *losses) for t, ranks, losses in history]
    return np.array(rows, float).reshape(-1, 1 + 2 * members)


def from_table(table: Small, members: int) -> History:
    if table.ndim != 2 or table.shape[1] != 1 + 2 * members:
        raise ValueError("its history does not fit its state")
    return [
        Record(row[0], tuple(map(int, row[1 : 1 + members])), tuple(row[1 + members :]))
        for row in table.tolist()
    ]


def stats_of(state: State, history: History, layout: Layout) -> Stats:
    count = len(state.y)
    table = as_table(history[: state.steps], count)
    ranks, losses = table[:, 1 : 1 + count].astype(int), table[:, 1 + count :].copy()
    if not layout.is_system:
        ranks, losses = ranks[:, 0], losses[:, 0]
    return Stats(state.nfev, state.rejected, table[:, 0].copy(), ranks, losses)
