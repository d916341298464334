"""What is kept of a sampled term from call to call, and its form in a checkpoint."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from portabug._foundations.schema import COUNT, REAL, Field, each, typed
from portabug._sampling.fit import Pivots
from portabug._sampling.skeleton import Lines, Side


class Record(NamedTuple):
    """What is known of one term until a certain step."""

    until: int
    #: None if it is read whole.
    lines: Lines | None
    #: For each sampled operand: its error, for a unit of the accuracy that is asked of the term.
    shares: tuple[float, ...] = ()
    #: Of a dense operand.
    checksum: int = 0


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


def _side(stored: dict[str, Any]) -> tuple[Side, Pivots]:
    stored = {"strengths": [0.0]} | stored  # Pivots of unknown strength count as grown.
    landmarks, farthest, order = (
        np.array(each(COUNT).read(stored[key]), np.intp)
        for key in ("landmarks", "farthest", "pivots")
    )
    sizes, weights, strengths = (
        np.array(each(REAL).read(stored[key])) for key in ("sizes", "weights", "strengths")
    )
    side = Side(landmarks, farthest, sizes) if len(sizes) else Side(landmarks)
    return side, Pivots(order, COUNT.read(stored["rank"]), weights, strengths)


def _fields(record: Record) -> dict[str, Any]:
    lines = record.lines
    sides = [] if lines is None else list(map(_side_fields, lines.sides, lines.pivots or ()))
    fields = {"until": record.until, "sides": sides, "shares": list(record.shares)}
    return {**fields, "checksum": record.checksum} if record.checksum else fields


def _record(stored: dict[str, Any]) -> Record:
    lines = None
    if sides := typed(stored["sides"], list):
        (rows, down), (columns, across) = map(_side, sides)
        lines = Lines((rows, columns), (down, across))
    shares, checksum = each(REAL).read(stored["shares"]), COUNT.read(stored.get("checksum", 0))
    return Record(COUNT.read(stored["until"]), lines, shares, checksum)


RECORDS = Field(
    lambda records: {key: _fields(record) for key, record in records.items()},
    lambda stored: {key: _record(item) for key, item in typed(stored, dict).items()},
)
