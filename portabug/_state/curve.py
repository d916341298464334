"""The state between the ends of a step: a polynomial in time through its values at a few nodes."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from portabug._foundations.types import Small
from portabug._state.outcome import Member
from portabug._state.time import Instant

LEAST_NODES = 4  # Of a fit, with the ends. One value alone may be foretold by chance.
_AT_ONCE = 32  # Enough to share the cost of a call, and few enough to take little memory.


class Curve(Protocol):
    """The values of one member at the nodes, in coordinates that they share."""

    @property
    def nbytes(self) -> int: ...

    def untruncated(self, weights: Small) -> Member:
        """Σ weight · value, which is smooth in the weights."""

    def combined(self, weights: Small) -> Iterable[Member]:
        """The same as an output, for each row of weights. Work that few need may be put off."""

    def fields(self) -> dict[str, Any]:
        """Values that can be stored, from which `Kind.curve` makes it again."""


@lru_cache(maxsize=64)
def _denominators(nodes: tuple[float, ...]) -> Small:
    products: Small = (np.subtract.outer(nodes, nodes) + np.eye(len(nodes))).prod(axis=1)
    return products


def lagrange_weights(nodes: tuple[float, ...], points: Small) -> Small:
    """A row for each point. At a node, it picks that node's value exactly."""
    gaps = np.subtract.outer(points, nodes)[:, None]
    products: Small = np.where(np.eye(len(nodes), dtype=bool), 1.0, gaps).prod(axis=2)
    return products / _denominators(nodes)


class Piece(NamedTuple):
    """All members over a step, or over a part of one."""

    start: Instant
    end: Instant
    #: As parts of the way from the start to the end.
    nodes: tuple[float, ...]
    curves: tuple[Curve, ...]

    def at(self, times: Small) -> Iterator[tuple[Member, ...]]:
        parts = ((times - self.start.t) - self.start.lag) / self.start.until(self.end)
        for first in range(0, len(parts), _AT_ONCE):
            weights = lagrange_weights(self.nodes, parts[first : first + _AT_ONCE])
            yield from zip(*(curve.combined(weights) for curve in self.curves), strict=True)

    def untruncated(self, part: float) -> tuple[Member, ...]:
        (weights,) = lagrange_weights(self.nodes, np.array([part]))
        return tuple(curve.untruncated(weights) for curve in self.curves)
