"""Noticing a run that would never end."""

from __future__ import annotations

from typing import NamedTuple

from portabug._control.settings import Settings
from portabug._control.state import State
from portabug._driver.demands import Demands
from portabug._foundations.errors import StepFailure, warn
from portabug._state import members
from portabug._state.members import Members
from portabug._state.outcome import Outcomes

# The pace is compared between windows of this many steps.
WINDOW = 200
HOPELESS_STEPS = 1e7
# The limit is lower if the explicit part of a stiff method sets the step, as it should take few.
_HOPELESS_STIFF_STEPS = 1e5
_FELT_STIFFNESS = 1e-3
# A step is far shorter than the solution asks for if the solution changes by less than this in it.
_CREEPING = 1e-4
_ERRORS_AT_REST = 30
# The pace is measured over this many rejections, if they come within this many accepted steps.
_REJECTIONS, _MOST_STEPS = 50, 1000
# Paces are compared once a step's share of the tolerance has fallen by _FALL. With noise, the pace
# falls by the same factor. With a smooth f, it falls only by the third to fifth root of it.
_FALL, _SLOWDOWN = 2.0, 1.7


class StallWatch:
    """Follows the steps that the error sets, and not those that an output or `max_step` cuts.

    Stiffness is judged by how little the solution changes in a step, so the end plays no part.
    A run that must finish is also stopped if its end is out of reach for any other reason.
    """

    def __init__(self, settings: Settings, demands: tuple[Demands, ...]) -> None:
        self._demands = demands
        self._settings, self._count, self._length, self._last_length = settings, 0, 0.0, 0.0
        # The state at which the pace became steady, the windows since, and its last distance.
        self._anchor: Members | None = None
        self._windows, self._distance = 0, 0.0

    def follow(self, state: State, outcomes: Outcomes, h: float) -> None:
        """Take note of a step from `state`."""
        self._count, self._length = self._count + 1, self._length + h
        if self._count == WINDOW:
            before, length = self._last_length, self._length
            self._count, self._length, self._last_length = 0, 0.0, length
            self._check_pace(state, outcomes, length / WINDOW, before / 2 < length < 1.2 * before)

    def _check_pace(self, state: State, outcomes: Outcomes, pace: float, is_steady: bool) -> None:
        settings, advice = self._settings, self._settings.method.advice
        Y = tuple(outcome.y for outcome in outcomes)
        hopeless, cause = HOPELESS_STEPS, advice.collapse
        if outcomes[0].feedback.stiffness > _FELT_STIFFNESS:
            hopeless, cause = _HOPELESS_STIFF_STEPS, advice.explicit_part
        to_the_end = abs(state.time.since(settings.end)) / pace
        if self._anchor is None or not is_steady or to_the_end <= hopeless:
            self._anchor, self._windows, self._distance = Y, 0, 0.0
            return
        self._windows += 1
        if self._windows.bit_count() > 1:
            return
        distances = list(map(members.distance, self._anchor, Y))
        # The member that moves most speaks for all.
        moved, i = max((d / max(Y[i].norm(), 5e-324), i) for i, d in enumerate(distances))
        distance, change = distances[i], moved / (self._windows * WINDOW)
        # The solution is not at rest if it has moved about twice as far in twice as many steps, and
        # farther than its error explains.
        error = _ERRORS_AT_REST * state.budget.step_share * self._demands[i].tolerance(Y[i].norm())
        is_drifting, self._distance = error < 1.8 * self._distance <= distance, distance
        if settings.must_finish and change > _CREEPING:
            raise StepFailure(
                f"the end is {to_the_end:.0e} steps of {pace:.1e} away. Shorten t_span, "
                "loosen the tolerance, or loop over steps() and stop at an event"
            )
        if settings.must_finish or (is_drifting and change * hopeless < 1):
            ahead = to_the_end if settings.must_finish else 1 / change
            raise StepFailure(
                f"the step has collapsed to {pace:.1e}, and {ahead:.0e} more would be needed. "
                f"{cause}"
            )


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
