"""Measuring how stiff g is, the part of F that a stiff method takes explicitly.

If g undoes what the stiff part does, a step hardly moves the state, whatever its length.
Steps of different lengths then agree, so no comparison of them can show the error.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from portabug._foundations.errors import OUTSIDE_DOMAIN, NonFiniteError, NotConverged
from portabug._foundations.types import Small, epsilon
from portabug._kinds.frame import AnyFrame
from portabug._kinds.matrix.frame import MatrixFrame
from portabug._state.kind import Members, Slopes
from portabug._state.outcome import Feedback
from portabug._stiff import matrix_free
from portabug._stiff.partition import Partition
from portabug.backend import small

# The size of a disturbance beside the state. It is well above the error of a sampled g.
_DISTURBANCE = 1e-3
_DISTURBANCE_RANK = 4
# Below this stiffness, a second look could not find a feedback that matters.
_MILD = 0.05
# A slope has died away if it falls by this factor. That matters if it moves this share of a member.
_DIED, _OUTRUN_SHARE = 4.0, 0.1
_HELD = 0.5  # The part of a member that is due to g, if g holds it.

# The coordinates of each member in its frame.
Parts: TypeAlias = list[Small]


class Undisturbed(NamedTuple):
    """A member at a point of its frame, where g is `G` and the stiff part is `rate`."""

    frame: AnyFrame
    S: Small
    G: Small
    rate: Small


def seen(frame: AnyFrame, F: Any) -> Small:
    """The projection of a slope on a frame, which stays as it is."""
    if isinstance(frame, MatrixFrame):
        return frame.widened(matrix_free.projected(frame, F))
    return frame.projected(frame.slope(F, frame.start))


def _norm(parts: Parts) -> float:
    return math.hypot(*map(small.norm, parts))


def _unit(S: Small) -> Small:
    return S / (small.norm(S) or 1.0)


def _jointly_unit(parts: Parts) -> Parts:
    return [S / (_norm(parts) or 1.0) for S in parts]


def _dominant(frame: AnyFrame, S: Small) -> Small:
    dominant: Small = frame.coordinates(frame.point(S, _DISTURBANCE_RANK))
    return dominant


def _rank(frame: AnyFrame, S: Small) -> int:
    sigma = small.svd(S)[1] if S.ndim == 2 else np.zeros(1)
    return int(np.count_nonzero(sigma > _DISTURBANCE**4 * sigma[0]))


class Secant(NamedTuple):
    """From the start of a step to a stage, with each member in units of its size."""

    #: The distance, and what a step makes of the change of g on the way, over that.
    motion: float
    amplification: float
    #: The same for the member in which it is largest, beside that member's own motion.
    in_one_member: float
    #: As far as the stiff part damps that change too, as it does in a member that others hold.
    lag: float


def secant(
    frames: Sequence[AnyFrame],
    S: Parts,
    changes: Slopes,
    sizes: list[float],
    response: Callable[[Parts], Parts],
) -> Secant:
    """For the changes of g, of about these sizes. An effect within the tolerance hardly counts."""
    h, starts = abs(frames[0].h), [frame.origin for frame in frames]
    units = [
        max(small.norm(Y), small.norm(Z)) or h * size or 1.0
        for Y, Z, size in zip(starts, S, sizes, strict=True)
    ]

    def relative(lengths: Iterable[float]) -> Small:
        return np.asarray(np.divide(list(lengths), units))

    motions = relative(small.norm(Z - Y) for Y, Z in zip(starts, S, strict=True))
    tolerance = min(x.rule.tolerance(unit) / unit for x, unit in zip(frames, units, strict=True))
    slack = tolerance + max(epsilon(x.member(x.start).dtype) for x in frames) ** 0.75
    motion, effects, damped = small.norm(motions), h * relative(sizes), 0 * motions
    if (effects / (motions + slack)).max() > min(motion, _MILD):
        slopes = list(map(seen, frames, changes))
        effects, undamped = (relative(map(small.norm, x)) for x in (response(slopes), slopes))
        damped = 1 - effects / np.maximum(h * undamped, effects + 5e-324)
    own = effects / (motions + slack)
    lag = np.minimum(own, damped).max()
    return Secant(motion, small.norm(effects) / (motion + slack), own.max(), lag)


def measure_feedback(
    g: Callable[[Members], Slopes],
    members: Sequence[Undisturbed],
    response: Callable[[Parts], Parts],
) -> Feedback:
    """Two rounds of power iteration on the map from a disturbance to what a step makes of it.

    `response` is what the step makes of a constant slope. Each member is measured in units of its
    own size.
    """
    frames, h = [member.frame for member in members], members[0].frame.h
    sizes = [
        max(small.norm(frame.origin), small.norm(S)) or abs(h) * small.norm(G)
        for frame, S, G, _ in members
    ]
    if not any(sizes):
        return Feedback()
    relative = [size / max(sizes) for size in sizes]

    def in_units(parts: Parts) -> Parts:
        return [S / unit if unit else 0 * S for S, unit in zip(parts, relative, strict=True)]

    def reaction(disturbance: Parts) -> Parts:
        points = [
            frame.point(S + _DISTURBANCE * size * D, _rank(frame, S) + _DISTURBANCE_RANK)
            for (frame, S, *_), size, D in zip(members, sizes, disturbance, strict=True)
        ]
        after = g(tuple(frame.member(point) for frame, point in zip(frames, points, strict=True)))
        return [
            (seen(frame, F) - G) / (_DISTURBANCE * max(sizes))
            for (frame, _, G, _), F in zip(members, after, strict=True)
        ]

    try:
        # A stiff mode shows in the state or, if it is still empty, in the slope.
        first = [_unit(S) + _unit(_dominant(frame, rate + G)) / 2 for frame, S, G, rate in members]
        change = reaction(_jointly_unit(first))
        if (stiffness := abs(h) * _norm(in_units(change))) < _MILD:
            return Feedback(stiffness)
        disturbance = _jointly_unit(list(map(_dominant, frames, in_units(response(change)))))
        change = reaction(disturbance)
        result = in_units(response(change))
        if not math.isfinite(_norm(result)):
            raise NonFiniteError
    except (*OUTSIDE_DOMAIN, NotConverged):
        return Feedback()
    gain = float(sum(map(np.vdot, disturbance, result)).real)
    return Feedback(abs(h) * _norm(in_units(change)), gain, _norm(result))


def is_slaved(
    g: Callable[[Members], Slopes],
    members: Sequence[Undisturbed],
    response: Callable[[Parts], Parts],
) -> bool:
    """Whether g and a stiff implicit term together hold a member, which then lags a step behind."""
    points = [x.point((1 - _DISTURBANCE) * S, _rank(x, S)) for x, S, *_ in members]
    try:
        F = g(tuple(x.frame.member(point) for x, point in zip(members, points, strict=True)))
        changes = [
            (G - seen(x, X)) / _DISTURBANCE for (x, _, G, _), X in zip(members, F, strict=True)
        ]
        effects = map(small.norm, response(changes))
    except (*OUTSIDE_DOMAIN, NotConverged):
        return False
    return any(
        0 < _HELD * small.norm(S) < effect < abs(frame.h) * small.norm(change) / _DIED
        for (frame, S, *_), change, effect in zip(members, changes, effects, strict=True)
    )


def is_outrun(partition: Partition, t: float, Z: Members, last: Slopes) -> bool:
    """Whether a step from t to Z has gone on with an explicit slope that soon died away.

    That slope is `last` at Z, and some member has decayed within the step.
    """
    Y, h = partition.Y, partition.h
    first = partition.explicit(t, Y)
    speeds = [abs(h) * G.norm() for G in first]
    if not any(
        speed > _OUTRUN_SHARE * max(before.norm(), after.norm())
        and speed > _DIED * abs(h) * G.norm()
        for speed, before, after, G in zip(speeds, Y, Z, last, strict=True)
    ):
        return False
    return any(
        abs(h) * F.norm() > _DIED * kind.distance(before, after)
        for kind, F, before, after in zip(
            partition.kinds, partition.function(t, Y), Y, Z, strict=True
        )
    )
