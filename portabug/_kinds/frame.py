"""What a method needs of a kind: coordinates in which one step is small algebra."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import singledispatch
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np

from portabug._foundations.types import Small
from portabug._state.curve import Curve
from portabug._state.outcome import Estimate, Member, Outcome
from portabug._state.truncation import Truncation
from portabug.backend import small

P = TypeVar("P")
G = TypeVar("G")
#: Orthonormal bases of a subspace for each side, or None for the whole frame.
Spaces: TypeAlias = tuple[Small, Small] | None


class Frame(Protocol[P, G]):
    """For a step of length h. A P is a state in the frame, and a G is a slope that it knows.

    A `Small` holds coordinates. They grow in number as the frame absorbs slopes.
    """

    h: float
    rank: int
    start: P

    @property
    def rule(self) -> Truncation: ...

    @property
    def origin(self) -> Small:
        """The present coordinates of the start."""

    def widened(self, S: Small) -> Small:
        """Coordinates from before the frame grew."""

    def point(self, S: Small, rank: int | None = None) -> P:
        """S, or its best approximation of that rank."""

    def coordinates(self, point: P) -> Small: ...

    def member(self, point: P) -> Member: ...

    def included(self, Y: Any) -> Small:
        """The coordinates of another state, which the frame grows to hold."""

    def slope(self, F: Any, point: P) -> G:
        """Make F ready for projection, and leave the frame as it is."""

    def absorb(self, F: Any, point: P) -> G:
        """The same, in a frame that grows by the directions in which F moves the point."""

    def beyond(self, F: Any, slope: G) -> float:
        """An estimate of the part of h·F outside the frame, less what earlier slopes had there."""

    def projected(self, slope: G) -> Small: ...

    def increment(self, weights: Iterable[float], slopes: Iterable[G]) -> Small:
        """h Σ weight · F, projected."""

    def spaces(self, slopes: Sequence[G]) -> Spaces:
        """The part of the frame that the start and these slopes span."""

    def truncate(self, S: Small, spaces: Spaces = None, share: float = 1.0) -> P:
        """The best approximation of S in the spaces that loses a share of the rule's tolerance."""

    def result(self, S: Small, spaces: Spaces = None) -> P:
        """`truncate`, for the end of the step."""

    def local_error(self, E: Small, result: P, outside: float = 0.0) -> Estimate: ...

    def outcome(self, point: P, first: G | None = None, error: Estimate | None = None) -> Outcome:
        """The end of the step. An explicit method passes its `first` slope to have it judged."""

    def curve(self, values: Sequence[Small], rule: Any) -> Curve:
        """Through these coordinates, with a rule for its outputs. It outlives the frame."""


AnyFrame: TypeAlias = Frame[Any, Any]


@singledispatch
def frame_for(Y: Member, h: float, rule: Any, extensions: int, first: Any = None) -> AnyFrame:
    """It will grow about `extensions` times, and `first` is the first slope if that is known."""
    raise NotImplementedError(f"no frame is registered for {type(Y).__name__}")


def has_overshot(start: Small, F: Small, h: float, reached: float) -> bool:
    """Whether the norm grew to `reached`, in a step too long to follow an F that does not raise it.

    F may have more rows and columns than `start`.
    """
    norm = small.norm(start)
    if not 0 < norm < reached:
        return False
    speed = small.norm(F)
    if abs(h) * speed <= norm:
        return False
    alignment = np.vdot(start / norm, F[tuple(map(slice, start.shape))] / speed).real
    return bool(math.copysign(1, h) * alignment < 0.1)
