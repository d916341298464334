"""An error estimate for any method, from taking the same step in more and fewer parts."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from portabug._equation.equation import Equation
from portabug._foundations.types import Small
from portabug._kinds.frame import frame_for
from portabug._methods.scheme import Gauge, Scheme
from portabug._state.kind import Members
from portabug._state.outcome import Member, Outcome, Outcomes
from portabug._state.truncation import Rules, Truncation

# A jump of F shows in full in a difference of its values. This weight keeps the difference below
# the ordinary estimate where F is smooth, and a missed jump within 50 times what is allowed.
_JUMP_WEIGHT = 1 / 50
# Shares of what the step may truncate: for its parts, and for the noise that they leave in the
# estimate. With more noise, shorter steps would no longer lower the estimate.
_PARTS_SHARE, _NOISE_SHARE = 0.25, 0.05


def _cancelling_weights(counts: tuple[int, ...], order: int) -> Small:
    """Weights of the results from so many parts that cancel their leading errors."""
    powers = np.array([0, *range(order, order + len(counts) - 1)])
    return np.linalg.solve(np.array(counts, float) ** -powers[:, None], np.eye(len(counts))[0])


def extrapolated(method: Scheme) -> Scheme:
    """Richardson extrapolation of a method, whose last correction estimates the error."""
    step = _Step(method)
    return replace(
        method, order=step.order, step=step, error_order=step.order - 1, blindness=1 / _JUMP_WEIGHT,
        distortion_limit=0.1,  # The parts are truncated separately, which leaves more noise.
        roundoff_gain=step.roundoff_gain,
    )  # fmt: skip


class _Step:
    def __init__(self, method: Scheme) -> None:
        self._method, p = method, method.order
        # From order 4 on, a check of the ends would need too many parts to be the rule.
        self._checks_jumps = p < 4 or not method.has_nodes_at_both_ends
        # Two levels would leave a first-order method with steps as short as √rtol.
        self._counts = (1, 2, 3) if p == 1 else (1, p if self._checks_jumps else 2)
        self.order = p + len(self._counts) - 1
        self._weights = _cancelling_weights(self._counts, p)
        self._error_weights = self._weights - [0, *_cancelling_weights(self._counts[1:], p)]
        amplification = float(np.abs(self._error_weights).sum())
        self._truncation_share = min(_PARTS_SHARE, _NOISE_SHARE / amplification)
        self.roundoff_gain = max(1.0, float(np.abs(self._error_weights) @ self._counts))

    def __call__(
        self, f: Equation, t: float, Y: Members, h: float, rules: Rules, estimate: bool
    ) -> Outcomes:
        measures, samples = self._method.gauges(f, h), []

        def look(t: float, Z: Members) -> None:
            samples.append([gauge.samples(F) for gauge, F in zip(measures, f(t, Z), strict=True)])

        runs: list[list[Outcomes]] = []
        for count in self._counts:
            # In proportion to their length, so that long and short parts drop the same sources.
            part_rules = tuple(rule.for_a_part(self._truncation_share / count) for rule in rules)
            parts, state = [], Y
            for i in range(count):
                start = t + i * h / count
                if self._checks_jumps and count == self._counts[-1]:
                    look(start, state)
                taken = self._method.step(f, start, state, h / count, part_rules, count == 1)
                parts.append(tuple(map(Outcome.without_frame, taken)))
                state = tuple(outcome.y for outcome in taken)
                del taken
            runs.append(parts)

        outcomes = tuple(
            self._combined(Y[i], h, rule, [[part[i] for part in run] for run in runs])
            for i, rule in enumerate(rules)
        )
        if not self._checks_jumps:
            return outcomes
        look(t + h, tuple(outcome.y for outcome in outcomes))
        return tuple(map(_with_jump, outcomes, measures, zip(*samples, strict=True)))

    def _combined(
        self, Y: Member, h: float, rule: Truncation, runs: list[list[Outcome]]
    ) -> Outcome:
        """The step of one member, from its outcomes in each number of parts."""
        frame = frame_for(Y, h, rule, len(runs))
        *others, finest = map(frame.widened, [frame.included(run[-1].y) for run in runs])
        correction, error = (
            np.tensordot(weights[:-1], np.subtract(others, finest), 1)
            for weights in (self._weights, self._error_weights)
        )
        point = frame.result(finest + correction)
        outside = max(part.unresolved for run in runs for part in run)
        outcome = frame.outcome(point, None, frame.local_error(error, point, outside))
        return outcome._replace(
            truncation_error=sum(part.truncation_error for part in (outcome, *runs[-1])),
            left_out=sum(part.left_out for part in (outcome, *runs[-1])),
            missed=sum(part.missed for part in runs[-1]),
            roundoff=sum(part.roundoff for part in runs[-1]),
            feedback=runs[0][0].feedback,
            work=runs[0][0].work,
            motion=runs[0][0].motion,
        )


def _with_jump(outcome: Outcome, gauge: Gauge, samples: tuple[Small, ...]) -> Outcome:
    error = outcome.error
    assert error is not None
    jump = gauge.effect(np.diff(samples, len(samples) - 1, axis=0)[0])
    outside = math.hypot(error.outside, _JUMP_WEIGHT * jump)
    return outcome._replace(error=error._replace(outside=outside))
