"""Exponential Runge–Kutta with a Galerkin step, for stiff semilinear problems."""

import math
from typing import Any

import numpy as np
import scipy.linalg

from portabug import _checks, _small
from portabug._algebra.lowrank import LowRank
from portabug._errors import NonFiniteError
from portabug._methods.base import Function, Method
from portabug._methods.semilinear import Semilinear
from portabug._stepping.enrich import enrich, project
from portabug._stepping.frame import Frame, Outcome
from portabug._stepping.trips import together
from portabug._stepping.truncation import Truncation
from portabug._types import Small, epsilon

# The methods of Hochbruck and Ostermann (2005) in which each stage takes g as linear in time,
# through its first value and its latest.
_NODES = {1: (0.0,), 2: (0.0, 1.0), 3: (0.0, 1 / 3, 2 / 3)}
_TAYLOR_TERMS = 14


class ExponentialBUG(Method):
    """An integrator of order 1, 2 or 3 for a `Semilinear`, whose step A and B do not limit.

    The bases are enriched by solves with I − γA and I − γBᵀ, and the linear part of the projected
    problem is solved exactly. With a constant g, order 1 is as accurate as the others.
    """

    def __init__(self, order: int = 2) -> None:
        self.order = _checks.one_of("order", order, (1, 2, 3))

    def _evaluated(self, f: Any, shape: tuple[int, int]) -> Any:
        if not isinstance(f, Semilinear):
            raise TypeError(f"{self!r} needs f as a Semilinear(A, B, g), got {f!r}")
        for name, operator, n in ("A", f.A, shape[0]), ("B", f.B, shape[1]):
            if operator is not None and operator.shape[0] != n:
                raise ValueError(f"{name} has shape {operator.shape}, but y0 has shape {shape}")
        return f._source

    def _step(
        self, f: Function, t: float, Y: LowRank, h: float, rule: Truncation, estimate: bool
    ) -> Outcome:
        nodes, frame = _NODES[self.order], Frame(Y, h, rule, self.order + 2)
        sides = (frame.left, f.given.A), (frame.right, f.given.B and f.given.B.T)
        # Near h/2, on a grid so that similar steps share a factorisation. The offset keeps a
        # round eigenvalue from making the shifted matrix singular.
        shift = math.copysign(2.0 ** (round(math.log2(abs(h) / 2)) - 0.1), h)
        point, slopes = frame.start, []
        for c, reach in zip(nodes, (*nodes[1:], 1.0), strict=True):
            slopes.append(frame.absorb(f(t + c * h, frame.matrix(point)), point))
            if c == 0:
                seeds = [frame.origin, frame.increment([1.0], slopes)]
                negligible = _negligible(Y, max(map(_small.norm, seeds)), rule)
            else:
                seeds = [frame.increment([-1 / c, 1 / c], [slopes[0], slopes[-1]])]
            columns = np.hstack(seeds), np.vstack(seeds).T
            together(
                frame.backend,
                *(
                    enrich(*side, shift, seed, negligible)
                    for side, seed in zip(sides, columns, strict=True)
                ),
            )
            A, B = together(frame.backend, *(project(*side) for side in sides))
            S, G = frame.origin, frame.projected(slopes[0])
            trend = (frame.projected(slopes[-1]) - G) * (reach / c if c else 0.0)
            # As an increment driven by the whole of F, which leaves a steady state as it is.
            tau = reach * h
            S = S + _response(tau * A, tau * B.T, tau * (A @ S + S @ B.T + G), tau * trend)
            point = frame.truncate(S, final=c == nodes[-1])
        return frame.outcome(point)

    def __repr__(self) -> str:
        return f"ExponentialBUG(order={self.order})"


def _negligible(Y: LowRank, size: float, rule: Truncation) -> float:
    """Well below what truncation drops anyway, and above roundoff."""
    dropped = (
        rule.tolerance(size) if rule.probe or not rule.is_fixed else float(Y.singular_values()[-1])
    )
    return max(0.03 * dropped, 64 * epsilon(Y.dtype) * size)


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
