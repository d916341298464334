"""The record of a run's steps, and the `Solution` that is made from it."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from portabug._array.matrices import LowRank, in_dtype, term_of
from portabug._control.state import State
from portabug._driver.solution import Solution, Stats
from portabug._foundations.types import Small
from portabug._state.layout import Layout
from portabug._state.members import Member, Members, Plain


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


def _with_square_core(Y: Member) -> Member:
    """Conserved moments can leave V wider than a very short U."""
    if isinstance(Y, Plain) or term_of(Y).core.shape[0] == term_of(Y).core.shape[1]:
        return Y
    return Y.truncate(Y.rank)


def presented(Y: Members) -> Members:
    return tuple(map(_with_square_core, Y))


def _in_dtype_of(final: Member, Y: Member) -> Member:
    if Y.dtype == final.dtype:
        return Y
    return (
        in_dtype(Y, final.dtype) if isinstance(Y, LowRank) else Plain(Y.entries.astype(final.dtype))
    )


def assembled(
    state: State, history: History, layout: Layout, t_eval: Small, outputs: list[Any], saved: bool
) -> Solution:
    """`outputs` are what `save` has returned, or else members."""
    final, count = presented(state.y), len(state.y)
    if not saved:  # A real start of a complex run joins the others.
        outputs = [layout.given(tuple(map(_in_dtype_of, final, Y))) for Y in outputs]
    table = as_table(history[: state.steps], count)
    ranks, losses = table[:, 1 : 1 + count].astype(int), table[:, 1 + count :].copy()
    if not layout.is_system:
        ranks, losses = ranks[:, 0], losses[:, 0]
    stats = Stats(state.nfev, state.rejected, table[:, 0].copy(), ranks, losses)
    return Solution(t_eval[: len(outputs)].copy(), list(outputs), layout.given(final), stats)
