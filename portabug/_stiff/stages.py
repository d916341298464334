"""The implicit equation of a stage, Z − γ·stiff(Z) = R, in the frames of the members."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.traced import LinearTerm
from portabug._foundations.types import Small, epsilon
from portabug._kinds.frame import AnyFrame
from portabug._kinds.matrix.coordinates import FrameSlope, Point
from portabug._kinds.matrix.frame import MatrixFrame
from portabug._state.kind import Members, Slopes
from portabug._stiff.disturbances import samples
from portabug._stiff.feedback import Parts, seen
from portabug._stiff.linear_map import LinearMaps
from portabug._stiff.linear_terms import without_zeros
from portabug._stiff.partition import LinearPartition, Partition, SolvedPartition, Stiff, summed
from portabug._stiff.solver import Solver, StageEquation
from portabug.backend import small

#: What a stage may truncate before a function sees it, as a share of what the step may.
STAGE_SHARE = 0.25
# The size of a disturbance beside the state.
_DISTURBANCE = 1e-3
_ROUNDOFF = 16  # In units of the machine epsilon.


def absorbed(frame: AnyFrame, F: Any, point: Any) -> Any:
    if isinstance(F, LazySum) and not ((F := without_zeros(F)).factored or F.unfactored):
        return FrameSlope(point, [], F)
    return frame.absorb(F, point)


def stage_equation(
    frame: MatrixFrame, maps: LinearMaps, stiff: Stiff, gamma: float, R: Small
) -> StageEquation:
    shape = frame.left.rows, frame.right.rows
    L = maps.of(stiff.terms or [LinearTerm(0.0)], frame.backend, shape, frame.left.dtype)
    if (linear := stiff.hidden) is None:
        return StageEquation(L, gamma, R)

    def hidden(point: Point) -> LazySum:
        return linear(frame.member(point))

    is_complex = hidden(frame.start).dtype.kind == "c"
    return StageEquation(L, gamma, R.astype(complex) if is_complex else R, hidden)


class Lead(NamedTuple):
    """For each member: how far an implicit Euler step leaves the start, and its roundoff."""

    distances: Parts
    noises: list[float]


class Stages(ABC):
    """The solves of one step."""

    #: Whether terms that could not be read keep much of an error through an iteration.
    is_unread = False
    #: What they take implicitly, for `Solution.explain`.
    subject: ClassVar[str]

    def __init__(self, partition: Partition, frames: Sequence[AnyFrame]) -> None:
        self.partition, self.frames = partition, frames
        self._sources: dict[int, tuple[Small, Any]] = {}

    def sources(self, F: Slopes) -> list[Any]:
        """Absorbed at the start. Those of most problems are the same at each stage."""
        for i, (frame, kind, X) in enumerate(
            zip(self.frames, self.partition.kinds, F, strict=True)
        ):
            sketch = kind.sketch(X, by_terms=True)
            if i not in self._sources or not np.array_equal(self._sources[i][0], sketch):
                self._sources[i] = sketch, absorbed(frame, X, frame.start)
        return [held for _, held in self._sources.values()]

    @abstractmethod
    def solved(self, t: float, gamma: float, R: Parts) -> Parts:
        """Z, in frames that have grown to hold it."""

    @abstractmethod
    def _response(self, h: float, F: Parts) -> Parts: ...

    def response(self, F: Parts, steps: float = 1.0) -> Parts:
        """What an implicit Euler step, as long as so many steps, makes of a slope.

        The equation is that of the last stage, and no frame grows.
        """
        return self._response(steps * self.partition.h, F)

    @abstractmethod
    def lead(self, t: float, gamma: float, slope: Parts) -> Lead:
        """(I − γJ)⁻¹ γ (f − `slope`), with f at the start t, and J that of the last stage.

        No stage lies at the start. So this alone shows a term that has switched off just after it,
        or a fast wave that the first stage has erased.
        """

    @property
    def work(self) -> float:
        """That of the solves so far, in explicit steps, for the member with most."""
        return 0.0

    def unresolved(self, index: int) -> float:
        """The largest error that roundoff has kept above a solve's tolerance."""
        return 0.0

    def _noises(self, gamma: float, F: Slopes) -> list[float]:
        """The roundoff in γ F, which may lie in modes that no solve damps."""
        members = zip(self.partition.kinds, self.partition.Y, F, strict=True)
        return [_ROUNDOFF * epsilon(Y.dtype) * abs(gamma) * samples(k, X)[1] for k, Y, X in members]

    def members(self, points: Sequence[Any]) -> Members:
        return tuple(frame.member(point) for frame, point in zip(self.frames, points, strict=True))

    def truncated(self, S: Parts) -> list[Any]:
        """The tolerance is that of the state, however much larger a right-hand side is."""
        points = []
        for frame, X in zip(self.frames, S, strict=True):
            ratio = min(1.0, (small.norm(frame.origin) or np.inf) / (small.norm(X) or 1.0))
            points.append(frame.truncate(frame.widened(X), share=STAGE_SHARE * ratio))
        return points


