"""Trying one step, and measuring its error against what the tolerance allows."""

from __future__ import annotations

import math
from typing import NamedTuple

from portabug._control import forcing, limits
from portabug._control.coupling import rules_for
from portabug._control.settings import Settings
from portabug._control.state import Control, State
from portabug._equation.running import RunningEquation
from portabug._foundations.errors import NonFiniteError, NotConverged
from portabug._foundations.types import Small, epsilon
from portabug._methods.scheme import Scheme
from portabug._state.outcome import Member, Outcome, Outcomes
from portabug.backend import small

_TIME_BLUR = 32  # A time is uncertain by this many units in the last place of the elapsed time.
_STEEP = 2.5  # A power of t from which an onset is hard to follow.
_ROUNDOFF = 16  # An error of this many ε‖Y‖ is always allowed.
_NOISE_SHARE = 0.25  # An estimate below this share of that allowance is roundoff itself.
# Directions below this many times what is truncated are judged as if they had that size.
_WEAKEST_DIRECTION = 4
# If a limit on the rank loses a norm d in a step, the step may err by this share of d as well.
_SHARE_OF_FORCED = 0.01
# On a smooth solution, a step truncates only this share of what it may. A few more columns cost
# less than the shorter steps that a smaller budget would force.
_SMOOTH_PORTION = 0.3
# The `turn` of a step is at least this share of the last one, because a mode near the limit of
# stability shows in some steps and not in others.
_TURN_MEMORY = 0.7
_LEAST_DISCOUNT = 0.05
# If f differs from its prediction by d, the step errs by about h·d over this number.
_SURPRISE_PER_ERROR = 4


class Attempt(NamedTuple):
    """A step and its errors, each in units of what is allowed, of the member that errs most."""

    #: None if the step was not taken, or was not finite.
    outcomes: Outcomes | None
    #: The norm of the error, which decides the accuracy.
    size: float
    #: The error relative to the small singular values. If it is large, the rank grows to hold it.
    distortion: float = 0.0
    #: Above 1, the step is too long for its error estimate to mean anything.
    invalidity: float = 0.0
    #: Random samples of each member's estimate, and |hλ| for the mode that dominates the largest.
    samples: tuple[Small, ...] | None = None
    turn: float = 1.0
    #: Whether the estimate is so near roundoff that it need not grow with the step.
    is_roundoff: bool = False

    @property
    def error(self) -> float:
        return max(self.size, self.distortion, self.invalidity)


# A step that f changes too fast for. This error shortens it to a third or so.
UNRESOLVED = Attempt(None, 100.0)
# One with an implicit equation that could not be solved.
UNSOLVED = Attempt(None, 50.0)


def _roundoff(Y: Member) -> float:
    return _ROUNDOFF * epsilon(Y.dtype)


def _turn(control: Control, index: int, samples: Small, h: float, power: int) -> float:
    """The relative change of the estimate since the last step, beyond that due to the length."""
    size = small.norm(samples)
    if control.last_samples is None or not size:
        return 1.0
    unchanged = control.last_samples[index] * min(h / control.last_h, 1e3) ** power
    return max(small.norm(samples - unchanged) / size, _TURN_MEMORY * control.last_turn)


def _discount(method: Scheme, turn: float) -> float:
    """The factor that turns the error estimate into the error of the result that is kept.

    The estimate is for the pair's solution of lower order. The one that is kept has one order more,
    so its error is about as large as the estimate's change over a step, `turn`. A jump in f, or a
    wave that is too fast for the step, changes the whole estimate, and the factor is then 1.
    """
    # From y' = λy: 0.3 to 0.7 for the common pairs of order 5, and up to 2 for lower orders.
    constant = 0.4 if method.order >= 5 else 2.0
    return min(1.0, max(turn * max(constant, 1.5 * turn), _LEAST_DISCOUNT))


