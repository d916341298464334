"""Implicit–explicit Runge–Kutta with a Galerkin step, for stiff problems."""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

from portabug._array.matrices import LowRank
from portabug._equation.equation import Equation
from portabug._equation.lockstep import Stages, in_lockstep, with_others
from portabug._foundations import checks
from portabug._foundations.types import Small
from portabug._kinds.frame import frame_for
from portabug._methods.built_in import BuiltIn
from portabug._methods.imex_tableau import imex_tableau
from portabug._methods.scheme import Advice, Scheme
from portabug._state.kind import Members, Slopes
from portabug._state.outcome import Outcome, Outcomes
from portabug._state.truncation import Rules, Truncation
from portabug._stiff.feedback import Parts, Undisturbed, is_outrun, measure_feedback
from portabug._stiff.linear_map import LinearMaps
from portabug._stiff.linear_terms import require_adjoint_pair
from portabug._stiff.partition import Partition, Stiff, partitions_of
from portabug._stiff.stages import (
    STAGE_SHARE,
    StageSolver,
    response_of_user,
    solved_by_user,
    solver_in,
)

# A direction far below the tolerance can drive the solution, as the flux does in a diffusion limit.
_RESERVE = 2
_ADVICE = Advice(
    "Either the solution has fast waves, which must be followed, the precision is too low for "
    "its stiffness, or f has a singularity",
    "The part of f that ImplicitBUG takes explicitly is stiff: put all of a fast term, its gain as "
    "well as its loss, into Split(stiff, rest), with solve= if it is nonlinear or couples the "
    "members of a system",
    "Roundoff limits the solves at this stiffness: use double precision, or a looser tolerance",
    "or make the stiff terms implicit with Split(stiff, rest)",
)


class _Taken(NamedTuple):
    """The step of one member, and what it takes to test its explicit part."""

    outcome: Outcome
    start: Undisturbed
    solver: StageSolver
    #: The implicit part and the solution of the last stage.
    stiff: Stiff
    S: Small
    is_explicit: bool


class ImplicitBUG(BuiltIn):
    """An implicit–explicit integrator for stiff problems. It is L-stable and stiffly accurate.

    Of a plain `f`, the terms that apply operators and coefficients to Y are implicit, and the
    others are explicit. A `Semilinear` or a `Split` chooses the implicit part itself. In a
    system, what the other members add to a slope is explicit, unless a `Split` has a `solve`.

    The explicit part must not be stiff. Without `dt`, one that is shortens the step, as does a
    solve that does not converge. With `dt`, they give a warning or an `IntegrationError`.

    Parameters
    ----------
    order : {1, 2, 3}, default 2
        The order with a fixed `dt`, for which a step takes 1, 2 or 4 solves. Without `dt`, steps
        are always of order 3, and the result of order 2 within each estimates the error.

    Examples
    --------
    Each row relaxes to its mean, at a rate that is huge and differs from row to row.

    >>> rate, mean = np.array([[1e6], [1e9]]), np.full((2, 2), 0.5)
    >>> f = lambda t, Y: rate * (Y @ mean - Y)
    >>> solution = pb.solve(f, (0, 1), [[0.0, 2], [6, 0]], dt=0.25, method=pb.ImplicitBUG())
    >>> solution.final.to_dense().round(6)
    array([[1., 1.],
           [3., 3.]])
    """

    def __init__(self, order: int = 2) -> None:
        self.order = checks.one_of("order", order, (1, 2, 3))

    def _scheme(self, is_controlled: bool) -> Scheme:
        method = copy.copy(self)
        method.order = 3 if is_controlled else self.order
        return Scheme(
            method, method.order, _Step(method.order, is_controlled),
            error_order=2 if is_controlled else None,
            conserves=True, keeps_structure=True, takes_systems=True,
            distortion_limit=1.0,  # Errors in the weak directions are damped, and do not feed them.
            most_growth=100.0,  # After an initial layer, the step has far to grow.
            advice=_ADVICE, prepare=_prepare, watched=_watched,
        )  # fmt: skip

    def __repr__(self) -> str:
        return f"ImplicitBUG(order={self.order})"


def _prepare(f: Equation, t: float, Y: Members) -> None:
    if f.linear is not None and f.kinds[0].guard:
        require_adjoint_pair(f.linear, cast(LowRank, Y[0]))


def _watched(f: Equation, Y: Members, h: float) -> Callable[[float], Slopes]:
    partitions = partitions_of(f, Y, h)
    return lambda t: tuple(partition.watched(t, h) for partition in partitions)


