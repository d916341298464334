"""Noticing a run that would never end."""

from collections.abc import Callable

from portabug._control.settings import Settings
from portabug._control.state import Noise, Pace, State
from portabug._foundations.errors import StepFailure, warn
from portabug._state.kind import AnyKind
from portabug._state.outcome import Outcomes

# The pace is compared between windows of this many steps.
_WINDOW = 200
_HOPELESS_STEPS = 1e7
# The limit is lower if the explicit part of a stiff method sets the step, as it should take few.
_HOPELESS_STIFF_STEPS = 1e5
_FELT_STIFFNESS = 1e-3
# A step is far shorter than the solution asks for if the solution changes by less than this in it.
_CREEPING = 1e-4
_ERRORS_AT_REST = 6
# Tests for noise are at least so many steps apart, and only made while the end is far.
_TEST_INTERVAL, _MANY_STEPS = 16, 1000
_SHORTER, _FINDINGS = 8, 3


def watched_for_stalls(
    kinds: tuple[AnyKind, ...], settings: Settings, state: State, outcomes: Outcomes, h: float
) -> Pace:
    """Take note of a step from `state` that f has set, and no output or `max_step`.

    Stiffness is judged by how little the solution changes in a step, so the end plays no part.
    A run that must finish is also stopped if its end is out of reach for any other reason.
    """
    seen, advice = state.pace, settings.method.advice
    steps, length = seen.steps + 1, seen.length + h
    if steps < _WINDOW:
        return seen._replace(steps=steps, length=length)
    Y, pace = tuple(outcome.y for outcome in outcomes), length / _WINDOW
    hopeless, cause = _HOPELESS_STEPS, advice.collapse
    if outcomes[0].feedback.stiffness > _FELT_STIFFNESS:
        hopeless, cause = _HOPELESS_STIFF_STEPS, advice.explicit_part
    to_the_end = abs(state.time.since(settings.end)) / pace
    is_steady = seen.last_length / 2 < length < 1.2 * seen.last_length
    if seen.anchor is None or not is_steady or to_the_end <= hopeless:
        return Pace(last_length=length, anchor=Y)
    windows = seen.windows + 1
    if windows.bit_count() > 1:
        return Pace(0, 0.0, length, seen.anchor, windows, seen.distance)
    distances = [kind.distance(X, Z) for kind, X, Z in zip(kinds, seen.anchor, Y, strict=True)]
    # The member that moves most speaks for all.
    moved, i = max((d / max(Y[i].norm(), 5e-324), i) for i, d in enumerate(distances))
    change = moved / (windows * _WINDOW)
    # The solution is not at rest if it has moved about twice as far in twice as many steps, and
    # farther than its error explains.
    error = _ERRORS_AT_REST * state.budget.step_share * kinds[i].tolerance(Y[i].norm())
    is_drifting = error < 1.8 * seen.distance <= distances[i]
    if settings.must_finish and change > _CREEPING:
        raise StepFailure(
            f"the end is {to_the_end:.0e} steps of {pace:.1e} away. Shorten t_span, "
            "loosen the tolerance, or loop over steps() and stop at an event"
        )
    if settings.must_finish or (is_drifting and change * hopeless < 1):
        ahead = to_the_end if settings.must_finish else 1 / change
        raise StepFailure(
            f"the step has collapsed to {pace:.1e}, and {ahead:.0e} more would be needed. {cause}"
        )
    return Pace(0, 0.0, length, seen.anchor, windows, distances[i])


def watched_for_noise(
    settings: Settings, state: State, h: float, error: float, retry: Callable[[float], float]
) -> State:
    """Take note of a step and its error, and waive the tolerance if f is too noisy for it.

    Noise causes an error in proportion to the step, so the steps would use up the tolerance and
    never reach the end. `retry` gives the error of a part of the step, in which a smooth f has
    next to none. One test is not enough, since its step may hold a jump.
    """
    is_far = abs(state.time.since(settings.end)) > _MANY_STEPS * h
    wait = _TEST_INTERVAL if state.noise.found else max(_TEST_INTERVAL, state.noise.step // 4)
    if state.budget.is_waived or not is_far or state.steps < state.noise.step + wait:
        return state
    found = state.noise.found + 1 if retry(1 / _SHORTER) > error / _SHORTER**2 else 0
    state = state._replace(noise=Noise(state.steps, found))
    if found < _FINDINGS:
        return state
    warn(
        f"f is too noisy or rough for the tolerance from t = {state.t:g} on: shorter steps do not "
        "lower the error, which may end above it. Compute f more accurately, or loosen the "
        "tolerance",
        RuntimeWarning,
    )
    return state.waived()
