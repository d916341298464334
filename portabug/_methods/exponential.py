"""Exponential Runge–Kutta with a Galerkin step, for stiff semilinear problems."""

from functools import partial
from typing import Any

from portabug._array.matrices import LowRank
from portabug._bases.basis import NOISE
from portabug._equation.parts import Semilinear, Split, require_adjoint_pair, source_of
from portabug._foundations import checks
from portabug._foundations.types import Small, epsilon
from portabug._kinds.frame import matrix_frame
from portabug._kinds.matrix.coordinates import Slope
from portabug._kinds.matrix.frame import Frame
from portabug._kinds.matrix.probe import Gauge, Probe
from portabug._methods.advice import FOR_EXPONENTIAL
from portabug._methods.as_semilinear import as_semilinear
from portabug._methods.built_in import ForOneMatrix
from portabug._methods.function import Function, SystemFunction
from portabug._state.outcome import Feedback, Outcome
from portabug._state.truncation import Truncation
from portabug._stiff.feedback import Undisturbed, measure_feedback
from portabug._stiff.linear_flow import LinearFlow, shift_for
from portabug.backend import small

# The methods of Hochbruck and Ostermann (2005) in which each stage takes g as linear in time,
# through its first value and its latest.
_NODES = {1: (0.0,), 2: (0.0, 1.0), 3: (0.0, 1 / 3, 2 / 3)}
# Below this share of the state, a change is not worth pursuing.
_CLOSE_ENOUGH = 1e-8


class ExponentialBUG(ForOneMatrix):
    """An integrator for a `Semilinear`, whose step A and B do not limit.

    The bases are enriched by solves with I − γA and I − γBᵀ, and the linear part of the projected
    problem is solved exactly. Of a `Split`, A and B are the terms of `stiff` that act on one side
    of Y, as they are at the start.

    g is taken explicitly, and must not be stiff. Without `dt`, a stiff g or an enrichment that does
    not converge shortens the step. With `dt`, each gives a `RuntimeWarning`.

    Parameters
    ----------
    order : {1, 2, 3}, default 2
        With a constant g, order 1 is as accurate as the others.

    Examples
    --------
    One step reaches the steady state of a very stiff equation.

    >>> f = pb.Semilinear(-1e6 * np.eye(2), None, 3e6 * np.ones((2, 2)))
    >>> Y = pb.solve(f, (0, 1), np.eye(2), method=pb.ExponentialBUG(1), dt=1, rank=2).final
    >>> Y.to_dense().round(6)
    array([[3., 3.],
           [3., 3.]])
    """

    _keeps_structure = True
    _advice = FOR_EXPONENTIAL

    def __init__(self, order: int = 2) -> None:
        self.order = checks.one_of("order", order, (1, 2, 3))

    def _prepared(self, f: Any, t: float, Y: LowRank, is_hermitian: bool) -> Any:
        if is_hermitian:
            require_adjoint_pair(f, Y)
        return as_semilinear(f, t, Y, is_hermitian) if isinstance(f, Split) else f

    def _evaluated(self, f: Any, shape: tuple[int, int]) -> Any:
        if not isinstance(f, Semilinear):
            raise TypeError(f"{self!r} needs f as a Semilinear(A, B, g) or a Split, got {f!r}")
        return source_of(f, shape)

    def _gauge(self, f: SystemFunction, h: float, probe: Probe) -> Gauge:
        return Gauge(h, probe, (f.given.A, f.given.B and f.given.B.T), shift_for(h))

    def _step(
        self, f: Function, t: float, Y: LowRank, h: float, rule: Truncation, estimate: bool
    ) -> Outcome:
        nodes, frame = _NODES[self.order], matrix_frame(Y, h, rule, self.order + 2)
        flow, first = LinearFlow(frame, f.given.A, f.given.B), f(t, Y)
        point, slopes, unresolved = frame.start, [], 0.0
        for c, reach in zip(nodes, (*nodes[1:], 1.0), strict=True):
            slopes.append(frame.absorb(f(t + c * h, frame.matrix(point)) if c else first, point))
            if c == 0:
                seeds = [frame.origin, frame.increment([1.0], slopes)]
                # A stiff A or B holds the state far below h·g, which is then no measure of it.
                tolerance, target = _tolerances(Y, Y.norm() or small.norm(seeds[1]), rule)
            else:
                seeds = [frame.increment([-1 / c, 1 / c], [slopes[0], slopes[-1]])]
            flow.enrich(seeds, tolerance)
            S, error = flow.converged(partial(_stage, frame, flow, slopes, c, reach), target)
            point = frame.result(S) if len(slopes) == len(nodes) else frame.truncate(S)
            unresolved = max(unresolved, error)
        outcome = frame.outcome(point, slopes[0])
        if not (estimate or outcome.overshot):
            return outcome._replace(unresolved=unresolved)
        feedback = Feedback()
        if callable(f.given.g):
            feedback = measure_feedback(
                lambda Z: (f(t, Z[0]),),
                [Undisturbed(frame, first, flow.rate(frame.origin))],
                lambda G: [flow.response(h, G[0], 0 * G[0])],
            )
        overshot = outcome.overshot and feedback.amplification > 1
        return outcome._replace(overshot=overshot, unresolved=unresolved, feedback=feedback)

    def __repr__(self) -> str:
        return f"ExponentialBUG(order={self.order})"


def _stage(frame: Frame, flow: LinearFlow, slopes: list[Slope], c: float, reach: float) -> Small:
    """The state after `reach` of the step, with g linear through its values at 0 and c."""
    S, G = frame.origin, frame.projected(slopes[0])
    trend = (frame.projected(slopes[-1]) - G) * (reach / c if c else 0.0)
    # As an increment driven by the whole of F, which leaves a steady state as it is.
    return S + flow.response(reach * frame.h, flow.rate(S) + G, trend)


def _tolerances(Y: LowRank, size: float, rule: Truncation) -> tuple[float, float]:
    """What truncation drops anyway, and the change at which enrichment has converged."""
    roundoff = NOISE * epsilon(Y.dtype) * size
    if rule.probe or not rule.is_fixed:
        return (max(rule.tolerance(size), roundoff),) * 2
    return max(float(Y.singular_values()[-1]), roundoff), max(_CLOSE_ENOUGH * size, roundoff)
