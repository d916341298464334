"""One implicit–explicit Runge–Kutta step of all members, and the checks of its explicit part."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from portabug._foundations.account import note, timed
from portabug._foundations.errors import NonFiniteError, NotConverged
from portabug._foundations.types import Small
from portabug._kinds.frame import AnyFrame
from portabug._kinds.matrix.frame import MatrixFrame
from portabug._methods.imex_tableau import ImexTableau, Stage
from portabug._state.curve import LEAST_NODES, lagrange_weights
from portabug._state.kind import Slopes
from portabug._state.outcome import Course, Estimate, Feedback, Outcomes
from portabug._stiff.disturbances import Roughness, roughness
from portabug._stiff.feedback import (
    Parts,
    Undisturbed,
    is_outrun,
    is_slaved,
    measure_feedback,
    secant,
    seen,
)
from portabug._stiff.partition import LinearPartition, NeedsNewton, summed
from portabug._stiff.stages import STAGE_SHARE, Stages, absorbed
from portabug.backend import small

# Terms that pass on more than this part of a disturbance are too stiff to be explicit. If they have
# to stay so, the second part makes the result unreliable.
_TOO_STIFF, _UNSTABLE = 0.5, 2.0
_FAR_FASTER = 20.0
_MOST_RESERVE = 32
_FORESIGHT = 16.0  # An error is followed for so many steps.


class ImexStep:
    """If it `may_yield`, it raises `NeedsNewton` as soon as an explicit term proves stiff."""

    def __init__(
        self, tableau: ImexTableau, stages: Stages, t: float, may_yield: bool, is_controlled: bool
    ) -> None:
        self._is_controlled = is_controlled
        self._tableau, self._stages, self._t, self._may_yield = tableau, stages, t, may_yield
        self._partition, self._frames, self._h = stages.partition, stages.frames, stages.partition.h
        self._solutions: list[Parts] = []
        self._changes: list[Parts] = []  # h times the implicit slopes.
        # The explicit slopes, less what they would be at the start. So the first is zero.
        self._slopes: list[list[Any]] = []
        self._is_explicit = self._is_unstable = False

    def _sum(self, stage: Stage, member: int) -> Small:
        """The right-hand side of a stage, but for its source."""
        frame, slopes = self._frames[member], [each[member] for each in self._slopes]
        R: Small = frame.origin + frame.increment(stage.explicit, slopes)
        for weight, changes in zip(stage.implicit, self._changes, strict=True):
            R = R + weight * frame.widened(changes[member])
        return R

    @timed("solves")
    def _solved(self, stage: Stage, t: float, source: Slopes) -> Parts:
        frames, gamma = self._frames, self._tableau.gamma
        held = self._stages.sources(source)
        R = [self._sum(stage, member) for member in range(len(frames))]
        loads = [X + x.increment([gamma], [F]) for x, X, F in zip(frames, R, held, strict=True)]
        self._solutions.append(S := self._stages.solved(t, gamma * self._h, loads))
        # Evaluating the stiff part instead would multiply the error of S by its stiffness.
        self._changes.append(
            [(X - x.widened(Z)) / gamma for x, X, Z in zip(frames, S, R, strict=True)]
        )
        return S

    def taken(self, is_checked: bool) -> Outcomes:
        """If it `is_checked`, it measures its explicit part, and under control its error too."""
        stages, frames, partition = self._tableau.stages, self._frames, self._partition
        for stage in stages:
            t = self._t + stage.node * self._h
            source = partition.explicit(t, partition.Y)
            is_rough = stage is stages[0] and self._roughness(t, source).stiffness > 1
            S = self._solved(stage, t, source)
            if is_rough:
                self._keep_what_drives(t, S)
            if stage is not stages[-1]:
                points = [x.truncate(X, share=STAGE_SHARE) for x, X in zip(frames, S, strict=True)]
                _, change = self._explicit(t, stage.node, points, source)
                self._slopes.append(list(map(absorbed, frames, change, points)))

        self._results = points = [x.result(X) for x, X in zip(frames, S, strict=True)]
        feedback = Feedback()
        Z = self._stages.members(points)
        has_grown = [
            after.norm() > 2 * Y.norm() > 0 for Y, after in zip(partition.Y, Z, strict=True)
        ]
        if is_checked or any(has_grown) or self._is_watched(t):
            feedback = self._feedback(t, points, self._explicit(t, 1.0, points, source)[0])
        is_estimated = is_checked and self._is_controlled
        errors = self._errors(points, feedback) if is_estimated else [None] * len(frames)
        feedback = feedback._replace(
            is_unread=self._stages.is_unread,
            is_known_stiff=feedback.is_known_stiff or self._is_unstable,
        )
        note("implicit", self._stages.subject)
        if feedback.is_unread:
            note("implicit", "unread")
        return tuple(
            frame.outcome(points[k], None, errors[k])._replace(
                unresolved=self._stages.unresolved(k),
                overshot=has_grown[k] and feedback.amplification > 1,
                feedback=feedback,
                work=max(1.0, self._stages.work),
            )
            for k, frame in enumerate(frames)
        )

    @timed("between")
    def with_courses(self, outcomes: Outcomes) -> Outcomes:
        """Solve inner stages until one is foretold. If none is, the outcomes stay as they are.

        The step's own stages would not do: they can be exact at its end and say nothing of the way.
        """
        frames, partition = self._frames, self._partition
        nodes: tuple[float, ...] = (0.0, 1.0)
        values = [[x.origin, X] for x, X in zip(frames, self._solutions[-1], strict=True)]
        for stage in self._tableau.inner:
            t = self._t + stage.node * self._h
            try:
                S = self._solved(stage, t, partition.explicit(t, partition.Y))
            except (NonFiniteError, NotConverged, NeedsNewton):
                break
            (weights,) = lagrange_weights(nodes, np.array([stage.node]))
            nodes += (stage.node,)
            values = [[*known, X] for known, X in zip(values, S, strict=True)]
            if len(nodes) >= LEAST_NODES and all(
                small.norm(_weighted(frame, [*weights, -1.0], known))
                <= kind.tolerance(max(map(small.norm, known[1:])))
                for kind, frame, known in zip(partition.kinds, frames, values, strict=True)
            ):
                for frame, known, result in zip(frames, values, self._results, strict=True):
                    known[1] = frame.coordinates(result)
                return tuple(
                    x._replace(course=Course(nodes, partial(frame.curve, known), 0.0))
                    for x, frame, known in zip(outcomes, frames, values, strict=True)
                )
        return outcomes

    def _is_watched(self, t: float) -> bool:
        """Whether terms are explicit that the user has not asked to be."""
        return self._partition.could_be_iterated(t)

    def _yields_if(self, t: float, amplification: float, limit: float = _TOO_STIFF) -> None:
        if not amplification <= limit and self._is_watched(t):
            if self._may_yield:
                raise NeedsNewton
            self._is_unstable = self._is_unstable or amplification > _UNSTABLE

    def _roughness(self, t: float, source: Slopes) -> Roughness:
        partition = self._partition
        if not (isinstance(partition, LinearPartition) or partition.rest):
            return Roughness()
        g, terms = partial(partition.explicit, t), [part.terms for part in partition.stiff(t)]
        found = roughness(g, partition.kinds, partition.Y, source, terms, self._h)
        self._is_explicit = found.stiffness > 0
        self._yields_if(t, found.amplification)
        return found

    def _explicit(
        self, t: float, c: float, points: list[Any], source: Slopes
    ) -> tuple[Slopes, Slopes]:
        """The explicit part at a stage, and its change from the start, which is examined."""
        frames, kinds = self._frames, self._partition.kinds
        F = self._partition.explicit(t, self._stages.members(points))
        change = summed(F, source, -1.0)
        sizes = [small.norm(kind.sketch(G)) for kind, G in zip(kinds, change, strict=True)]
        self._is_explicit = self._is_explicit or any(sizes)
        if any(sizes) and self._is_watched(t):
            S = [frame.coordinates(point) for frame, point in zip(frames, points, strict=True)]
            found = secant(frames, S, change, sizes, self._stages.response)
            if self._is_controlled:
                # Terms that react far faster than the state moves would set the step.
                harmless = math.sqrt(min(kind.rtol or 1.0 for kind in kinds)) / _FAR_FASTER
                limit = min(_TOO_STIFF, max(_FAR_FASTER * found.motion / c, harmless))
                self._yields_if(t, max(found.amplification, found.lag), limit)
            else:  # No estimate would show the error of a member that lags.
                self._yields_if(t, found.in_one_member)
        return F, change

    def _keep_what_drives(self, t: float, S: Parts) -> None:
        """Widen the reserves, until the explicit part does not amplify what is dropped.

        A direction far below the tolerance can drive the solution, as a flux does in a diffusion
        limit.
        """
        frames = self._frames
        matrices = {i: x for i, x in enumerate(frames) if isinstance(x, MatrixFrame)}

        def points_with(reserve: int) -> list[Any]:
            for frame in matrices.values():
                frame.rule = replace(frame.rule, reserve=reserve)
            return [x.truncate(X) for x, X in zip(frames, S, strict=True)]

        def slopes(points: list[Any]) -> Parts:
            return list(
                map(seen, frames, self._partition.explicit(t, self._stages.members(points)))
            )

        reserve = min(frame.rule.reserve for frame in matrices.values())
        wide, whole = points_with(_MOST_RESERVE), None
        while True:
            points = points_with(reserve)
            if all(points[i].core.shape == wide[i].core.shape for i in matrices):
                return
            whole = whole or slopes(wide)
            effects = self._stages.response(
                [a - b for a, b in zip(whole, slopes(points), strict=True)]
            )
            if all(
                small.norm(effects[i]) <= max(points[i].dropped, x.rule.tolerance(small.norm(S[i])))
                for i, x in matrices.items()
            ):
                return
            reserve *= 2

    def _errors(self, points: list[Any], feedback: Feedback) -> Sequence[Estimate]:
        tableau, frames, h = self._tableau, self._frames, self._h
        assert tableau.embedded is not None
        slopes = [
            _weighted(frame, tableau.backward / h, [each[k] for each in self._changes])
            for k, frame in enumerate(frames)
        ]
        lead = self._stages.lead(self._t, tableau.gamma * h, slopes)
        pairs = zip(frames, self._solutions[-1], self._solutions[tableau.embedded - 1], strict=True)
        differences = [_weighted(frame, [1.0, -1.0], pair) for frame, *pair in pairs]
        lasting, errors = self._lasting(differences, feedback), []
        for k, (frame, point, E) in enumerate(zip(frames, points, differences, strict=True)):
            at_start = frame.local_error(lead.distances[k], point).samples
            errors.append(
                frame.local_error(E, point, self._stages.unresolved(k))._replace(
                    lasting=lasting,
                    lead=at_start * small.norm(lead.distances[k]) / (small.norm(at_start) or 1.0),
                    lead_noise=lead.noises[k],
                )
            )
        return errors

    def _lasting(self, E: Parts, feedback: Feedback) -> float:
        """The part of an error that is left some steps later, unless the explicit part feeds it."""
        if feedback.amplification > _TOO_STIFF or self._stages.is_unread:
            return 1.0
        try:
            later = self._stages.response([X / (_FORESIGHT * self._h) for X in E], _FORESIGHT)
        except (NotConverged, NonFiniteError):
            return 1.0
        parts = [0.0]
        for before, after in zip(E, later, strict=True):
            if size := small.norm(after):
                # The solve shortens a wave too, but also turns it by the angle that undoes that.
                along = np.vdot(after / size, before).real
                parts.append(size / along if along > 0 else 1.0)
        return min(1.0, max(parts) * (1 + _FORESIGHT * feedback.stiffness))

    def _feedback(self, t: float, points: list[Any], F: Slopes) -> Feedback:
        if not self._is_explicit:
            return Feedback()
        members = [
            Undisturbed(x, x.coordinates(point), seen(x, G), x.widened(change) / self._h)
            for x, point, G, change in zip(self._frames, points, F, self._changes[-1], strict=True)
        ]
        g = partial(self._partition.explicit, t)
        feedback = measure_feedback(g, members, self._stages.response)
        self._yields_if(t, feedback.amplification)
        if self._is_controlled or len(members) == 1:
            return feedback
        partition, Z = self._partition, self._stages.members(points)
        is_stiff = (
            (isinstance(partition, LinearPartition) and partition.jacobians.miss_stiffness)
            or is_slaved(g, members, self._stages.response)
            or is_outrun(partition, self._t, Z, F)
        )
        self._yields_if(t, is_stiff)
        return feedback._replace(is_known_stiff=is_stiff)


def _weighted(frame: AnyFrame, weights: Any, parts: Parts) -> Small:
    return np.asarray(sum(w * frame.widened(X) for w, X in zip(weights, parts, strict=True)))
