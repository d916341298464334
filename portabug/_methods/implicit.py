"""Implicit–explicit Runge–Kutta with a Galerkin step, for stiff problems."""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

from portabug._array.matrices import LowRank
from portabug._equation.equation import Equation, SystemCall
from portabug._foundations import checks
from portabug._foundations.errors import NonFiniteError, NotConverged
from portabug._kinds.array import Vector
from portabug._kinds.frame import AnyFrame, frame_for
from portabug._methods.built_in import BuiltIn
from portabug._methods.imex_step import ImexStep
from portabug._methods.imex_tableau import imex_tableau
from portabug._methods.scheme import Advice, FastestMode, Scheme
from portabug._state.kind import Members
from portabug._state.outcome import Outcomes
from portabug._state.truncation import Rules
from portabug._stiff.disturbances import fastest_mode
from portabug._stiff.linear_map import LinearMaps
from portabug._stiff.linear_terms import require_adjoint_pair
from portabug._stiff.newton import NewtonStages, decay_rates
from portabug._stiff.partition import (
    NeedsNewton,
    Partition,
    SolvedPartition,
    partition_of,
)
from portabug._stiff.stages import LinearStages, Stages, UsersStages

# A direction far below the tolerance can drive the solution, as the flux does in a diffusion limit.
_RESERVE = 2
_ADVICE = Advice(
    "Either the solution has fast waves, which must be followed, the precision is too low for "
    "its stiffness, or f has a singularity",
    "The part of f that ImplicitBUG takes explicitly is stiff: write it with operators and NumPy's "
    "functions on Y (on other backends, with columns such as Y @ w[:, None] for vectors), or put "
    "all of a fast term, its gain as well as its loss, into the stiff part of Split(stiff, rest), "
    "with solve= if it is nonlinear or couples the members of a system",
    "Roundoff limits the solves at this stiffness: use double precision, or a looser tolerance",
    "or make the stiff terms implicit with Split(stiff, rest)",
)


class ImplicitBUG(BuiltIn):
    """An implicit–explicit integrator for stiff problems. It is L-stable and stiffly accurate.

    Of a plain `f`, the terms that apply operators and coefficients to Y are implicit. Nonlinear
    terms and those that couple the members of a system are explicit until they prove stiff, and are
    then iterated as in Newton's method. A `Semilinear` or a `Split` chooses the implicit part.

    Without `dt`, stiff terms that stay explicit shorten the step, as does a solve that does not
    converge. With `dt`, they give a warning or an `IntegrationError`.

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
        step = _Step(method.order, is_controlled)
        return Scheme(
            method, method.order, step,
            step_with_course=partial(step, with_course=True) if is_controlled else None,
            error_order=2 if is_controlled else None,
            conserves=True, keeps_structure=True, takes_systems=True,
            distortion_limit=1.0,  # Errors in the weak directions are damped, and do not feed them.
            most_growth=100.0,  # After an initial layer, the step has far to grow.
            reach=4.0,  # A look at f costs far less than a step.
            may_be_unstable=False, advice=_ADVICE, prepare=_prepare, watched=_watched,
            decay_rates=_decay_rates, fastest=_fastest,
        )  # fmt: skip

    def __repr__(self) -> str:
        return f"ImplicitBUG(order={self.order})"


def _prepare(f: Equation, t: float, Y: Members) -> None:
    if f.linear is not None and f.kinds[0].guard:
        require_adjoint_pair(f.linear, cast(LowRank, Y[0]))


def _watched(f: Equation, Y: Members, h: float) -> SystemCall:
    return partition_of(f, Y, h).watched


def _decay_rates(f: Equation, Y: Members, h: float) -> list[float]:
    partition = partition_of(f, Y, h)
    return decay_rates(partial(partition.function, 0.0), f.kinds, Y, h)


def _fastest(f: Equation, Y: Members, direction: float) -> FastestMode:
    if not all(isinstance(X, LowRank | Vector) for X in Y):
        return FastestMode()
    rate, growth = fastest_mode(partial(f.part("f", f.given), 0.0), f.kinds, Y)
    return FastestMode(rate, -direction * growth)


class _Step:
    """It takes linear terms implicitly if that is enough, and else iterates as Newton does."""

    def __init__(self, order: int, is_pair: bool) -> None:
        self._tableau, self._is_pair = imex_tableau(order), is_pair
        # For each member: the operators that have been read from f, with their factorisations.
        self._maps = defaultdict[int, LinearMaps](LinearMaps)

    def __call__(
        self,
        f: Equation,
        t: float,
        Y: Members,
        h: float,
        rules: Rules,
        estimate: bool,
        with_course: bool = False,
    ) -> Outcomes:
        partition, count = partition_of(f, Y, h), 2 * len(self._tableau.nodes)
        rules = tuple(replace(rule, reserve=_RESERVE, is_damped=True) for rule in rules)

        def taken(stages: Callable[[list[AnyFrame]], Stages], may_yield: bool = False) -> Outcomes:
            frames = [frame_for(X, h, rule, count) for X, rule in zip(Y, rules, strict=True)]
            step = ImexStep(self._tableau, stages(frames), t, may_yield, self._is_pair)
            outcomes = step.taken(estimate)
            return step.with_courses(outcomes) if with_course else outcomes

        if isinstance(partition, SolvedPartition):
            return taken(partial(UsersStages, partition))
        linear = partial(LinearStages, partition, maps=self._maps)
        try:
            return taken(linear, may_yield=True)
        except (NeedsNewton, NonFiniteError) as sign:
            if isinstance(sign, NonFiniteError) and not partition.could_be_iterated(t):
                raise
            whole = Partition(f, Y, h, partition.function, partition.rest)
        try:
            return taken(partial(NewtonStages, whole, maps=self._maps, may_fail=self._is_pair))
        except NotConverged as failure:
            if self._is_pair:
                raise
            try:  # A fixed step cannot be shortened, and may be stable all the same.
                return taken(linear)
            except NeedsNewton:
                raise failure from None
