"""A polynomial in time through states of a run, one more of them at a time."""

from __future__ import annotations

import numpy as np

from portabug._kinds.frame import frame_for
from portabug._state.curve import Curve, lagrange_weights
from portabug._state.kind import Members
from portabug._state.truncation import Rules
from portabug.backend import small


class Fit:
    """Its nodes are parts of an interval of length h, from `start` at 0 to `end` at 1."""

    def __init__(self, start: Members, end: Members, h: float, rules: Rules, most: int) -> None:
        self._rules = rules
        self._frames = [frame_for(Y, h, rule, most) for Y, rule in zip(start, rules, strict=True)]
        self._values = [[frame.origin] for frame in self._frames]
        self.nodes: tuple[float, ...] = (0.0,)
        self.add(1.0, end)

    def add(self, node: float, state: Members) -> list[float]:
        """How far each member is from what the polynomial has foretold."""
        (weights,), misses = lagrange_weights(self.nodes, np.array([node])), []
        for frame, values, Y in zip(self._frames, self._values, state, strict=True):
            values[:] = map(frame.widened, [*values, frame.included(Y)])
            misses.append(small.norm(values[-1] - np.tensordot(weights, values[:-1], 1)))
        self.nodes += (node,)
        return misses

    def later_norms(self) -> list[float]:
        """The largest of each member after the start, from which it may fall far."""
        return [max(map(small.norm, values[1:])) for values in self._values]

    def curves(self) -> tuple[Curve, ...]:
        members = zip(self._frames, self._values, self._rules, strict=True)
        return tuple(frame.curve(values, rule) for frame, values, rule in members)
