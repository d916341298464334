"""Adding up what each member loses, and warning if the tolerance has not decided that."""

import math

from portabug._control.settings import Settings
from portabug._control.state import Ledger, State
from portabug._equation.running import RunningEquation
from portabug._foundations.errors import RankWarning
from portabug._foundations.types import epsilon, is_single, slack
from portabug._state.kind import AnyKind, Slope
from portabug._state.outcome import LEAST_REMOVAL, Outcome, Outcomes
from portabug._state.truncation import PROBE_FLOOR

# Losses are added up as if none decayed, so a warning leaves a margin: for what a rank limit or a
# structure forces out, and for roundoff, whose sum assumes the worst of every step.
_FORCED_TOLERANCES, _ROUNDOFF_TOLERANCES = 2.0, 5.0
# In a run without a tolerance, this share of the norm stands for one, for what a structure removes.
_TOLERANCE_IF_NONE = 0.05
_STORING = 0.5  # What storing a state may lose, in units of ε‖Y‖.


def charged(
    f: RunningEquation, settings: Settings, state: State, outcomes: Outcomes, h: float, share: float
) -> State:
    """Add the losses of the step that has led to `state`, which had a `share` to truncate."""
    if not any(kind.rtol or kind.policy.paper or kind.guard for kind in f.kinds):
        return state
    used, ledgers = 0.0, []
    for i, (kind, ledger, outcome) in enumerate(zip(f.kinds, state.ledgers, outcomes, strict=True)):
        # A loss beyond the allowance is due to a rank limit. Later steps do not repay it.
        if allowed := kind.policy.tolerance(h, share * ledger.strictness, outcome.y.norm()):
            lost = outcome.truncation_error + outcome.left_out + outcome.sampling
            used = max(used, min(2 * outcome.shares, lost / allowed))
        ledger = with_forced(ledger, kind, settings, outcome, state.t, h, share)
        ledger = _with_roundoff(ledger, kind, outcome, share)
        ledgers.append(_with_removed(ledger, f, i, settings, state, outcome, h))
    return state._replace(ledgers=tuple(ledgers), budget=state.budget.plus(used * share))


def with_forced(
    ledger: Ledger,
    kind: AnyKind,
    span: Settings,
    outcome: Outcome,
    t: float,
    h: float,
    share: float,
) -> Ledger:
    """Add what the rank limit and the structure have forced out of a step that ends at t."""
    policy, norm, lost, removed = kind.policy, outcome.y.norm(), outcome.missed, 0.0
    allowed = policy.tolerance(h, share * outcome.shares * ledger.strictness, norm)
    if outcome.removal is not None and outcome.removal.size > allowed:
        removed = outcome.removal.size
    if kind.rank(outcome.y) == policy.whole.max_rank and outcome.truncation_error > allowed:
        lost += max(0.0, outcome.truncation_error - removed)
    duration = span.duration or 1.0
    if math.isinf(duration):
        duration = max(abs(t - span.start), 1e3 * h)
    by_rank = policy.fraction(lost, norm, h, duration) / ledger.strictness
    by_structure = policy.fraction(removed, norm, h, duration)
    if removed and norm and not by_structure:
        by_structure = removed / (_TOLERANCE_IF_NONE * norm)
    return ledger._replace(
        forced=ledger.forced + by_rank + by_structure,
        by_structure=ledger.by_structure + by_structure,
    )


def _with_roundoff(ledger: Ledger, kind: AnyKind, outcome: Outcome, share: float) -> Ledger:
    """Add what a step has lost beyond its shares, since none is held to less than its roundoff.

    Steps that are alike round alike, so that adds up as any other error does.
    """
    norm = outcome.y.norm()
    if not (tolerance := kind.tolerance(norm)):
        return ledger
    unit = epsilon(outcome.y.dtype) * norm
    lost = _STORING * unit + outcome.roundoff
    # A step may drop so much, and neglect so much more. At a limit, the rank answers for that.
    rule = kind.policy.whole
    floor = rule.roundoff * norm + PROBE_FLOOR * unit * (kind.rank(outcome.y) < rule.max_rank)
    dropped = min(outcome.truncation_error, floor) + min(outcome.left_out, PROBE_FLOOR * unit)
    lost += max(0.0, dropped + outcome.sampling - share * tolerance)
    return ledger._replace(roundoff=ledger.roundoff + lost / tolerance)


