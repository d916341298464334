"""Dividing the lines of one side into cells, each of which has the lines nearest to a landmark.

Distances are measured in coordinates in which the landmarks are orthonormal. A line that no
combination of landmarks resembles is then far from all, however faint its feature is. The order of
the lines plays no part.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from portabug._algebra.entrywise import cast_tile, namespace
from portabug._bases.round_trips import Routine
from portabug._foundations.errors import NonFiniteError
from portabug._foundations.types import Array, Indices, Small, Tall, double, epsilon, real_part
from portabug._sampling.formula import Box, times
from portabug._sampling.sample import Witnesses
from portabug.backend import Backend, _registry, small

# Single precision holds an index as its two digits in this base.
_BASE = 4096
# Of the epsilon. Along a direction that is this much fainter than the others, distances shrink.
_FAINT_POWER, _TINY = 0.4, 1e-300
# Witnesses resemble a cloud if their squared lengths are within this factor of its own.
_RESEMBLANCE = 3.0
# In grouping, the coordinate that matters most to an operand counts this many times a faint one.
_EMPHASIS = 16
# A coordinate that varies by less than this share of its size counts as varying so much.
_LEAST_SPREAD = 1e-3

# From the spreads of the coordinates to what a unit of each means to the operands.
Importance: TypeAlias = Callable[[Small], Small]


class Cells(NamedTuple):
    landmarks: Indices
    sizes: Small
    #: The member that is farthest from the landmark, and how far that is.
    farthest: Indices
    reach: Small
    #: The points of the landmarks, and then those of the farthest members.
    points: Small
    #: It has no radii unless they were asked for.
    box: Box


def _real(X: Array) -> Array:
    if _registry.owner(X).dtype(X).kind != "c":
        return X
    xp = namespace(X)
    return xp.concat([xp.real(X), xp.imag(X)], axis=1)


def _complex(X: Small, like: Small) -> Small:
    return X[:, : like.shape[1]] + 1j * X[:, like.shape[1] :] if like.dtype.kind == "c" else X


def _index_columns(rows: Array, start: int, like: Array) -> list[Array]:
    """Rows of a chunk that begins at `start`, as two columns of the dtype of `like`."""
    xp = namespace(like)
    low = rows + start % _BASE
    high, low = (
        xp.astype(low // _BASE, like.dtype) + start // _BASE,
        xp.astype(low % _BASE, like.dtype),
    )
    return [high[:, None], low[:, None]]


def _as_indices(columns: Small) -> Indices:
    indices: Indices = columns[..., 0].astype(np.intp) * _BASE + columns[..., 1].astype(np.intp)
    return indices


class _Landmarks(NamedTuple):
    #: Points are taken from their median, where the cells are finest and need the most digits.
    origin: Small
    points: Small
    #: The maps to the coordinates in which a point finds its landmark, and its distance is judged.
    grouping: Small
    metric: Small


def _nearest(landmarks: _Landmarks, X: Array) -> tuple[Array, Array]:
    """For each point, the number of its landmark and the square of its distance."""
    xp, backend, (origin, points, grouping, metric) = namespace(X), _registry.owner(X), landmarks
    centres, labels, squares = points @ grouping, [], []
    origin, own, towards, halves = (
        backend.small(A.astype(backend.dtype(X)))
        for A in (origin, points, grouping @ centres.T, np.sum(centres**2, axis=1) / 2)
    )
    height = max(1, backend.tile_entries // len(points))
    for start in range(0, X.shape[0], height):
        panel = X[start : min(start + height, X.shape[0]), :] - origin
        scores = panel @ towards
        scores -= halves
        labels.append(xp.argmax(scores, axis=1))
        Z = times(panel - xp.take(own.T, labels[-1], axis=1).T, metric)
        squares.append(np.einsum("ij,ij->i", Z, Z) if backend.is_host else xp.sum(Z * Z, axis=1))
    return xp.concat(labels), xp.concat(squares)


def _host_groups(labels: Small, squares: Small, count: int) -> tuple[Small, Small]:
    """The size of each group, and the member with the largest square."""
    largest, farthest = np.zeros(count, squares.dtype), np.zeros(count, np.intp)
    np.maximum.at(largest, labels, squares)
    (rows,) = np.nonzero(squares == largest[labels])
    farthest[labels[rows]] = rows
    return np.bincount(labels, minlength=count), farthest


def _host_extremes(X: Small, labels: Small, sizes: Small) -> list[Small]:
    in_order = X.T.take(np.argsort(labels.astype(np.int16), kind="stable"), axis=1)
    starts = (np.cumsum(sizes) - sizes)[sizes > 0]
    extremes = np.zeros((2, len(sizes), X.shape[1]), X.dtype)
    extremes[:, sizes > 0] = [f.reduceat(in_order, starts, 1).T for f in (np.minimum, np.maximum)]
    return list(extremes)


def _ranked(values: Array, labels: Array, places: Array) -> Array:
    """For each column, the rows at some places, once they are sorted by label and then by value."""
    xp = namespace(values)
    order = xp.argsort(values, axis=0)
    in_order = xp.reshape(xp.take(labels, xp.reshape(order, (-1,))), order.shape)
    picks = xp.take(xp.argsort(in_order, axis=0, stable=True), places, axis=0)
    return xp.take_along_axis(order, picks, axis=0)


def _summary(landmarks: _Landmarks, with_boxes: bool, start: int, X: Array) -> Array:
    """A row for each cell: its size, reach, farthest index and point, and perhaps its extremes."""
    xp, backend, X, count = namespace(X), _registry.owner(X), _real(X), len(landmarks.points)
    labels, squares = _nearest(landmarks, X)
    if backend.is_host:
        sizes, farthest = _host_groups(labels, squares, count)
        extremes = _host_extremes(X, labels, sizes) if with_boxes else []
    else:
        numbers = xp.arange(count, dtype=labels.dtype, device=backend.device)
        first, after = (
            xp.searchsorted(xp.sort(labels), numbers, side=s) for s in ("left", "right")
        )
        # Those of an empty cell may be any rows. `clip` would make the host wait for a GPU.
        sizes, ends = after - first, [x % X.shape[0] for x in (first, after - 1)]
        farthest = _ranked(squares[:, None], labels, ends[1])[:, 0]
        rows = _ranked(X, labels, xp.concat(ends)) if with_boxes else None
        both = None if rows is None else xp.take_along_axis(X, rows, axis=0)
        extremes = [] if both is None else [both[:count, :], both[count:, :]]
    # A NaN belongs to no cell, so it is reported with all of them.
    reach = xp.take(squares, farthest) + 0 * xp.sum(squares)
    numbers = [cast_tile(sizes[:, None], backend.dtype(X)), reach[:, None]]
    points = xp.take(X, farthest, axis=0)
    return xp.concat([*numbers, *_index_columns(farthest, start, X), points, *extremes], axis=1)


class Cloud:
    """The points of all lines of one side."""

    def __init__(
        self, backend: Backend, X: Tall, gram: Small, lines: Indices, known: Small
    ) -> None:
        self._backend, self._X, self._gram, self._lines = backend, X, gram, lines
        #: The points of `lines`, which came with the Gram matrix.
        self.known = known
        self._faint = epsilon(known.dtype) ** (2 * _FAINT_POWER)

    @property
    def scales(self) -> Small:
        """The size of each coordinate."""
        scales: Small = np.sqrt(abs(self._gram.diagonal()) / self._X.shape[0])
        return scales

    def is_resembled_by(self, witnesses: Witnesses, is_felt: Small | None = None) -> bool:
        """Whether they give the length of every combination of (felt) coordinates about right."""
        A, gram = witnesses.points * witnesses.weights[:, None], self._gram
        if is_felt is not None:
            A, gram = A[:, is_felt], gram[np.ix_(is_felt, is_felt)]
        seen = small.adjoint(A).dot(A)
        floor = small.identity(len(gram)) * (self._faint * gram.diagonal() + _TINY)
        for margin in _RESEMBLANCE * seen - gram, _RESEMBLANCE * gram - seen:
            margin += floor
            if (R := small.cholesky(margin)) is None or not cmath.isfinite(R[-1, -1]):
                return False
        return True

    def _landmarks(self, own: Small, is_felt: Small, importance: Importance | None) -> _Landmarks:
        scales, copies = np.maximum(self.scales, abs(own).max(axis=0)), 1 + (own.dtype.kind == "c")
        if not np.isfinite(scales).all():
            raise NonFiniteError
        # A coordinate that is not felt plays no part. Its roundoff would fill all cells.
        scales = np.tile(np.where(is_felt & (scales > 0), scales, np.inf), copies)
        A = _real(own) / scales
        R = small.cholesky(A.T.dot(A) + len(A) * self._faint * small.identity(len(scales)))
        assert R is not None
        grouping = metric = small.invert_triangle(R)
        if importance is not None:
            spreads = np.maximum(np.std(own, axis=0), _LEAST_SPREAD * self.scales)
            weights = np.tile(importance(spreads), copies) * scales
            weights = np.nan_to_num(weights * _EMPHASIS / math.sqrt(len(A)), posinf=0).clip(
                max=1 / self._faint
            )
            grouping = small.qr(np.concatenate([metric.T, np.diag(weights)]))[1].T
        origin = np.sort(_real(own), axis=0)[len(own) // 2]
        maps = grouping / scales[:, None], metric / scales[:, None]
        return _Landmarks(origin, _real(own) - origin, *maps)

    def cells(
        self, landmarks: Indices, is_felt: Small, importance: Importance | None
    ) -> Routine[Cells]:
        """With `importance`, they have boxes, which are short in the coordinates it favours."""
        backend, count, with_boxes = self._backend, len(landmarks), importance is not None
        own = self.known[:count]
        if not np.array_equal(landmarks, self._lines[:count]):
            (own,), _ = yield [backend.take_rows(self._X, landmarks)], []
        summarise = partial(_summary, self._landmarks(own, is_felt, importance), with_boxes)
        width = _real(own).shape[1]
        shape = count, 4 + width * (3 if with_boxes else 1)
        (table,), _ = yield [backend.by_chunks(summarise, self._X, shape, real_part(own.dtype))], []
        if not np.isfinite(table).all():
            raise NonFiniteError
        table = table.reshape(-1, *shape)
        is_filled = table[:, :, 0] > 0
        best = table[np.where(is_filled, table[:, :, 1], -1).argmax(axis=0), np.arange(count)]
        sizes = table[:, :, 0].sum(axis=0, dtype=float)
        farthest = np.where(sizes > 0, _as_indices(best[:, 2:4]), landmarks)
        points = np.where(sizes[:, None] > 0, _complex(best[:, 4 : 4 + width], own), own)
        box = _box(table[:, :, 4 + width :], is_filled, own) if with_boxes else Box(own, own[:0])
        reach = np.sqrt(best[:, 1]) * (sizes > 0)
        return Cells(landmarks, sizes, farthest, reach, np.concatenate([own, points]), box)


def cloud_of(backend: Backend, X: Tall, lines: Indices, is_orthonormal: bool) -> Routine[Cloud]:
    grams = [] if is_orthonormal else [backend.gram([X], [X])]
    (known, *grams), _ = yield [backend.take_rows(X, lines), *grams], []
    gram = grams[0].astype(double(known.dtype)) if grams else small.identity(X.shape[1])
    return Cloud(backend, X, gram, lines, known)


def _box(extremes: Small, is_filled: Small, own: Small) -> Box:
    """Of each cell and its landmark, from the extremes in each chunk."""
    low, high = np.split(np.where(is_filled[:, :, None], extremes, np.tile(_real(own), 2)), 2, 2)
    low, high = low.min(axis=0).astype(float), high.max(axis=0).astype(float)
    return Box(_complex(low / 2 + high / 2, own), abs(_complex(high / 2 - low / 2, own)))
