"""The arrays and numbers of a system, which take the stages of its matrices and lose nothing."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from portabug._foundations.errors import NonFiniteError
from portabug._foundations.types import Small
from portabug._kinds.matrix.probe import Probe
from portabug._state.members import Plain
from portabug._state.outcome import Outcome, has_overshot
from portabug._state.truncation import Truncation
from portabug.backend import small


class PlainError(NamedTuple):
    """A `LocalError` for an array, which has no weak directions to distort."""

    matrix: Small
    outside: float = 0.0

    def distortion(self, floor: float) -> float:
        return 0.0

    def samples(self, probe: Probe | None) -> Small:
        return self.matrix


class PlainFrame:
    """A `Frame` with no bases. The coordinates of a state or a slope are its entries."""

    rank = 0

    def __init__(self, Y: Plain, h: float, rule: Truncation) -> None:
        self.h, self.rule, self.start, self.origin = h, rule, Y, Y.entries

    def matrix(self, point: Plain) -> Plain:
        return point

    def widened(self, S: Small) -> Small:
        return S

    def coordinates(self, point: Plain) -> Small:
        return point.entries

    included = coordinates

    def point(self, S: Small, rank: int | None = None) -> Plain:
        if not math.isfinite(small.norm(S)):
            raise NonFiniteError
        return Plain(S).like(self.start)

    def slope(self, F: Plain, point: Plain) -> Small:
        if not math.isfinite(F.norm()):
            raise NonFiniteError
        return F.entries

    absorb = slope

    def beyond(self, F: Plain, slope: Small) -> float:
        return 0.0

    def projected(self, slope: Small) -> Small:
        return slope

    def increment(self, weights: Iterable[float], slopes: Iterable[Small]) -> Small:
        pairs = zip(weights, slopes, strict=False)
        terms = (float(self.h * weight) * slope for weight, slope in pairs if weight)
        return sum(terms, np.zeros_like(self.origin))

    def spaces(self, slopes: Sequence[Small]) -> None:
        return None

    def truncate(self, S: Small, spaces: None = None, share: float = 1.0) -> Plain:
        return self.point(S)

    result = truncate

    def local_error(self, E: Small, result: Plain, outside: float = 0.0) -> PlainError:
        return PlainError(E, outside)

    def outcome(
        self, point: Plain, first: Small | None = None, error: PlainError | None = None
    ) -> Outcome:
        overshot = first is not None and has_overshot(self.origin, first, self.h, point.norm())
        return Outcome(point, 0.0, error=error, overshot=overshot)