class _Step:
    def __init__(self, order: int, is_pair: bool) -> None:
        self._tableau, self._is_pair = imex_tableau(order), is_pair
        # For each member: the operators that have been read from f, with their factorisations.
        self._maps = defaultdict[int, LinearMaps](LinearMaps)

    def __call__(
        self, f: Equation, t: float, Y: Members, h: float, rules: Rules, estimate: bool
    ) -> Outcomes:
        partitions = partitions_of(f, Y, h)
        taken = in_lockstep(
            self._of_member(f, partitions[i], t, Y, i, h, rule, estimate)
            for i, rule in enumerate(rules)
        )
        outcomes = tuple(member.outcome for member in taken)
        is_explicit = any(member.is_explicit for member in taken)
        if not (is_explicit and (estimate or any(outcome.overshot for outcome in outcomes))):
            return outcomes

        def explicit(t: float, Z: Members) -> Slopes:
            return tuple(partition.explicit(t, Z) for partition in partitions)

        members = [member.start for member in taken]
        feedback = measure_feedback(partial(explicit, t), members, partial(_response, taken))
        if len(Y) > 1 and not self._is_pair:
            results = tuple(outcome.y for outcome in outcomes)
            slopes = tuple(member.G for member in members), explicit(t + h, results)
            feedback = feedback._replace(is_known_stiff=is_outrun(f, t, h, Y, results, *slopes))
        if any(each.stiff.jacobian and each.stiff.jacobian.misses_stiffness for each in taken):
            feedback = feedback._replace(is_known_stiff=True)
        return tuple(
            outcome._replace(
                overshot=outcome.overshot and feedback.amplification > 1, feedback=feedback
            )
            for outcome in outcomes
        )

    def _of_member(
        self,
        f: Equation,
        partition: Partition,
        t: float,
        Y: Members,
        index: int,
        h: float,
        rule: Truncation,
        estimate: bool,
    ) -> Stages[_Taken]:
        tableau, rule = self._tableau, replace(rule, reserve=_RESERVE, is_damped=True)
        frame = frame_for(Y[index], h, rule, 2 * len(tableau.nodes))
        solver = solver_in(frame, self._maps[index])
        gamma, first = tableau.gamma, partition.explicit(t, Y)
        # A source that balances stiff terms costs accuracy if it is explicit. So under control,
        # what the explicit part does in time alone is implicit.
        moves_sources = self._is_pair

        slopes = [solver.absorbed(first.only() if moves_sources else first, frame.start)]
        stages: list[Small] = []
        changes: list[Small] = []  # h times the implicit slopes.
        for i, c in enumerate(tableau.nodes[1:], 1):
            moved = partition.explicit(t + c * h, Y) if moves_sources else first.only()
            stiff = partition.stiff(t + c * h)
            source = solver.absorbed(stiff.source.plus(moved), frame.start)
            R = frame.origin + frame.increment(tableau.explicit[i], slopes)
            for weight, change in zip(tableau.implicit[i, 1:], changes, strict=False):
                R = R + weight * frame.widened(change)
            load = R + frame.increment([gamma], [source])
            if stiff.solve is None:
                S = solver.solved(stiff, gamma * h, load)
            else:
                S = yield from solved_by_user(frame, stiff.solve, gamma * h, load)
            stages.append(S)
            # Evaluating the stiff part instead would multiply the error of S by its stiffness.
            changes.append((S - frame.widened(R)) / gamma)
            if i < len(tableau.nodes) - 1:
                point = frame.truncate(S, share=STAGE_SHARE)
                F = partition.explicit(t + c * h, (yield from with_others(frame.member(point))))
                slopes.append(solver.absorbed(F.plus(moved.scaled(-1.0)), point))
                del F

        point, error = frame.result(S), None
        if estimate and self._is_pair and tableau.embedded:
            difference = S - frame.widened(stages[tableau.embedded - 1])
            error = frame.local_error(difference, point, solver.unresolved)
        outcome = frame.outcome(point, slopes[0], error)._replace(unresolved=solver.unresolved)
        # A member that is just leaving zero would make any coupling look stiff.
        reach = outcome.y.norm() if len(Y) > 1 else 0.0
        start = Undisturbed(frame, first, frame.widened(changes[0]) / h, reach)
        return _Taken(outcome, start, solver, stiff, S, not all(map(solver.is_zero, slopes)))


def _response(taken: Sequence[_Taken], F: Parts) -> Parts:
    solves = [member.stiff.solve for member in taken if member.stiff.solve is not None]
    if solves:
        frames = [member.start.frame for member in taken]
        return response_of_user(frames, solves, [member.S for member in taken], F)
    return [member.solver.response(member.stiff, G) for member, G in zip(taken, F, strict=True)]
