"""One trial step, and its error against what the tolerance allows.

A pair's estimate is the error of its solution of lower order. The one that is kept has one order
more, so its error is about as large as the change of the estimate from one step to the next. That
is held to the step's share of the tolerance, but never below the noise that is in the state anyway.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from portabug._control import limits
from portabug._control.coupling import rules_for
from portabug._control.settings import Settings
from portabug._control.state import State, Trend
from portabug._control.tuning import TUNING
from portabug._equation.running import RunningEquation
from portabug._foundations.errors import NonFiniteError, NotConverged
from portabug._foundations.types import Small, epsilon
from portabug._methods.scheme import Scheme
from portabug._state.kind import AnyKind
from portabug._state.outcome import Estimate, Member, Outcome, Outcomes
from portabug.backend import small

_ROUNDOFF = 16  # An error of this many ε‖Y‖ is always allowed.
_OF_STIFF_MODES = 0.5  # In those, the result of higher order still has this part of the estimate.
_LEAD_BLINDNESS = 3.0  # A sketch may be so many times too small.
_BESIDE_FORCED = 0.01  # So is this part of what a limit on the rank takes, up to the tolerance.


class Attempt(NamedTuple):
    """A step and its errors, each in units of what is allowed, of the member that errs most."""

    #: None if the step was not taken, or was not finite.
    outcomes: Outcomes | None
    size: float
    #: Its size beside the small singular values. If that is large, the rank grows to hold it.
    distortion: float = 0.0
    #: The error that the step could have if f or the solution is not as smooth as it seems.
    doubt: float = 0.0
    #: The part of `size` that goes into the debt.
    debt: float = 0.0
    trends: tuple[Trend, ...] = ()

    @property
    def is_good(self) -> bool:
        return max(self.size, self.distortion, self.doubt) <= 1

    @property
    def error(self) -> float:
        """In units of what a step aims at."""
        error = max(self.size, self.doubt) / TUNING.target
        return max(error, self.distortion / TUNING.distortion_target)


# A step with an implicit equation that could not be solved.
UNSOLVED = Attempt(None, 50.0)


def _followed(samples: Small, last: Trend | None, ratio: float, power: int) -> tuple[Trend, float]:
    """The trend of an estimate, and the part of it that the last trend has not foretold.

    `ratio` is that of the step to the last one, and the estimate grows as its `power`.
    """
    if last is None or not (size := small.norm(samples)):
        return Trend(samples, 0 * samples, 1.0), 1.0
    scale = min(ratio, 1e3) ** power
    moved = samples - scale * last.samples
    turn = min(1.0, small.norm(moved) / size)
    surprise = min(turn, small.norm(moved - scale * last.slope * (1 + ratio) / 2) / size)
    # An estimate that is all new may be a single event, and foretells nothing.
    slope = moved * (2 * ratio / (1 + ratio) if turn < 1 else 0.0)
    return Trend(samples, slope, max(turn, TUNING.turn_memory * last.turn)), surprise


def _with_lead(
    error: Estimate, last: Trend | None, ratio: float, power: int
) -> tuple[Trend, float, float]:
    """`_followed` for an estimate and its lead, which share a trend. Also the lead's new part."""
    if error.lead is None:
        return *_followed(error.samples, last, ratio, power), 0.0
    lasts: list[Trend | None] = [None, None]
    if last is not None and last.samples.shape == (2, *error.samples.shape):
        lasts = [Trend(*pair, last.turn) for pair in zip(last.samples, last.slope, strict=True)]
    own, surprise = _followed(error.samples, lasts[0], ratio, power)
    lead, new = _followed(error.lead.reshape(error.samples.shape), lasts[1], ratio, power)
    both = Trend(np.array([own.samples, lead.samples]), np.array([own.slope, lead.slope]), own.turn)
    return both, surprise, max(0.0, new * small.norm(error.lead) - error.lead_noise)


def roundoff(Y: Member) -> float:
    return _ROUNDOFF * epsilon(Y.dtype)


def allowed_error(
    kind: AnyKind, state: State, index: int, norm: float, h: float, gain: float = 1
) -> float:
    """For a member of this norm: its share of the tolerance, unless roundoff is more."""
    ledger = state.ledgers[index]
    share = state.budget.step_share * ledger.strictness * kind.tolerance(norm)
    return max(share, gain * roundoff(state.y[index]) * norm, h * ledger.noise, 5e-324)


