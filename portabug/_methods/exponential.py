"""Exponential Runge–Kutta with a Galerkin step, for stiff semilinear problems."""

from functools import partial
from typing import Any, cast

from portabug._array.matrices import LowRank
from portabug._bases.basis import NOISE
from portabug._equation.arguments import unbound
from portabug._equation.equation import Equation
from portabug._equation.parts import Semilinear, Split
from portabug._foundations import checks
from portabug._foundations.account import note
from portabug._foundations.types import Small, epsilon
from portabug._kinds.matrix.coordinates import FrameSlope
from portabug._kinds.matrix.frame import MatrixFrame, MatrixRule
from portabug._kinds.matrix.kind import MatrixKind, matrix_frame
from portabug._methods.built_in import BuiltIn
from portabug._methods.scheme import Advice, Scheme
from portabug._state.kind import AnyKind, Members
from portabug._state.outcome import Feedback, Outcomes
from portabug._state.truncation import Rules
from portabug._stiff.feedback import Undisturbed, measure_feedback, seen
from portabug._stiff.linear_flow import LinearFlow, shift_for
from portabug._stiff.linear_terms import as_semilinear, require_adjoint_pair
from portabug.backend import small

# The methods of Hochbruck and Ostermann (2005) in which each stage takes g as linear in time,
# through its first value and its latest.
_NODES = {1: (0.0,), 2: (0.0, 1.0), 3: (0.0, 1 / 3, 2 / 3)}
# Below this share of the state, a change is not worth pursuing.
_CLOSE_ENOUGH = 1e-8
_ADVICE = Advice(
    "Either the problem has fast waves or stiff terms beyond A and B, for which ImplicitBUG may "
    "do better, or f has a singularity",
    "g is stiff, and ExponentialBUG takes it explicitly: move all of a fast term, its gain as well "
    "as its loss, into A or B, or pass method=ImplicitBUG() with a plain f",
    "The enrichment of the bases has not converged, as happens with waves, or roundoff in the "
    "fastest modes spoils the slow ones, as with a wall by a penalty, which ImplicitBUG can take",
    instability="or move the stiff terms of g into A or B",
)


class ExponentialBUG(BuiltIn):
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

    def __init__(self, order: int = 2) -> None:
        self.order = checks.one_of("order", order, (1, 2, 3))

    def _scheme(self, is_controlled: bool) -> Scheme:
        return Scheme(
            self, self.order, partial(_step, self.order),
            keeps_structure=True, advice=_ADVICE, prepare=self._prepare, sketch=_damped_sketch,
        )  # fmt: skip

    def _prepare(self, f: Equation, t: float, Y: Members) -> None:
        kind, start, given = f.kinds[0], cast(LowRank, Y[0]), unbound(f.given)
        if isinstance(given, Semilinear) and kind.guard:
            require_adjoint_pair(given, start)
        if f.linear is not None:
            return f.leave_out(f.linear)
        if not isinstance(given, Semilinear | Split):
            raise TypeError(f"{self!r} needs f as a Semilinear(A, B, g) or a Split, got {given!r}")
        # Whatever the `__call__` of a subclass adds belongs to g.
        fast = given.stiff if isinstance(given, Split) else Semilinear(given.A, given.B)
        return f.leave_out(as_semilinear(f.split or Split(f.given), fast, kind, t, start))

    def __repr__(self) -> str:
        return f"ExponentialBUG(order={self.order})"


def _damped_sketch(f: Equation, kind: AnyKind, h: float, F: Any) -> Small:
    linear, probe = cast(Semilinear, f.linear), cast(MatrixKind, kind).probe
    return probe.sketch(F, linear.A, linear.B and linear.B.T, shift_for(h))


def _step(
    order: int, f: Equation, t: float, members: Members, h: float, rules: Rules, estimate: bool
) -> Outcomes:
    Y, rule, linear = cast(LowRank, members[0]), cast(MatrixRule, rules[0]), f.linear
    assert linear is not None
    note("implicit", "exponential")
    nodes, frame = _NODES[order], matrix_frame(Y, h, rule, order + 2)
    flow, first = LinearFlow(frame, linear.A, linear.B), f.of_one(t, Y)
    point, slopes, unresolved, roundoff = frame.start, [], 0.0, 0.0
    for c, reach in zip(nodes, (*nodes[1:], 1.0), strict=True):
        slopes.append(frame.absorb(f.of_one(t + c * h, frame.member(point)) if c else first, point))
        if c == 0:
            seeds = [frame.origin, frame.increment([1.0], slopes)]
            # A stiff A or B holds the state far below h·g, which is then no measure of it.
            tolerance, target = _tolerances(Y, Y.norm() or small.norm(seeds[1]), rule)
        else:
            seeds = [frame.increment([-1 / c, 1 / c], [slopes[0], slopes[-1]])]
        flow.enrich(seeds, tolerance)
        S, error = flow.converged(partial(_stage, frame, flow, slopes, c, reach), target)
        point = frame.result(S) if len(slopes) == len(nodes) else frame.truncate(S)
        unresolved, roundoff = max(unresolved, error), max(roundoff, flow.roundoff(S, target))
    outcome = frame.outcome(point, slopes[0])._replace(
        unresolved=unresolved, roundoff=roundoff, motion=0.0
    )
    if not (estimate or outcome.overshot):
        return (outcome,)
    feedback = Feedback()
    if callable(linear.g):
        feedback = measure_feedback(
            partial(f, t),
            [Undisturbed(frame, frame.origin, seen(frame, first), flow.rate(frame.origin))],
            lambda G: [flow.response(h, G[0], 0 * G[0])],
        )
    overshot = outcome.overshot and feedback.amplification > 1
    return (outcome._replace(overshot=overshot, feedback=feedback),)


def _stage(
    frame: MatrixFrame, flow: LinearFlow, slopes: list[FrameSlope], c: float, reach: float
) -> Small:
    """The state after `reach` of the step, with g linear through its values at 0 and c."""
    S, G = frame.origin, frame.projected(slopes[0])
    trend = (frame.projected(slopes[-1]) - G) * (reach / c if c else 0.0)
    # As an increment driven by the whole of F, which leaves a steady state as it is.
    return S + flow.response(reach * frame.h, flow.rate(S) + G, trend)


def _tolerances(Y: LowRank, size: float, rule: MatrixRule) -> tuple[float, float]:
    """What truncation drops anyway, and the change at which enrichment has converged."""
    roundoff = NOISE * epsilon(Y.dtype) * size
    if rule.is_probing or not rule.is_fixed:
        return (max(rule.tolerance(size), roundoff),) * 2
    return max(float(Y.singular_values()[-1]), roundoff), max(_CLOSE_ENOUGH * size, roundoff)
