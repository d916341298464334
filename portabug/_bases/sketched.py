"""A basis that grows in fewer trips, for backends on which a trip is dear."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import scipy.linalg

from portabug._bases.basis import NOISE, Basis, BasisCoordinates, Combination, Summands
from portabug._bases.round_trips import Routine, alongside
from portabug._foundations.types import Array, Small, Tall
from portabug.backend import small

T = TypeVar("T")

# The sketch has so many rows for each column that is added at once, and some to spare.
_ROWS_PER_COLUMN = 6
_SPARE_ROWS = 32
# It may misjudge a squared length by this factor.
_DISTORTION = 4.0
# Beyond these sizes, a transform could overflow in single precision.
_SIZES = 1e-15, 1e15


class SketchedBasis(Basis):
    """It gets a sketch of every tall array on a trip that it makes anyway.

    The sketch of a residual then follows from small algebra. It shows how to make that residual
    nearly orthonormal, which would take a trip to measure. The next trip checks the outcome, and
    if the sketch has misled, the plain method takes over.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._height = 0
        # By id. Each entry holds its array, so that the id is not given to another.
        self._sketches: dict[int, tuple[Tall, Small]] = {}

    def _sketching(self, routine: Routine[T], *others: Tall) -> Routine[T]:
        """A routine of at most one trip, with sketches of `others` and of what it finishes."""
        try:
            smalls, talls = next(routine)
        except StopIteration as finished:
            return finished.value  # type: ignore[no-any-return]
        wanted = [self.backend.sketch(X, self._height) for X in (*others, *talls) if self._height]
        values, talls = yield [*smalls, *wanted], talls
        for X, sketch in zip((*others, *talls), values[len(smalls) :], strict=False):
            self._sketches[id(X)] = X, sketch
        try:
            routine.send((values[: len(smalls)], talls))
        except StopIteration as finished:
            return finished.value  # type: ignore[no-any-return]
        raise AssertionError("the routine wants another trip")

    def adopt(self, X: Tall, exact: int = 0) -> Routine[Small]:
        self._height = _ROWS_PER_COLUMN * X.shape[1] + _SPARE_ROWS
        return self._sketching(super().adopt(X, exact), X)

    def locate(self, arrays: Sequence[Tall]) -> Routine[list[BasisCoordinates]]:
        return self._sketching(super().locate(arrays))

    def _append(self, W: Tall, transform: Small, lengths: Small) -> Routine[Combination | None]:
        return self._sketching(super()._append(W, transform, lengths))

    def forget(self, X: Tall) -> None:
        super().forget(X)
        used = {*map(id, self.blocks), *(id(known.outside) for known in self._tracked)}
        self._sketches = {key: entry for key, entry in self._sketches.items() if key in used}

    def _is_nearly_orthonormal(self, overlap: Small, remainder: Small) -> bool:
        if not small.norm(overlap) + small.norm(remainder) < np.inf:
            return False
        least, most = np.linalg.eigvalsh(remainder)[[0, -1]]
        return bool(least > 1 / _DISTORTION and most < _DISTORTION and small.norm(overlap) < 0.5)

    def extend(self, summands: Summands, negligible: float = 0.0) -> Routine[None]:
        if not (yield from self._extend_by_sketch(summands, negligible)):
            yield from super().extend(summands, negligible)

    def _extend_by_sketch(self, summands: Summands, negligible: float) -> Routine[bool]:
        """Whether that was enough."""
        if (residual := self._residual(summands)) is None:
            return True
        talls, coefficients, inside, scale = residual
        width, backend = coefficients.shape[1], self.backend
        is_covered = all(id(X) in self._sketches for X in talls)
        if not is_covered or self._height < _ROWS_PER_COLUMN * width:
            return False
        sketch = np.hstack([self._sketches[id(X)][1] for X in talls]) @ coefficients
        if not _SIZES[0] < small.largest(sketch) + inside < _SIZES[1]:
            return False
        R, order = scipy.linalg.qr(sketch, mode="r", pivoting=True)
        lengths = np.abs(R.diagonal())
        floor = min(max(NOISE * self._eps * max(inside, lengths[0]), negligible / scale), _SIZES[1])
        p = min(int(np.count_nonzero(lengths > floor)), self.rows - self.width)

        # Its first p columns give the new block, and the others what the sketch calls negligible.
        transform = np.zeros((width, width), R.dtype)
        transform[order[p:], np.arange(p, width)] = 1 / floor
        if p:
            transform[order[:p], :p] = inverse = small.invert_triangle(R[:p, :p])
            transform[order[:p], p:] = -inverse @ R[:p, p:] / floor
        checks: list[Array] = []
        if p < width:
            dropped = backend.combine(talls, coefficients @ transform[:, p:])
            checks.append(backend.gram([dropped], [dropped]))
        if p:
            W = backend.combine(talls, coefficients)
            appending = self._append(W, transform[:, :p], lengths[:p])
            skewed, grams = yield from alongside(appending, checks)
        else:
            skewed, (grams, _) = None, (yield checks, [])
        return skewed is None and all(G.diagonal().real.max() <= _DISTORTION for G in grams)
