"""Trying one step, and measuring its error against what the tolerance allows."""

from __future__ import annotations

import math
from typing import NamedTuple

from portabug._control import limits
from portabug._control.coupling import rules_for
from portabug._control.settings import Settings
from portabug._control.state import Control, State
from portabug._control.tuning import TUNING
from portabug._equation.running import RunningEquation
from portabug._foundations.errors import NonFiniteError, NotConverged
from portabug._foundations.types import Small, epsilon
from portabug._methods.scheme import Scheme
from portabug._state.kind import AnyKind
from portabug._state.outcome import Member, Outcome, Outcomes
from portabug.backend import small

_STEEP = 2.5  # A power of t from which an onset is hard to follow.
_ROUNDOFF = 16  # An error of this many ε‖Y‖ is always allowed.
# Directions below this many times what is truncated are judged as if they had that size.
_WEAKEST_DIRECTION = 4
# If a limit on the rank loses a norm d in a step, the step may err by this share of d as well.
_SHARE_OF_FORCED = 0.01
_MEMORY = 0.8
_TURN_MEMORY = 0.7
C5, C4, JUMP, STEEP = 0.8, 2.0, 25.0, 1.5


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
    sizes: tuple[float, ...] = ()

    @property
    def error(self) -> float:
        return max(self.size, self.distortion, self.invalidity)


# A step with an implicit equation that could not be solved.
UNSOLVED = Attempt(None, 50.0)


def roundoff(Y: Member) -> float:
    return _ROUNDOFF * epsilon(Y.dtype)


def allowed_error(
    kind: AnyKind, state: State, index: int, norm: float, h: float, gain: float = 1
) -> float:
    """For a member of this norm: its share of the tolerance, unless roundoff is more."""
    ledger = state.ledgers[index]
    share = state.budget.step_share * ledger.strictness * kind.tolerance(norm)
    return max(share, gain * roundoff(state.y[index]) * norm, h * ledger.noise, 5e-324)


def _compared(control: Control, index: int, samples: Small, h: float, power: int) -> tuple[float, float]:
    """How far the samples of an estimate have moved since the last step, and their recent size."""
    size = small.norm(samples)
    if control.last_samples is None:
        return size, size
    scale = min(h / control.last_h, 1e3) ** power
    change = small.norm(samples - scale * control.last_samples[index])
    recent = max(size, _MEMORY * scale * control.last_sizes[index])
    return min(change, 2 * recent), recent


class Judge(NamedTuple):
    f: RunningEquation
    settings: Settings

    def attempt(self, method: Scheme, state: State, h: float, portion: float) -> Attempt:
        """Try the step that `f` has been prepared for.

        `portion` is below 1 if an output has shortened it. It may then truncate that much less.
        """
        rules = rules_for(self.f.kinds, state, abs(h), portion * state.budget.truncation_share)
        try:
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
            invalidity=max(verdict.invalidity for verdict in verdicts),
            sizes=tuple(verdict.sizes[0] for verdict in verdicts),
            samples=tuple(samples for verdict in verdicts for samples in verdict.samples or ()),
        )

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

    def _judged(
        self, method: Scheme, state: State, h: float, index: int, outcome: Outcome
    ) -> Attempt:
        """The step as one member sees it."""
        kind, ledger, before = self.f.kinds[index], state.ledgers[index], state.y[index]
        error, norms = outcome.error, (before.norm(), outcome.y.norm())
        assert error is not None
        estimate, norm = small.norm(error.coordinates), max(norms)
        if not math.isfinite(estimate + error.outside):
            raise NonFiniteError
        onset = self._onset_blur(state, index, h, norms[1] / norms[0] if norms[0] else math.inf)
        blur = max(min(1.0, limits.time_blur(self.settings, state) / h), onset) * (norm - min(norms))
        if onset == 1 and not norms[0]:  # The stages may not have reached this member yet.
            blur = max(blur, 2 * (estimate + error.outside))
        tolerance = kind.tolerance(norm) * ledger.strictness

        droppable, limit = state.budget.truncation_share * tolerance, method.distortion_limit
        # A limit on the rank cuts the stages as hard as the result, and that shows in the error.
        forced = max(0.0, outcome.truncation_error - 2 * droppable)
        noise = forced + roundoff(before) * norm + blur + h * ledger.noise
        weakest = max(_WEAKEST_DIRECTION * droppable, noise / limit)
        distortion = error.distortion(weakest) / limit if estimate and weakest else 0.0

        samples = error.samples()
        change, recent = _compared(state.control, index, samples, h, (method.error_order or 0) + 1)
        size = small.norm(samples)
        turn, unit = (change / recent, estimate / size) if size else (1.0, 0.0)
        turn = max(turn, _TURN_MEMORY * state.control.last_turn, outcome.feedback.stiffness)
        discount = min(1.0, max(turn * max(C5 if method.order >= 5 else C4, STEEP * turn), TUNING.least_discount))
        kept = discount * (recent * unit if size else estimate)
        jump = method.blindness / JUMP * math.hypot(min(change, size) * unit, error.outside)
        slack = blur + min(_SHARE_OF_FORCED * (forced + outcome.missed), tolerance)
        allowed = allowed_error(kind, state, index, norm, h, method.roundoff_gain)
        floor = method.roundoff_gain * roundoff(before) * norm
        size = math.hypot(kept, error.outside) / (allowed + slack)
        # The part of the error that only the allowance for roundoff has let through.
        excused = size * max(0.0, floor - state.budget.step_share * tolerance)
        outcome = outcome._replace(roundoff=excused)
        size = max(0.0, size - floor / 4 / (allowed + slack))  # A shorter step would not lower it.
        invalidity = min(outcome.feedback.freezing, 1e3) ** method.order
        invalidity = max(invalidity, (jump - method.blindness / JUMP * floor) / (allowed + slack))
        return Attempt((outcome,), size, distortion, invalidity, (samples,), turn, (recent * (change < 0.9 * recent),))
