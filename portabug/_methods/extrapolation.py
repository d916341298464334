"""An error estimate for any method, from taking the same step in more and fewer parts."""

from __future__ import annotations

import math

import numpy as np

from portabug._algebra.round_trips import together
from portabug._array.matrices import LowRank, term_of
from portabug._foundations.types import Small
from portabug._methods.function import Function
from portabug._methods.scheme import Scheme
from portabug._stepping.frame import Frame
from portabug._stepping.outcome import Outcome
from portabug._stepping.probe import Probe
from portabug._stepping.truncation import Truncation
from portabug.backend import small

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


class Extrapolated(Scheme):
    """Richardson extrapolation of a method, whose last correction estimates the error."""

    # The parts are truncated separately, which leaves more noise in the estimate.
    distortion_limit = 0.1

    def __init__(self, method: Scheme, probe: Probe) -> None:
        self._method, self._probe, p = method, probe, method.order
        self.advice = method.advice
        # From order 4 on, a check of the ends would need too many parts to be the rule.
        self._checks_jumps = p < 4 or not method.has_nodes_at_both_ends
        # Two levels would leave a first-order method with steps as short as √rtol.
        self._counts = (1, 2, 3) if p == 1 else (1, p if self._checks_jumps else 2)
        self.order = p + len(self._counts) - 1
        self.error_order = self.order - 1
        self._weights = _cancelling_weights(self._counts, p)
        self._error_weights = self._weights - [0, *_cancelling_weights(self._counts[1:], p)]
        amplification = float(np.abs(self._error_weights).sum())
        self._truncation_share = min(_PARTS_SHARE, _NOISE_SHARE / amplification)

    def step(
        self, f: Function, t: float, Y: LowRank, h: float, rule: Truncation, estimate: bool
    ) -> Outcome:
        gauge, samples, results = self._method.gauge(f, h, self._probe), [], []
        taken: list[Outcome] = []
        for count in self._counts:
            # In proportion to their length, so that long and short parts drop the same sources.
            parts, state, part_rule = [], Y, rule.scaled(self._truncation_share / count)
            for i in range(count):
                start = t + i * h / count
                if self._checks_jumps and count == self._counts[-1]:
                    samples.append(gauge.samples(f(start, state)))
                parts.append(self._method.step(f, start, state, h / count, part_rule, count == 1))
                state = parts[-1].y
            results.append(state)
            taken += parts

        frame = Frame(Y, h, rule, len(results))
        *others, finest = _in_frame(frame, results)
        correction, error = (
            np.tensordot(weights[:-1], np.subtract(others, finest), 1)
            for weights in (self._weights, self._error_weights)
        )
        point = frame.truncate(finest + correction)
        outside = max(part.unresolved for part in taken)
        if self._checks_jumps:
            samples.append(gauge.samples(f(t + h, frame.matrix(point))))
            jump = gauge.effect(np.diff(samples, len(samples) - 1, axis=0)[0])
            outside = math.hypot(outside, _JUMP_WEIGHT * jump)
        return Outcome(
            frame.matrix(point),
            point.dropped + sum(part.truncation_error for part in parts),
            sum(part.missed for part in parts),
            frame.local_error(error, point, outside),
            feedback=taken[0].feedback,
        )


def _in_frame(frame: Frame, matrices: list[LowRank]) -> list[Small]:
    """The matrices in the frame's bases, which are extended to hold them."""
    held = []
    for Y in matrices:
        U, core, W = term_of(Y)
        left, right = together(frame.backend, frame.left.include(U), frame.right.include(W))
        held.append(left @ core @ right.T)
    return [small.padded(S, frame.left.width, frame.right.width) for S in held]