class Judge(NamedTuple):
    f: RunningEquation
    settings: Settings

    def attempt(self, method: Scheme, state: State, h: float, portion: float) -> Attempt:
        """Try the step that `f` has been prepared for.

        `portion` is below 1 if an output has shortened it. It may then truncate that much less.
        """
        portion *= _SMOOTH_PORTION if state.control.is_smooth else 1.0
        rules = rules_for(self.f.kinds, state, abs(h), portion * state.budget.truncation_share)
        try:
            if not self._follows_f(state, h):
                return UNRESOLVED
            outcomes = method.step(self.f, 0, state.y, h, rules, True)
            verdicts = [self._judged(method, state, abs(h), *each) for each in enumerate(outcomes)]
        except NonFiniteError:
            self.f.sampling.blame()
            return Attempt(None, math.inf)
        except NotConverged:
            return UNSOLVED
        return max(verdicts, key=lambda verdict: verdict.size)._replace(
            outcomes=tuple(each for verdict in verdicts for each in verdict.outcomes or ()),
            distortion=max(verdict.distortion for verdict in verdicts),
            samples=tuple(samples for verdict in verdicts for samples in verdict.samples or ()),
        )

    def _allowed(self, state: State, index: int, norm: float, h: float, gain: float = 1) -> float:
        ledger = state.ledgers[index]
        share, noise = state.budget.step_share * ledger.strictness, abs(h) * ledger.noise
        roundoff = gain * _roundoff(state.y[index]) * norm
        return max(share * self.f.kinds[index].tolerance(norm), roundoff, noise, 5e-324)

    def _blur(self, state: State, index: int, h: float) -> float:
        """The share of the step that is lost in the rounding of time.

        No state is better defined than that. It matters where a source switches on under a state
        of zero: there no step, however short, has a small relative error.
        """
        elapsed = self.settings.elapsed(state.time)
        if not (elapsed or state.y[index].norm()):
            elapsed = 1e-6 * state.control.h
        return min(1.0, _TIME_BLUR * math.ulp(elapsed) / abs(h))

    def _onset_blur(self, state: State, index: int, h: float, growth: float) -> float:
        """The same for a member that has left zero as a high power of t, and has grown by a factor.

        A chain of couplings gives such powers, and only steps far shorter than t would follow them.
        So the onset may be late or early by the tolerance's share of the time that it takes.
        """
        ledger = state.ledgers[index]
        onset, elapsed = ledger.onset, self.settings.elapsed(state.time) - ledger.zero_until
        if elapsed >= onset or (elapsed and growth ** (1 / _STEEP) < 1 + h / elapsed):
            return 0.0
        return min(1.0, state.budget.step_share * self.f.kinds[index].rtol * onset / h)

    def _follows_f(self, state: State, h: float) -> bool:
        if self.f.ignores_time or state.budget.is_waived:  # Noise would fail every look.
            return True
        settings, lookouts = self.settings, []
        for i, gauge in enumerate(settings.method.gauges(self.f, h)):
            Y = state.y[i]
            rtol = max(state.budget.step_share * self.f.kinds[i].rtol, _roundoff(Y))
            bounds = self._allowed(state, i, Y.norm(), h), max(rtol, 30 * self._blur(state, i, h))
            lookouts.append(forcing.Lookout(gauge, *(_SURPRISE_PER_ERROR * x for x in bounds)))
        watched = settings.method.watched(self.f, state.y, h)
        return forcing.is_resolved(watched, h, lookouts, limits.is_wary(settings, state, abs(h)))

    def _judged(
        self, method: Scheme, state: State, h: float, index: int, outcome: Outcome
    ) -> Attempt:
        """The step as one member sees it."""
        kind, ledger, before = self.f.kinds[index], state.ledgers[index], state.y[index]
        error, norms = outcome.error, (before.norm(), outcome.y.norm())
        assert error is not None
        estimate, norm = error.inside, max(norms)
        if not math.isfinite(estimate + error.outside):
            raise NonFiniteError
        onset = self._onset_blur(state, index, h, norms[1] / norms[0] if norms[0] else math.inf)
        blur = max(self._blur(state, index, h), onset) * (norm - min(norms))
        if onset == 1 and not norms[0]:  # The stages may not have reached this member yet.
            blur = max(blur, 2 * (estimate + error.outside))
        tolerance = kind.tolerance(norm) * ledger.strictness

        droppable, limit = state.budget.truncation_share * tolerance, method.distortion_limit
        # A limit on the rank cuts the stages as hard as the result, and that shows in the error.
        forced = max(0.0, outcome.truncation_error - 2 * droppable)
        noise = forced + _roundoff(before) * norm + blur + h * ledger.noise
        weakest = max(_WEAKEST_DIRECTION * droppable, noise / limit)
        distortion = error.distortion(weakest) / limit if estimate and weakest else 0.0

        samples = error.samples()
        turn = _turn(state.control, index, samples, h, (method.error_order or 0) + 1)
        kept = _discount(method, max(turn, outcome.feedback.stiffness)) * estimate
        slack = blur + min(_SHARE_OF_FORCED * (forced + outcome.missed), tolerance)
        allowed = self._allowed(state, index, norm, h, method.roundoff_gain)
        size = math.hypot(kept, error.outside) / (allowed + slack)
        # The part of the error that only the allowance for roundoff has let through.
        floor = method.roundoff_gain * _roundoff(before) * norm
        excused = size * max(0.0, floor - state.budget.step_share * tolerance)
        outcome = outcome._replace(roundoff=excused)
        invalidity = min(outcome.feedback.freezing, 1e3) ** method.order
        is_roundoff = math.hypot(estimate, error.outside) < _NOISE_SHARE * floor
        return Attempt((outcome,), size, distortion, invalidity, (samples,), turn, is_roundoff)
