"""The implicit equation of a stage, Z − γ·stiff(Z) = R, in the coordinates of a frame."""

from __future__ import annotations

from collections.abc import Callable

from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.traced import LinearTerm
from portabug._array.matrices import value_of
from portabug._foundations.types import Small
from portabug._implicit.linear_map import LinearMaps
from portabug._implicit.solver import Equation, Solver
from portabug._implicit.tracing import applied
from portabug._methods.partition import Stiff
from portabug._stepping.frame import Frame, Point
from portabug.backend import small

#: What a stage may truncate before a function sees it, as a share of what the step may.
STAGE_SHARE = 0.25
# The size of a disturbance beside the state.
_DISTURBANCE = 1e-3


def widened(frame: Frame, S: Small) -> Small:
    """Coordinates from before the bases grew."""
    return small.padded(S, frame.left.width, frame.right.width)


class StageSolver:
    def __init__(self, frame: Frame, maps: LinearMaps) -> None:
        self._frame, self._maps, self._solver = frame, maps, Solver(frame)

    @property
    def unresolved(self) -> float:
        return self._solver.unresolved

    def _equation(self, stiff: Stiff, gamma: float, R: Small) -> Equation:
        frame, plain = self._frame, [term for term in stiff.terms if term.is_plain]
        shape = frame.left.rows, frame.right.rows
        L = self._maps.of(plain or [LinearTerm(0.0)], frame.backend, shape, frame.left.dtype)
        if len(plain) == len(stiff.terms) and stiff.hidden is None:
            return Equation(L, gamma, R)

        def hidden(point: Point) -> LazySum:
            Z = frame.matrix(point)
            F = applied((term for term in stiff.terms if not term.is_plain), Z)
            return F if stiff.hidden is None else F.plus(stiff.hidden(Z))

        is_complex = hidden(frame.start).dtype.kind == "c"
        return Equation(L, gamma, R.astype(complex) if is_complex else R, hidden)

    def _change(self, stiff: Stiff, gamma: float, point: Point) -> LazySum:
        """What the user's solve adds to a point."""
        assert stiff.solve is not None
        R = self._frame.matrix(point)
        return stiff.solve(gamma, R).plus(value_of(R).scaled(-1.0))

    def solved(self, stiff: Stiff, gamma: float, R: Small) -> Small:
        """Z, in bases that have grown to hold it."""
        frame = self._frame
        if stiff.solve is None:
            is_trivial = not stiff.terms and stiff.hidden is None
            return R if is_trivial else self._solver.solve(self._equation(stiff, gamma, R))
        point = frame.truncate(R, share=STAGE_SHARE)
        slope = self._change(stiff, gamma, point).scaled(1 / frame.h)
        change = frame.increment([1.0], [frame.absorb(slope, point)])
        if frame.rule.probe is None:  # The change is not small, so its own directions count too.
            point = frame.truncate(widened(frame, R) + change)
            change = frame.increment([1.0], [frame.absorb(slope, point)])
        return widened(frame, R) + change

    def response(self, stiff: Stiff, S: Small) -> Callable[[Small], Small]:
        """From a slope to what an implicit Euler step from S makes of it, in these bases."""
        frame, h = self._frame, self._frame.h
        if stiff.solve is None:
            return lambda F: self._solver.projected_solution(self._equation(stiff, h, h * F))

        def solved(R: Small) -> Small:
            point = Point.of(R, 2 * len(frame.start.core) + 4)
            return R + frame.projected(frame.slope(self._change(stiff, h, point), point))

        def response(F: Small) -> Small:
            scale = _DISTURBANCE * small.norm(S) / (small.norm(F) or 1.0)
            return h * (solved(S + scale * F) - solved(S)) / scale if scale else h * F

        return response
