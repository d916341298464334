"""Implicit–explicit Runge–Kutta with a Galerkin step, for stiff problems."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import partial

from portabug._algebra.lazy_sum import LazySum
from portabug._array.matrices import LowRank
from portabug._foundations import checks
from portabug._foundations.types import Small
from portabug._implicit.tracing import without_zeros
from portabug._methods.advice import FOR_IMPLICIT
from portabug._methods.built_in import BuiltIn
from portabug._methods.feedback import measure_feedback
from portabug._methods.function import Call, Function
from portabug._methods.imex import imex_tableau
from portabug._methods.partition import partition_of
from portabug._methods.stage_solver import STAGE_SHARE, StageSolver, widened
from portabug._stepping.frame import Frame, Point, Slope
from portabug._stepping.outcome import Outcome
from portabug._stepping.truncation import Truncation

# A direction far below the tolerance can drive the solution, as the flux does in a diffusion limit.
_RESERVE = 2


class ImplicitBUG(BuiltIn):
    """An implicit–explicit integrator for stiff problems. It is L-stable and stiffly accurate.

    Of a plain `f`, the terms that apply operators and coefficients to Y are implicit, and the
    others are explicit. A `Semilinear` or a `Split` chooses the implicit part itself.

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

    _conserves = True
    _advice = FOR_IMPLICIT
    # Errors in the weak directions are damped, and do not feed them.
    _distortion_limit = 1.0
    # After an initial layer, the step has many orders of magnitude to grow by.
    _most_growth = 100.0

    def __init__(self, order: int = 2) -> None:
        self.order = checks.one_of("order", order, (1, 2, 3))

    def _under_control(self) -> BuiltIn:
        pair = copy.copy(self)
        vars(pair).update(order=3, _error_order=2)
        return pair

    def _watched(self, f: Function, Y: LowRank, h: float) -> Call:
        partition = partition_of(f, Y)
        return lambda t, _: partition.watched(t, h)

    def _step(
        self, f: Function, t: float, Y: LowRank, h: float, rule: Truncation, estimate: bool
    ) -> Outcome:
        tableau, partition = imex_tableau(self.order), partition_of(f, Y)
        frame = Frame(Y, h, replace(rule, reserve=_RESERVE), 2 * len(tableau.nodes))
        frame.is_damped = True
        solver, gamma, first = StageSolver(frame, f.maps), tableau.gamma, partition.explicit(t, Y)
        # A source that balances stiff terms costs accuracy if it is explicit. So under control,
        # what the explicit part does in time alone is implicit.
        moves_sources = self._error_order is not None and not f.ignores_time

        slopes = [_absorbed(frame, first.only() if moves_sources else first, frame.start)]
        stages: list[Small] = []
        changes: list[Small] = []  # h times the implicit slopes.
        for i, c in enumerate(tableau.nodes[1:], 1):
            moved = partition.explicit(t + c * h, Y) if moves_sources else first.only()
            stiff = partition.stiff(t + c * h)
            source = _absorbed(frame, stiff.source.plus(moved), frame.start)
            R = frame.origin + frame.increment(tableau.explicit[i], slopes)
            for weight, change in zip(tableau.implicit[i, 1:], changes, strict=False):
                R = R + weight * widened(frame, change)
            S = solver.solved(stiff, gamma * h, R + frame.increment([gamma], [source]))
            stages.append(S)
            # Evaluating the stiff part instead would multiply the error of S by its stiffness.
            changes.append((S - widened(frame, R)) / gamma)
            is_last = i == len(tableau.nodes) - 1
            point = frame.truncate(S, share=1.0 if is_last else STAGE_SHARE)
            if not is_last:
                F = partition.explicit(t + c * h, frame.matrix(point)).plus(moved.scaled(-1.0))
                slopes.append(_absorbed(frame, F, point))

        error = None
        if estimate and self._error_order and tableau.embedded:
            difference = S - widened(frame, stages[tableau.embedded - 1])
            error = frame.local_error(difference, point, solver.unresolved)
        outcome = frame.outcome(point, slopes[0], error)._replace(unresolved=solver.unresolved)
        is_explicit = any(slope.projected.any() for slope in slopes)
        if not (is_explicit and (estimate or outcome.overshot)):
            return outcome
        rate = widened(frame, changes[0]) / h
        explicit, response = partial(partition.explicit, t), solver.response(stiff, S)
        feedback = measure_feedback(explicit, first, frame, rate, response)
        overshot = outcome.overshot and feedback.amplification > 1
        return outcome._replace(overshot=overshot, feedback=feedback)

    def __repr__(self) -> str:
        return f"ImplicitBUG(order={self.order})"


def _absorbed(frame: Frame, F: LazySum, point: Point) -> Slope:
    F = without_zeros(F)
    return frame.absorb(F, point) if F.factored or F.unfactored else Slope(point, [], F)
