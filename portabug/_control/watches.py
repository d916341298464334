"""Noticing a run that would never end."""

from portabug._control.settings import Settings
from portabug._control.state import Pace, State, Stretch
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
_ERRORS_AT_REST = 30
# The pace is measured over this many rejections, if they come within this many accepted steps.
_REJECTIONS, _MOST_STEPS = 50, 1000
# Paces are compared once a step's share of the tolerance has fallen by _FALL. With noise, the pace
# falls by the same factor. With a smooth f, it falls only by the third to fifth root of it.
_FALL, _SLOWDOWN = 2.0, 1.7


def watched_for_stalls(
    kinds: tuple[AnyKind, ...], settings: Settings, state: State, outcomes: Outcomes, h: float
) -> Pace:
    """Take note of a step from `state` that the error has set, and no output or `max_step`.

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


def watched_for_noise(state: State, elapsed: float) -> State:
    """Take note of a step, and waive the tolerance if f is too noisy for it.

    Noise causes an error in proportion to the step, so shorter steps gain nothing. The steps then
    shrink along with their falling share of the tolerance, and would never add up to the span.
    """
    seen, now = state.stretch, (elapsed, state.steps, state.rejected)
    if seen.steps < 0 or state.steps - seen.steps > _MOST_STEPS:
        return state._replace(stretch=Stretch(*now))
    if state.rejected - seen.rejected < _REJECTIONS:
        return state
    length, share = elapsed - seen.elapsed, state.budget.step_share
    if seen.share and not _FALL * share < seen.share:
        return state._replace(stretch=Stretch(*now, seen.length, seen.share))
    state = state._replace(stretch=Stretch(*now, length, share))
    if not (seen.share and _SLOWDOWN * length < seen.length):
        return state
    warn(
        f"f is too noisy or rough for the tolerance from t = {state.t:g} on: shorter steps do not "
        "lower the error, which may end above it. Compute f more accurately, or loosen the "
        "tolerance",
        RuntimeWarning,
    )
    return state.waived()
