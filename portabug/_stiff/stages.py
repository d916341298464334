"""The implicit equation of a stage, Z − γ·stiff(Z) = R, in the coordinates of a frame."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.traced import LinearTerm
from portabug._equation.lockstep import OwnCall, Stages, with_others
from portabug._foundations.types import Small
from portabug._kinds.frame import AnyFrame
from portabug._kinds.matrix.coordinates import FrameSlope, Point
from portabug._kinds.matrix.frame import MatrixFrame
from portabug._stiff.feedback import Parts
from portabug._stiff.linear_map import LinearMaps
from portabug._stiff.linear_terms import applied, without_zeros
from portabug._stiff.partition import Stiff
from portabug._stiff.solver import Solver, StageEquation
from portabug.backend import small

#: What a stage may truncate before a function sees it, as a share of what the step may.
STAGE_SHARE = 0.25
# The size of a disturbance beside the state.
_DISTURBANCE = 1e-3


class StageSolver(Protocol):
    """For the stages of one member."""

    @property
    def unresolved(self) -> float: ...

    def absorbed(self, F: Any, point: Any) -> Any: ...

    def is_zero(self, slope: Any) -> bool: ...

    def solved(self, stiff: Stiff, gamma: float, R: Small) -> Small:
        """Z, in a frame that has grown to hold it."""

    def response(self, stiff: Stiff, F: Small) -> Small:
        """What an implicit Euler step makes of a slope, in the frame as it is."""


def solver_in(frame: AnyFrame, maps: LinearMaps) -> StageSolver:
    return _MatrixSolver(frame, maps) if isinstance(frame, MatrixFrame) else _ArraySolver(frame)


class _MatrixSolver:
    def __init__(self, frame: MatrixFrame, maps: LinearMaps) -> None:
        self._frame, self._maps, self._solver = frame, maps, Solver(frame)

    @property
    def unresolved(self) -> float:
        return self._solver.unresolved

    def _equation(self, stiff: Stiff, gamma: float, R: Small) -> StageEquation:
        frame, plain = self._frame, [term for term in stiff.terms if term.is_plain]
        shape = frame.left.rows, frame.right.rows
        L = self._maps.of(plain or [LinearTerm(0.0)], frame.backend, shape, frame.left.dtype)
        if len(plain) == len(stiff.terms) and stiff.hidden is None:
            return StageEquation(L, gamma, R)

        def hidden(point: Point) -> LazySum:
            Z = frame.member(point)
            F = applied((term for term in stiff.terms if not term.is_plain), Z)
            return F if stiff.hidden is None else F.plus(stiff.hidden(Z))

        is_complex = hidden(frame.start).dtype.kind == "c"
        return StageEquation(L, gamma, R.astype(complex) if is_complex else R, hidden)

    def absorbed(self, F: LazySum, point: Point) -> FrameSlope:
        if (F := without_zeros(F)).factored or F.unfactored:
            return self._frame.absorb(F, point)
        return FrameSlope(point, [], F)

    def is_zero(self, slope: FrameSlope) -> bool:
        """As the stages saw it: the last solve has grown the bases, and projecting anew is dear."""
        return not slope.projected.any()

    def solved(self, stiff: Stiff, gamma: float, R: Small) -> Small:
        is_trivial = not stiff.terms and stiff.hidden is None
        return R if is_trivial else self._solver.solve(self._equation(stiff, gamma, R))

    def response(self, stiff: Stiff, F: Small) -> Small:
        h = self._frame.h
        return self._solver.projected_solution(self._equation(stiff, h, h * F))


class _ArraySolver:
    unresolved = 0.0

    def __init__(self, frame: AnyFrame) -> None:
        self._frame, self._h = frame, frame.h

    def absorbed(self, F: Any, point: Any) -> Any:
        return self._frame.absorb(F, point)

    def is_zero(self, slope: Small) -> bool:
        return not slope.any()

    def solved(self, stiff: Stiff, gamma: float, R: Small) -> Small:
        return R if stiff.jacobian is None else stiff.jacobian.solved(gamma, R)

    def response(self, stiff: Stiff, F: Small) -> Small:
        return self.solved(stiff, self._h, self._h * F)


def solved_by_user(frame: AnyFrame, solve: OwnCall, gamma: float, R: Small) -> Stages[Small]:
    point = frame.truncate(R, share=STAGE_SHARE)
    slope = solve(gamma, (yield from with_others(frame.member(point)))).scaled(1 / frame.h)
    change = frame.increment([1.0], [frame.absorb(slope, point)])
    if not frame.rule.is_probing:  # The change is not small, so its own directions count too.
        point = frame.truncate(frame.widened(R) + change)
        change = frame.increment([1.0], [frame.absorb(slope, point)])
    S: Small = frame.widened(R) + change
    return S


def response_of_user(
    frames: Sequence[AnyFrame], solves: Sequence[OwnCall], S: Parts, F: Parts
) -> Parts:
    """What an implicit Euler step from S makes of a slope, by differences of the user's solve."""
    h = frames[0].h

    def solved(R: Parts) -> Parts:
        points = [frame.point(X, 2 * frame.rank + 4) for frame, X in zip(frames, R, strict=True)]
        Z = tuple(frame.member(point) for frame, point in zip(frames, points, strict=True))
        return [
            X + frame.projected(frame.slope(solve(h, Z), point))
            for X, frame, solve, point in zip(R, frames, solves, points, strict=True)
        ]

    ratios = [small.norm(X) / (small.norm(G) or 1.0) for X, G in zip(S, F, strict=True) if G.any()]
    if not (scale := _DISTURBANCE * min(filter(None, ratios), default=0.0)):
        return [h * G for G in F]
    moved = solved([X + scale * G for X, G in zip(S, F, strict=True)])
    return [h * (after - before) / scale for after, before in zip(moved, solved(S), strict=True)]