class LinearStages(Stages):
    """Each member by itself, within its frame."""

    partition: LinearPartition
    subject = "linear"

    def __init__(
        self, partition: LinearPartition, frames: Sequence[AnyFrame], maps: Mapping[int, LinearMaps]
    ) -> None:
        super().__init__(partition, frames)
        self._maps, self._t = maps, 0.0
        self._matrices = {
            i: (x, Solver(x)) for i, x in enumerate(frames) if isinstance(x, MatrixFrame)
        }

    def _solutions(self, gamma: float, R: Parts, how: str) -> Parts:
        arrays = {i: X for i, X in enumerate(R) if i not in self._matrices}
        S = dict(enumerate(R)) | (self.partition.jacobians.solved(gamma, arrays) if arrays else {})
        stiff = self.partition.stiff(self._t)
        for i, (frame, solver) in self._matrices.items():
            if stiff[i] != Stiff():
                equation = stage_equation(frame, self._maps[i], stiff[i], gamma, R[i])
                if how == "whole":
                    S[i] = solver.solve(equation)
                else:
                    S[i] = solver.projected_solution(equation, is_rough=how == "rough")
        return list(S.values())

    def solved(self, t: float, gamma: float, R: Parts) -> Parts:
        self._t = t
        return self._solutions(gamma, R, "whole")

    def _response(self, h: float, F: Parts) -> Parts:
        return self._solutions(h, [h * G for G in F], "rough")

    def lead(self, t: float, gamma: float, slope: Parts) -> Lead:
        F, frames = self.partition.beside(self._t, t, self.partition.Y), self.frames
        held = self.sources(F)
        R = [
            frame.origin + gamma * (frame.projected(X) - frame.widened(G))
            for frame, X, G in zip(frames, held, slope, strict=True)
        ]
        S = self._solutions(gamma, R, "projected")
        return Lead([X - x.origin for x, X in zip(frames, S, strict=True)], self._noises(gamma, F))

    @property
    def work(self) -> float:
        return max((solver.work for _, solver in self._matrices.values()), default=0.0)

    def unresolved(self, index: int) -> float:
        return self._matrices[index][1].unresolved if index in self._matrices else 0.0


class UsersStages(Stages):
    partition: SolvedPartition
    subject = "solve"

    def solved(self, t: float, gamma: float, R: Parts) -> Parts:
        S, h = [], self.partition.h
        changes = self.partition.change(t, gamma, self.members(points := self.truncated(R)))
        for frame, X, point, change in zip(self.frames, R, points, changes, strict=True):
            held = frame.absorb(slope := change.scaled(1 / h), point)
            if (
                not frame.rule.is_probing
            ):  # The change is not small, so its own directions count too.
                end = frame.truncate(frame.widened(X) + frame.increment([1.0], [held]))
                held = frame.absorb(slope, end)
            S.append(frame.widened(X) + frame.increment([1.0], [held]))
        self._last = t, S
        return S

    def _projected(self, gamma: float, R: Parts) -> Parts:
        points = [x.point(X, 3 * x.rank + 8) for x, X in zip(self.frames, R, strict=True)]
        changes = self.partition.change(self._last[0], gamma, self.members(points))
        return [
            frame.coordinates(point) + seen(frame, change)
            for frame, point, change in zip(self.frames, points, changes, strict=True)
        ]

    def _response(self, h: float, F: Parts) -> Parts:
        """By differences."""
        S = [frame.widened(X) for frame, X in zip(self.frames, self._last[1], strict=True)]
        ratios = [small.norm(X) / small.norm(G) for X, G in zip(S, F, strict=True) if G.any()]
        if not (scale := _DISTURBANCE * min(filter(None, ratios), default=0.0)):
            return [h * G for G in F]
        moved = self._projected(h, [X + scale * G for X, G in zip(S, F, strict=True)])
        return [h * (a - b) / scale for a, b in zip(moved, self._projected(h, S), strict=True)]

    def lead(self, t: float, gamma: float, slope: Parts) -> Lead:
        partition, frames = self.partition, self.frames
        F = partition.explicit(t, partition.Y)
        stiff = [partition.function(time, partition.Y) for time in (t, self._last[0])]
        if not all(
            np.array_equal(*map(kind.sketch, pair))
            for kind, *pair in zip(partition.kinds, *stiff, strict=True)
        ):
            F = summed(F, summed(stiff[0], stiff[1], -1.0))
        R = [x.origin + gamma * (seen(x, X) - G) for x, X, G in zip(frames, F, slope, strict=True)]
        S = self._projected(gamma, R)
        return Lead([X - x.origin for x, X in zip(frames, S, strict=True)], self._noises(gamma, F))
