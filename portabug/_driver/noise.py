"""Noticing that f is too noisy for the tolerance.

Noise causes an error in proportion to the step, so shorter steps gain nothing. The steps then
shrink along with their falling share of the tolerance, and would never add up to the span.
"""

from __future__ import annotations

from typing import NamedTuple

from portabug._driver.state import State
from portabug._foundations.errors import warn

# The pace is measured over this many rejections, if they come within this many accepted steps.
_REJECTIONS, _MOST_STEPS = 50, 1000
# Paces are compared once a step's share of the tolerance has fallen by _FALL. With noise, the pace
# falls by the same factor. With a smooth f, it falls only by the third to fifth root of it.
_FALL, _SLOWDOWN = 2.0, 1.7


class _Mark(NamedTuple):
    elapsed: float
    steps: int
    rejected: int


class NoiseWatch:
    def __init__(self) -> None:
        self._mark: _Mark | None = None
        # The time that the first such stretch covered, and the share at its end.
        self._first: tuple[float, float] | None = None

    def followed(self, state: State, elapsed: float) -> State:
        """Take note of a step, and give the state to go on with."""
        mark, now = self._mark, _Mark(elapsed, state.steps, state.rejected)
        if mark is None or now.steps - mark.steps > _MOST_STEPS:
            self._mark, self._first = now, None
        elif now.rejected - mark.rejected >= _REJECTIONS:
            length, share = elapsed - mark.elapsed, state.budget.step_share
            self._mark, first = now, self._first
            if first is None or _FALL * share < first[1]:
                self._first = length, share
                if first is not None and _SLOWDOWN * length < first[0]:
                    return _waived(state)
        return state


def _waived(state: State) -> State:
    warn(
        f"f is too noisy or rough for the tolerance from t = {state.t:g} on: shorter steps do not "
        "lower the error, which may end above it. Compute f more accurately, or loosen the "
        "tolerance",
        RuntimeWarning,
    )
    return state._replace(budget=state.budget._replace(is_waived=True))
