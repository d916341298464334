"""Adding up what each member loses, and warning if the tolerance has not decided that."""

from __future__ import annotations

import math
from typing import NamedTuple

from portabug._algebra.lazy_sum import LazySum
from portabug._control.settings import Settings
from portabug._control.state import Ledger, State
from portabug._driver.demands import Demands
from portabug._equation.equation import RightHandSide
from portabug._foundations.errors import RankWarning, warn
from portabug._foundations.types import Tall, epsilon, is_single
from portabug._kinds.matrix.frame import PROBE_FLOOR
from portabug._kinds.matrix.hermitian import trace_of
from portabug._kinds.matrix.structure import slack
from portabug._state.outcome import Outcome, Removal

# Losses are added up as if none decayed, so a warning leaves a margin.
_FORCED_TOLERANCES = 2.0
# In a run without a tolerance, this share of the norm stands for one, for what a structure removes.
_TOLERANCE_IF_NONE = 0.05
_STORING = 0.5  # What storing a state may lose, in units of ε‖Y‖.
# The sum assumes the worst of every step, so a warning leaves a margin.
_MOST_TOLERANCES = 5.0
_TRACE_ROUNDOFF = 100  # In units of the machine epsilon.
# A trace up to this many times the roundoff of f is that roundoff, which is sampled so often.
_MARGIN, _SAMPLES = 30, 3
# f is to blame for a negative eigenvalue if it accounts for this share of it.
_EXPLAINED = 0.25


class Losses:
    """Of one member."""

    def __init__(self, demands: Demands, settings: Settings) -> None:
        self._demands, self._settings, self._warned = demands, settings, False
        #: Whether the member has a tolerance or a structure, without which no loss is too large.
        self.are_judged = bool(demands.rtol or demands.policy.paper or demands.structure)

    def allowed(self, ledger: Ledger, norm: float, h: float, share: float) -> float:
        """What a step may truncate."""
        return self._demands.policy.tolerance(h, share * ledger.strictness, norm)

    def added(self, ledger: Ledger, outcome: Outcome, t: float, h: float, share: float) -> Ledger:
        """Add what the rank limit and the structure have forced out of a step that ends at t."""
        demands, settings, norm = self._demands, self._settings, outcome.y.norm()
        policy, lost, removed = demands.policy, outcome.missed, 0.0
        allowed = self.allowed(ledger, norm, h, share)
        if outcome.removal is not None and outcome.removal.size > allowed:
            removed = outcome.removal.size
        if (
            demands.rank_of(outcome.y) == policy.whole.max_rank
            and outcome.truncation_error > allowed
        ):
            lost += max(0.0, outcome.truncation_error - removed)
        duration = settings.duration or 1.0
        if math.isinf(duration):
            duration = max(abs(t - settings.start), 1e3 * h)
        by_rank = policy.fraction(lost, norm, h, duration) / ledger.strictness
        by_structure = policy.fraction(removed, norm, h, duration)
        if removed and norm and not by_structure:
            by_structure = removed / (_TOLERANCE_IF_NONE * norm)
        return ledger._replace(
            forced=ledger.forced + by_rank + by_structure,
            by_structure=ledger.by_structure + by_structure,
        )

    def warn_if_due(self, ledger: Ledger, t: float) -> None:
        if self.is_due(ledger):
            self._warned = True
            warn(self._message(ledger, t), RankWarning)

    def is_due(self, ledger: Ledger) -> bool:
        return ledger.forced > _FORCED_TOLERANCES and not self._warned

    def _message(self, ledger: Ledger, t: float) -> str:
        demands = self._demands
        name = "rank" if isinstance(demands.rank, int) else "max_rank"
        if demands.structure is not None and ledger.by_structure >= ledger.forced / 2:
            remedy = "tighten the tolerance" if self._settings.dt is None else "lower dt"
            return (
                f"structure={demands.structure.name!r}{demands.suffix} has removed so much that it "
                f"limits the accuracy from t = {t:g} on: {remedy}, or raise a limit on the rank"
            )
        whose = " of the other members" if ledger.strictness < 1 else ""
        return (
            f"{name}={demands.policy.whole.max_rank}{demands.suffix}, not the tolerance, limits "
            f"the accuracy{whose} from t = {t:g} on: raise {name}, or loosen the tolerance"
        )