def _with_removed(
    ledger: Ledger,
    f: RunningEquation,
    index: int,
    settings: Settings,
    state: State,
    outcome: Outcome,
    h: float,
) -> Ledger:
    """Add what a structure has removed. Either the steps have erred, or f lacks the structure.

    To tell which, f is examined whenever the total has doubled, and before a warning or the end.
    """
    kind, removal, Y = f.kinds[index], outcome.removal, outcome.y
    if kind.guard is None:
        return ledger

    def slope(seed: int | None) -> Slope:
        f.stay(state.time, state.y)
        return f.whole(state.y if seed is None else f.layout.jittered(state.y, seed))[index]

    if not state.steps:  # A method may not have evaluated f at any state but zero.
        slope(None)
    if removal is None:
        return ledger
    # An f that is positive only along its solution, as a manufactured one is, may take from the
    # state as much as the run has got wrong.
    error = state.budget.step_share * (tolerance := kind.tolerance(norm := Y.norm()))
    if settings.dt is not None:
        pace = removal.change / max(norm, removal.change, 5e-324)
        error = removal.change * pace**settings.method.order
    error += max(0.0, outcome.truncation_error - removal.size) + outcome.missed
    before, removed = ledger.removed, ledger.removed + removal.size
    ledger = ledger._replace(removed=removed, excused=ledger.excused + 2 * error)
    is_due = not before or math.frexp(removed)[1] > math.frexp(before)[1]
    is_due = is_due or not state.time.since(settings.end) or _is_due(kind, ledger, state)
    if is_due and removal.size > LEAST_REMOVAL * epsilon(Y.dtype) * norm:
        is_unexplained = removed > ledger.excused + tolerance + slack(Y.dtype) * norm
        suspect = removal if is_unexplained else None
        kind.guard.examine(slope, Y, state.t, settings.direction * h, suspect)
    return ledger


def _is_due(kind: AnyKind, ledger: Ledger, state: State) -> bool:
    return ledger.forced > _FORCED_TOLERANCES and kind.label not in state.warned


def warned(kinds: tuple[AnyKind, ...], settings: Settings, state: State) -> State:
    for kind, ledger in zip(kinds, state.ledgers, strict=True):
        if _is_due(kind, ledger, state):
            state = state.warning(
                kind.label, _message(kind, ledger, settings, state.t), RankWarning
            )
    for kind, Y, ledger in zip(kinds, state.y, state.ledgers, strict=True):
        if ledger.roundoff > _ROUNDOFF_TOLERANCES:
            remedy = "use double precision, " * is_single(Y.dtype)
            state = state.warning(
                "roundoff",
                f"the roundoff of {state.steps} steps in {Y.dtype}, not the tolerance, may limit "
                f"the accuracy{kind.suffix} from t = {state.t:g} on: {remedy}take fewer steps, "
                "lower the fastest rates, or loosen the tolerance",
            )
    return state


def _message(kind: AnyKind, ledger: Ledger, settings: Settings, t: float) -> str:
    name = "rank" if isinstance(kind.policy.asked, int) else "max_rank"
    if kind.guard is not None and ledger.by_structure >= ledger.forced / 2:
        remedy = "tighten the tolerance" if settings.dt is None else "lower dt"
        return (
            f"structure={kind.guard.name!r}{kind.suffix} has removed so much that it "
            f"limits the accuracy from t = {t:g} on: {remedy}, or raise a limit on the rank"
        )
    whose = " of the other members" if ledger.strictness < 1 else ""
    return (
        f"{name}={kind.policy.whole.max_rank}{kind.suffix}, not the tolerance, limits "
        f"the accuracy{whose} from t = {t:g} on: raise {name}, or loosen the tolerance"
    )
