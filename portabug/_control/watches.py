"""Noticing a run that would never end."""

from portabug._control.error import Attempt, Judge
from portabug._control.settings import Settings
from portabug._control.state import Noise, Pace, State
from portabug._foundations.account import timed
from portabug._foundations.errors import StepFailure, warn
from portabug._methods.scheme import Scheme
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
_SHORTER = 8
_GROWTH_OF_NOISE = 3  # In that test, noise errs 8 times as much, and truncation up to about once.


def watched_for_stalls(
    kinds: tuple[AnyKind, ...], settings: Settings, state: State, outcomes: Outcomes, h: float
) -> Pace:
    """Take note of a step from `state` that f has set, and no output or `max_step`.

    Stiffness is judged by how little the solution changes in a step, so the end plays no part.
    A run that must finish is also stopped if its end is out of reach for any other reason.
    """
    seen, advice = state.pace, settings.methods[state.control.method].advice
    steps, length = seen.steps + 1, seen.length + h
    if steps < _WINDOW:
        return seen._replace(steps=steps, length=length)
    Y, pace = tuple(outcome.y for outcome in outcomes), length / _WINDOW
    hopeless, cause = _HOPELESS_STEPS, advice.collapse
    if outcomes[0].feedback.stiffness > _FELT_STIFFNESS or outcomes[0].feedback.is_unread:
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


@timed("checks")
def watched_for_noise(judge: Judge, method: Scheme, state: State, h: float, seen: Attempt) -> Noise:
    """Take note of a step from `state`, and warn if f is too noisy for the tolerance.

    Noise causes an error in proportion to the step, so the steps would use up the tolerance and
    never reach the end. The test is a shorter step under a much tighter tolerance, which a smooth f
    meets with ease. One test is not enough, since its step may hold a jump.
    """
    last, is_far = state.noise, abs(state.time.since(judge.settings.end)) > _MANY_STEPS * abs(h)
    wait = _TEST_INTERVAL if last.found else max(_TEST_INTERVAL, last.step // 4)
    if state.budget.is_waived or not is_far or state.steps < last.step + wait:
        return last
    ledgers = tuple(x._replace(strictness=x.strictness / _SHORTER**2) for x in state.ledgers)
    shorter = judge.attempt(method, state._replace(ledgers=ledgers), h / _SHORTER)
    is_found = shorter.error > _GROWTH_OF_NOISE * max(0.5, seen.error)
    noise = Noise(state.steps, last.found + 1 if is_found else 0)
    if noise.is_certain:
        warn(
            f"f is too noisy or rough for the tolerance from t = {state.t:g} on: shorter steps do "
            "not lower the error, which may end above it. Compute f more accurately, or loosen the "
            "tolerance",
            RuntimeWarning,
        )
    return noise
