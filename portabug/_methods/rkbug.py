"""The Runge–Kutta basis-update & Galerkin integrator of Nobile and Riffaud."""

from functools import partial
from typing import Any

import numpy as np

from portabug._equation.equation import Equation
from portabug._equation.lockstep import OwnCall, Shared, Stages, in_lockstep, with_others
from portabug._foundations.errors import NonFiniteError
from portabug._foundations.types import Small
from portabug._kinds.frame import AnyFrame, Spaces, frame_for
from portabug._methods.built_in import BuiltIn
from portabug._methods.continuous import Continuation, continuation
from portabug._methods.scheme import Scheme
from portabug._methods.tableau import (
    Tableau,
    Weights,
    as_tableau,
    blindness,
    describe,
    error_order,
    has_nodes_at_both_ends,
    stages_of,
    widest_miss,
)
from portabug._state.curve import Curve
from portabug._state.kind import Members
from portabug._state.outcome import Course, Estimate, Member, Outcome, Outcomes
from portabug._state.truncation import Rules, Truncation
from portabug.backend import small


class RKBUG(BuiltIn):
    """The Runge–Kutta basis-update and Galerkin integrator of Nobile and Riffaud.

    It has the order of its tableau, down to an error that the rank decides. It takes `conserve`,
    `structure` and systems.

    Parameters
    ----------
    tableau : Tableau or str, default "rk4"
        The names are "euler", "midpoint", "heun", "ssp33", "heun3", "rk4", "bs3", "dopri5" and
        "tsit5".

    Examples
    --------
    >>> Y = pb.solve(lambda t, Y: -Y, (0, 1), [[1.0]], method=pb.RKBUG("heun"), dt=0.01).final
    >>> round(float(Y[0, 0]), 4)
    0.3679
    """

    def __init__(self, tableau: str | Tableau = "rk4") -> None:
        self.tableau = as_tableau("tableau", tableau)
        self.order = self.tableau.order

    def _scheme(self, is_controlled: bool) -> Scheme:
        between = continuation(self.tableau, is_controlled)
        return Scheme(
            self, self.order, _Step(self.tableau),
            step_with_course=between and _Step(self.tableau, between),
            error_order=error_order(self.tableau),
            blindness=blindness(self.tableau) if error_order(self.tableau) else 1.0,
            widest_miss=widest_miss(self.tableau) if error_order(self.tableau) else 1.0,
            has_nodes_at_both_ends=has_nodes_at_both_ends(self.tableau),
            conserves=True, keeps_structure=True, takes_systems=True,
        )  # fmt: skip

    def __repr__(self) -> str:
        return f"RKBUG({describe(self.tableau)})"


class _Step:
    def __init__(self, tableau: Tableau, between: Continuation | None = None) -> None:
        self.tableau, self._stages, self._between = tableau, stages_of(tableau), between
        self._is_pair = error_order(tableau) is not None
        # What a stage loses returns multiplied by h·∂F/∂Y and the rows of a, and looks like error.
        self._stage_share = min(0.55, 3 / max(1, *(sum(map(abs, row)) for row in tableau.a)))

    def __call__(
        self, f: Equation, t: float, Y: Members, h: float, rules: Rules, estimate: bool
    ) -> Outcomes:
        shared, estimate = Shared(f, range(len(Y))), estimate and self._is_pair
        return in_lockstep(
            self._of_member(partial(shared, i), t, Y[i], h, rule, estimate)
            for i, rule in enumerate(rules)
        )

    def _of_member(
        self, f: OwnCall, t: float, Y: Member, h: float, rule: Truncation, estimate: bool
    ) -> Stages[Outcome]:
        F = f(t + self._stages[0][0] * h, (yield from with_others(Y)))
        frame = frame_for(Y, h, rule, len(self._stages), F)
        point = frame.start
        slopes: list[Any] = []
        for c, weights in self._stages:
            # K- and L-steps: the bases take in F V and Fᴴ U.
            if slopes:
                F = f(t + c * h, (yield from with_others(frame.member(point))))
            slopes.append(frame.absorb(F, point))
            del F  # The bases keep what they need of it.
            # S-step: the Runge–Kutta sum, projected.
            S = frame.origin + frame.increment(weights, slopes)
            spaces = _spaces(frame, weights, slopes)
            if len(slopes) < len(self._stages):
                point = frame.truncate(S, spaces, self._stage_share if estimate else 1.0)
        result = frame.result(S, spaces)
        error = (yield from self._error(f, t, frame, [*slopes], result)) if estimate else None
        outcome = frame.outcome(result, slopes[0], error)
        if self._between is None:
            return outcome
        course = yield from _course(self._between, f, t, frame, slopes, result)
        return outcome._replace(course=course)

    def _error(
        self, f: OwnCall, t: float, frame: AnyFrame, slopes: list[Any], result: Any
    ) -> Stages[Estimate]:
        a, b, c, embedded = self.tableau.a, self.tableau.b, self.tableau.c, self.tableau.embedded
        assert embedded is not None
        differences, outside = [high - low for high, low in zip(b, embedded, strict=True)], 0.0
        for i in range(len(slopes), len(b)):
            # A stage at the result is the next step's first, and needs no basis update here.
            point = (
                result
                if a[i] == b
                else frame.truncate(frame.origin + frame.increment(a[i], slopes))
            )
            F = f(t + c[i] * frame.h, (yield from with_others(frame.member(point))))
            if i < len(b) - 1:
                slopes.append(frame.absorb(F, point))
            else:
                slopes.append(frame.slope(F, point))
                outside = abs(differences[i]) * frame.beyond(F, slopes[i])
        if at_end := [slope for node, slope in zip(c, slopes, strict=True) if node == 1]:
            outside += _incoherence(frame, slopes[0], at_end[-1], frame.increment(b, slopes))
        return frame.local_error(frame.increment(differences, slopes), result, outside)


def _course(
    between: Continuation, f: OwnCall, t: float, frame: AnyFrame, slopes: list[Any], result: Any
) -> Stages[Course]:
    for c, weights in between.stages:
        point = (
            result if c == 1 else frame.truncate(frame.origin + frame.increment(weights, slopes))
        )
        F = f(t + c * frame.h, (yield from with_others(frame.member(point))))
        # The bases hold F well enough already, but conserved moments must be exact.
        slopes.append((frame.absorb if frame.rule.conserved else frame.slope)(F, point))
        if not np.isfinite(frame.projected(slopes[-1])).all():  # No estimate has seen this stage.
            raise NonFiniteError

    def curve(rule: Truncation) -> Curve:
        inner = (frame.origin + frame.increment(weights, slopes) for weights in between.weights)
        return frame.curve([frame.origin, *inner, frame.coordinates(result)], rule)

    return Course(between.nodes, curve, between.error_ratio)


def _incoherence(frame: AnyFrame, first: Any, last: Any, increment: Small) -> float:
    """An error for a step that has little to do with the slopes at its ends.

    Where f flips its sign from stage to stage, the embedded estimate can cancel exactly.
    """
    defect = small.norm(increment - frame.increment([0.5, 0.5], [first, last]))
    reach = abs(frame.h) * max(small.norm(frame.projected(slope)) for slope in (first, last))
    return 0.01 * defect if defect > 0.75 * reach else 0.0


def _spaces(frame: AnyFrame, weights: Weights, slopes: list[Any]) -> Spaces:
    """The paper's Û and V̂, which leave out the stages of weight zero. None is the whole frame."""
    if frame.rule.is_probing or (all(weights) and not frame.rule.conserved):
        return None
    return frame.spaces([slope for weight, slope in zip(weights, slopes, strict=True) if weight])