class Judge(NamedTuple):
    f: RunningEquation
    settings: Settings

    def attempt(self, method: Scheme, state: State, h: float) -> Attempt:
        """Try the step that `f` has been prepared for, or a first part of it."""
        return self.f.attempted(partial(self._attempt, method, state, h))

    def _attempt(self, method: Scheme, state: State, h: float) -> Attempt:
        rules = rules_for(self.f.kinds, state, abs(h), state.budget.truncation_share)
        try:
            outcomes = method.step(self.f, 0, state.y, h, rules, True)
            verdicts = [self._judged(method, state, abs(h), *each) for each in enumerate(outcomes)]
        except NonFiniteError:
            self.f.sampling.blame()
            return Attempt(None, math.inf)
        except NotConverged:
            return UNSOLVED
        taken, sizes, distortions, doubts, debts, trends = zip(*verdicts, strict=True)
        return Attempt(taken, max(sizes), max(distortions), max(doubts), max(debts), trends)

    def _blur(self, state: State, index: int, h: float, outcome: Outcome, estimate: float) -> float:
        """What a member's norm changes by in the time to which its past is uncertain.

        That matters where it leaves zero: there no step, however short, has a small relative error.
        Any time is rounded. And the onset may be early or late by the tolerance's share of the
        time that it takes, or a high power of t would need thousands of steps.
        """
        ledger, blur = state.ledgers[index], limits.time_blur(self.settings, state)
        before, after = state.y[index].norm(), outcome.y.norm()
        if self.settings.elapsed(state.time) < ledger.zero_until + ledger.onset:
            blur = max(blur, state.budget.step_share * self.f.kinds[index].rtol * ledger.onset)
        if h <= blur and not before:  # The stages may not have reached this member yet.
            return max(after, 2 * estimate)
        return min(1.0, blur / h) * abs(after - before)

    def _judged(
        self, method: Scheme, state: State, h: float, index: int, outcome: Outcome
    ) -> tuple[Outcome, float, float, float, float, Trend]:
        """The fields of an `Attempt`, for one member."""
        kind, ledger, error = self.f.kinds[index], state.ledgers[index], outcome.error
        assert error is not None
        if not math.isfinite((estimate := small.norm(error.coordinates)) + error.outside):
            raise NonFiniteError
        last = state.control.trends[index] if state.control.trends else None
        ratio, power = h / (state.control.last_h or h), (method.error_order or 0) + 1
        trend, surprise, lead = _with_lead(error, last, ratio, power)
        norm = max(state.y[index].norm(), outcome.y.norm())
        tolerance = kind.tolerance(norm) * ledger.strictness
        droppable = state.budget.truncation_share * outcome.shares * tolerance

        floor = method.roundoff_gain * roundoff(outcome.y) * norm
        blur = self._blur(state, index, h, outcome, estimate + error.outside)
        # A limit on the rank cuts the stages as hard as the result, and that shows in the error.
        forced = max(0.0, outcome.truncation_error - 2 * droppable)
        noise = floor + blur + h * ledger.noise + forced
        allowed = allowed_error(kind, state, index, norm, h, method.roundoff_gain) + blur
        allowed += min(_BESIDE_FORCED * (forced + outcome.missed), tolerance)

        turn = min(1.0, max(trend.turn, outcome.feedback.stiffness))
        # From y' = λy: the error is 0.2 to 1.3 times the change for the pairs of order 5.
        kept = (1.0 if method.order >= 5 else 2.0) * turn * estimate
        size = math.hypot(error.lasting * kept, error.outside) / allowed
        fleeting = (1 - error.lasting) * max(kept, _OF_STIFF_MODES * estimate)
        fleeting /= TUNING.fleeting_shares * allowed
        weakest = max(TUNING.weakest * droppable, noise / method.distortion_limit, 5e-324)
        distortion = turn * error.distortion(weakest) / method.distortion_limit
        jump = method.blindness * max(0.0, math.hypot(surprise * estimate, error.outside) - noise)
        # The lead shows all that a fast mode has lost to the last truncation.
        jump = max(jump, _LEAD_BLINDNESS * (lead - noise - TUNING.weakest * droppable))
        freezing = min(outcome.feedback.freezing, 1e3) ** method.order
        doubt = max(jump / TUNING.jump_shares / allowed, freezing)
        if outcome.course is not None:  # It has only the order of the estimate.
            least = min(state.y[index].norm(), outcome.y.norm())
            between = outcome.course.error_ratio * max(0.0, estimate - noise)
            doubt = max(doubt, between / max(TUNING.between_steps * kind.tolerance(least), allowed))
        # The part of the error that only the allowance for roundoff has let through.
        excused = size * max(0.0, floor - state.budget.step_share * tolerance)
        size = max(0.0, size - floor / 4 / allowed)  # A shorter step would not lower that.
        outcome = outcome._replace(roundoff=outcome.roundoff + excused, noise=noise)
        return outcome, size + fleeting, distortion, doubt, size, trend