def charged(ledger: Ledger, demands: Demands, outcome: Outcome, share: float) -> Ledger:
    """Add what a step has lost beyond its shares, of which `share` is the one for truncation."""
    norm = outcome.y.norm()
    if not (tolerance := demands.tolerance(norm)):
        return ledger
    unit = epsilon(outcome.y.dtype) * norm
    lost = _STORING * unit + outcome.roundoff
    # A step may drop so much, and neglect so much more. At a limit, the rank answers for that.
    rule = demands.policy.whole
    floor = rule.roundoff * norm + PROBE_FLOOR * unit * (demands.rank_of(outcome.y) < rule.max_rank)
    dropped = min(outcome.truncation_error, floor) + min(outcome.left_out, PROBE_FLOOR * unit)
    lost += max(0.0, dropped + outcome.sampling - share * tolerance)
    return ledger._replace(roundoff=ledger.roundoff + lost / tolerance)


def warned(demands: tuple[Demands, ...], state: State) -> bool:
    """Warn if it is too much for some member."""
    for member, Y, ledger in zip(demands, state.y, state.ledgers, strict=True):
        if ledger.roundoff > _MOST_TOLERANCES:
            remedy = "use double precision, " * is_single(Y.dtype)
            warn(
                f"the roundoff of {state.steps} steps in {Y.dtype}, not the tolerance, may limit "
                f"the accuracy{member.suffix} from t = {state.t:g} on: {remedy}take fewer steps, "
                "or loosen the tolerance",
                RuntimeWarning,
            )
            return True
    return False


def _along(F: LazySum, z: Tall) -> float:
    """zᴴ F z."""
    (value,), _ = F.backend.evaluate([F.backend.gram([z], [F.times(z)])])
    return float(value[0, 0].real)


class PositivityWatch(NamedTuple):
    f: RightHandSide
    settings: Settings
    demands: Demands
    member: int

    def followed(
        self, ledger: Ledger, state: State, outcome: Outcome, h: float, is_urgent: bool
    ) -> Ledger:
        """Take note of the step that has led to `state`, and raise if f lacks the structure."""
        removal, norm = outcome.removal, outcome.y.norm()
        if not state.steps:  # A method may not have evaluated f at any state but zero.
            self.f.stay(state.time, state.y)
            self.f.whole(0.0, state.y)
        if removal is None:
            return ledger
        # An f that is positive only along its solution, as a manufactured one is, may take from
        # the state as much as the run has got wrong.
        error = state.budget.step_share * self.demands.tolerance(norm)
        if self.settings.dt is not None:
            pace = removal.change / max(norm, removal.change, 5e-324)
            error = removal.change * pace**self.settings.method.order
        error += max(0.0, outcome.truncation_error - removal.size) + outcome.missed
        before, removed = ledger.removed, ledger.removed + removal.size
        ledger = ledger._replace(removed=removed, excused=ledger.excused + 2 * error)
        is_due = is_urgent or not before or math.frexp(removed)[1] > math.frexp(before)[1]
        if is_due and removal.size > _TRACE_ROUNDOFF * epsilon(outcome.y.dtype) * norm:
            self.f.stay(state.time, state.y)
            self._check_trace(state, h)
            if (
                removed
                > ledger.excused + self.demands.tolerance(norm) + slack(outcome.y.dtype) * norm
            ):
                self._check_sign(state, removal, h)
        return ledger

    def _check_trace(self, state: State, h: float) -> None:
        assert self.demands.structure is not None
        if (trace := self.demands.structure.trace) is None:
            return
        F = self.f.whole(0.0, state.y)[self.member]
        rate, dtype = trace_of(F), state.y[self.member].dtype
        if (
            not abs(rate) * h > _TRACE_ROUNDOFF * epsilon(dtype) * trace
            or abs(rate) <= slack(dtype) * F.norm()
        ):
            return
        for seed in range(_SAMPLES):
            other = trace_of(self.f.whole(0.0, self.f.jittered(state.y, seed))[self.member])
            if abs(rate) <= _MARGIN * abs(rate - other):
                return
        raise ValueError(
            f"structure='density'{self.demands.suffix} needs an f that keeps the trace, but at "
            f"t = {state.t:g} its result has the trace {rate:.1e}. Check that each loss has its "
            "gain, or use structure='positive'"
        )

    def _check_sign(self, state: State, removal: Removal, h: float) -> None:
        assert self.demands.structure is not None
        if not removal.negative:
            return
        rate = _along(self.f.whole(0.0, state.y)[self.member], removal.direction())
        if -self.settings.direction * h * rate >= _EXPLAINED * removal.negative:
            raise ValueError(
                f"structure={self.demands.structure.name!r}{self.demands.suffix} needs an f that "
                f"keeps the state positive semidefinite, but at t = {state.t:g} it drives an "
                f"eigenvalue below zero, at the rate {abs(rate):.1e}. Check the signs in f, or use "
                "structure='hermitian'"
            )
