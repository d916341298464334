"""The flow of Z' = A Z + Z B + G in a frame, whose bases are enriched until they can follow it."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from portabug._bases.krylov import enrich, follow_residual, project
from portabug._bases.round_trips import together
from portabug._foundations.account import timed
from portabug._foundations.errors import NonFiniteError
from portabug._foundations.types import Small, epsilon
from portabug._kinds.matrix.frame import MatrixFrame
from portabug.backend import small
from portabug.operators import Operator

_TAYLOR_TERMS = 14
# Each round adds twice as many levels as the last, so that a small change means a small error.
_LEVELS = (1, 2, 4, 8, 16)
# Beyond this many further columns, the projected problem costs more than a shorter step.
_MOST_ADDED_COLUMNS = 256
# Directions below this share of the tolerance are left out.
_NEGLIGIBLE = 0.03
# A change below this share of what the rank limit takes does not matter.
_SHARE_OF_FORCED = 0.3


def shift_for(h: float) -> float:
    """γ in I − γA: near h/2, on a grid so that similar steps share a factorisation."""
    # The offset keeps a round eigenvalue from making the shifted matrix singular.
    return math.copysign(2.0 ** (round(math.log2(abs(h)) - 1) - 0.1), h)


class LinearFlow:
    """`A` and `B` are the projections of the operators on the frame's present bases."""

    def __init__(self, frame: MatrixFrame, A: Operator | None, B: Operator | None) -> None:
        self._frame, self._shift = frame, shift_for(frame.h)
        self._sides = (frame.left, A), (frame.right, B and B.T)
        self._growing = self._sides[: len(frame.growing)]
        self.A = self.B = np.zeros((0, 0))

    def _project(self) -> None:
        frame = self._frame
        if (len(self.A), len(self.B)) != (frame.left.width, frame.right.width):
            self.A, transposed = together(frame.backend, *(project(*side) for side in self._sides))
            self.B = transposed.T

    @timed("solves")
    def enrich(self, seeds: list[Small], tolerance: float) -> None:
        """Add the directions into which A and B spread the matrices `seeds`."""
        routines = (
            enrich(*side, self._shift, seed, _NEGLIGIBLE * tolerance)
            for side, seed in zip(
                self._growing, (np.hstack(seeds), np.vstack(seeds).T), strict=False
            )
        )
        together(self._frame.backend, *routines)
        self._project()

    @timed("solves")
    def converged(
        self, solution: Callable[[], Small], least_tolerance: float
    ) -> tuple[Small, float]:
        """`solution()` once further directions no longer change it, and its error if they do.

        `enrich` is tuned to decay. A wave can need many more directions than it suggests.
        """
        frame, S, change = self._frame, solution(), 0.0
        most_columns = max(S.shape) + _MOST_ADDED_COLUMNS
        for levels in _LEVELS:
            tolerance = max(least_tolerance, _SHARE_OF_FORCED * self._forced_out(S))
            routines = (
                follow_residual(*side, self._shift, frame.h * seed, _NEGLIGIBLE * tolerance, levels)
                for side, seed in zip(self._growing, (S, S.T), strict=False)
            )
            together(frame.backend, *routines)
            if S.shape == (frame.left.width, frame.right.width):
                return S, 0.0
            self._project()
            before, S = S, solution()
            change = small.norm(S - small.padded(before, *S.shape))
            if change <= tolerance:
                return S, 0.0
            if max(S.shape) > most_columns:
                break
        return S, change

    def roundoff(self, S: Small, negligible: float) -> float:
        """What the fast modes of A and B may have passed to the slow ones, in a step to S."""
        h, size = self._frame.h, np.linalg.norm(self.A, 1) + np.linalg.norm(self.B, 1)
        rate = float(epsilon(self._frame.left.dtype) * size) / 4
        if rate * abs(h) * small.norm(S) <= _NEGLIGIBLE * negligible:
            return 0.0
        return rate * small.norm(self.response(h, S, 0 * S))

    def _forced_out(self, S: Small) -> float:
        """What the limit on the rank will take from S."""
        limit = self._frame.rule.max_rank
        return small.norm(small.svd(S)[1][limit:]) if min(S.shape) > limit else 0.0

    def rate(self, S: Small) -> Small:
        """A S + S B."""
        rate: Small = self.A @ S + S @ self.B
        return rate

    def response(self, tau: float, constant: Small, trend: Small) -> Small:
        """Z(τ), where Z' = A Z + Z B + constant + (s/τ)·trend and Z(0) = 0."""
        return _response(tau * self.A, tau * self.B, tau * constant, tau * trend)


def _response(A: Small, B: Small, constant: Small, trend: Small) -> Small:
    """Z(1), where Z' = A Z + Z B + constant + s·trend and Z(0) = 0.

    By scaling and doubling: eigenvectors would fail for the non-normal matrices of upwinding.
    """
    size = float(np.linalg.norm(A, 1) + np.linalg.norm(B, 1))
    if not math.isfinite(size):
        raise NonFiniteError
    doublings = max(0, math.ceil(math.log2(size)) + 1) if size else 0
    tau = 2.0**-doublings
    A, B = tau * A, tau * B
    # The responses at τ to constant + s·trend, and to the trend held constant.
    term = np.stack([tau * constant, tau * trend])
    total = term
    for k in range(2, _TAYLOR_TERMS + 2):
        source = np.stack([tau * tau * trend, 0 * trend]) if k == 2 else 0
        term = (A @ term + term @ B + source) / k
        total = total + term
    left, right = scipy.linalg.expm(A), scipy.linalg.expm(B)
    for _ in range(doublings):
        total, held = total + left @ total @ right, total[1]
        total[0] += tau * held
        left, right, tau = left @ left, right @ right, 2 * tau
    response: Small = total[0]
    return response
