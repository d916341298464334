"""An orthonormal basis that grows, from matrix products alone."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from portabug._bases.round_trips import Routine
from portabug._foundations.errors import NonFiniteError
from portabug._foundations.types import (
    Array,
    DType,
    Small,
    Tall,
    double,
    epsilon,
    in_precision,
    is_single,
)
from portabug.backend import Backend, small

# Each is a multiple of the machine epsilon.
NOISE = 32  # A direction this small, relative to its block, is roundoff and is dropped.
_GRAM_ERROR = 16  # The error of a Gram matrix, relative to its diagonal.
_RESOLUTION = 1000  # The smallest relative pivot of a Gram matrix that is trusted.
# The Gram matrix of a block may be this far from the identity; `correction` does the rest.
_ALMOST_ORTHONORMAL = 0.25
_MOST_PASSES = 24


class BasisCoordinates:
    """A tall array X and its coordinates QᴴX, which grow with the basis Q.

    `outside` is X, or None if X lies in the basis. Later coordinates are then zero, and omitted.
    """

    __slots__ = ("coordinates", "outside")

    def __init__(self, coordinates: Small, outside: Array = None) -> None:
        self.coordinates, self.outside = coordinates, outside


Summands: TypeAlias = Sequence[tuple[BasisCoordinates, Small]]
# The tall array [talls] @ weights, not yet formed.
Combination: TypeAlias = tuple[list[Tall], Small]


class _Residual(NamedTuple):
    """The part of a sum outside the basis is `scale` · [talls] @ coefficients."""

    talls: list[Tall]
    coefficients: Small
    #: The largest coordinate of the part inside, in units of `scale`.
    inside: float
    scale: float


class _Separation(NamedTuple):
    transform: Small
    #: The size of each new direction, or None if some still need another pass.
    lengths: Small | None


def _separated(G: Small, floor: float, room: int, eps: float) -> _Separation:
    """From the Gram matrix of W, a transform after which the columns of W are more orthogonal.

    Squaring hides directions below √ε. Columns that may hold some are only freed of the larger
    directions, and keep their true size so that the next pass can tell them from roundoff.
    """
    R, order, count = small.pivoted_cholesky(G, floor)
    lengths, squares = R.diagonal().real[: min(count, room)], G.diagonal().real[order]
    if squares[0] <= floor:
        return _Separation(np.zeros((len(G), 0)), None)
    # Lists, because NumPy's calls would cost more than these few numbers.
    p, resolution = 0, _RESOLUTION * eps
    for length, square in zip(lengths.tolist(), squares.tolist(), strict=False):
        if length * length <= resolution * square:
            break
        p += 1
    inverse = small.invert_triangle(R[:p, :p])

    pending = order[:0]
    if p < min(len(G), room):
        along = inverse @ R[:p, p:]
        # What is left of a column is a difference, as uncertain as its summands are large.
        summands = np.sqrt(squares[p:]) + np.sqrt(squares[:p]) @ np.abs(along)
        remains = squares[p:] - (np.abs(R[:p, p:]) ** 2).sum(axis=0)
        pending = p + np.flatnonzero(remains + _GRAM_ERROR * eps * summands**2 > floor)
    transform = np.zeros((len(G), p + len(pending)), G.dtype)
    if not len(pending):
        transform[order[:p]] = inverse
        return _Separation(transform, lengths[:p])
    transform[order[:p], :p] = inverse * lengths[:p]
    transform[order[:p], p:] = -along[:, pending - p]
    transform[order[pending], np.arange(p, transform.shape[1])] = 1
    return _Separation(transform, None)


class Basis:
    """The orthonormal columns Q = [blocks] @ correction, which is small and upper triangular.

    The tall blocks are only nearly orthonormal. Keeping the correction, instead of applying it,
    saves a pass over all of them for each extension.
    """

    def __init__(self, backend: Backend, rows: int, dtype: DType, capacity: int = 0) -> None:
        self.backend, self.rows, self.dtype = backend, rows, dtype
        self._stack = backend.stack(capacity)
        self.correction: Small = np.zeros((0, 0))
        self._eps = epsilon(dtype)
        # By id. Each entry holds its array, so that the id is not given to another.
        self._known: dict[int, tuple[Tall, BasisCoordinates]] = {}
        self._tracked: list[BasisCoordinates] = []

    @property
    def blocks(self) -> list[Tall]:
        return self._stack.blocks

    @property
    def width(self) -> int:
        return len(self.correction)

    def adopt(self, X: Tall, exact: int = 0) -> Routine[Small]:
        """Start from columns that are orthonormal but for roundoff, and give their coordinates.

        Measuring that roundoff keeps it from adding up over the steps. The first `exact`
        columns are taken as they are, and `expand` reproduces them to the last bit.
        """
        # `locate` may share this trip, and needs the block.
        self._stack.add(X)
        self.declare(X, self.correction)
        (G,), _ = yield [self.backend.gram([X], [X])], []
        return self._adopted(X, G.astype(double(G.dtype)), exact)

    def _adopted(self, X: Tall, G: Small, exact: int) -> Small:
        """Take the `correction` from the Gram matrix G of X, which is overwritten."""
        G[:exact, :exact] = small.identity(exact)
        R = small.cholesky(G) if np.isfinite(G).all() else None
        if R is None:
            raise NonFiniteError
        self.correction = small.invert_triangle(R)
        self.declare(X, R)
        return R

    def declare(self, X: Tall, coordinates: Small) -> None:
        """Record that X lies in the basis, so that it is never projected."""
        self._known[id(X)] = X, BasisCoordinates(coordinates)

    def known(self, X: Tall) -> Small | None:
        """The coordinates of X, if it has been declared or located."""
        entry = self._known.get(id(X))
        return None if entry is None else entry[1].coordinates

    def forget(self, X: Tall) -> None:
        """Let go of X, and stop updating its coordinates."""
        _, located = self._known.pop(id(X), (None, None))
        if located in self._tracked:
            self._tracked.remove(located)
            self._stack.release(located.outside)

    def expand(self, coordinates: Small) -> Tall:
        """Q @ coordinates. Coordinates from when the basis was smaller are fine."""
        weights = self.correction[:, : len(coordinates)].dot(coordinates)
        return self.backend.combine(self.blocks, weights)

    def locate(self, arrays: Sequence[Tall]) -> Routine[list[BasisCoordinates]]:
        backend = self.backend
        new = list({id(X): X for X in arrays if id(X) not in self._known}.values())
        if new:
            blocks = self.blocks
            cast = [backend.cast(X, in_precision(backend.dtype(X), self.dtype)) for X in new]
            cast = cast if backend.is_host else [backend.as_tall(X, *blocks[:1]) for X in cast]
            products, cast = yield [self._stack.overlaps(cast)] if blocks else [], cast
            joined = products[0] if blocks else np.zeros((0, sum(X.shape[1] for X in new)))
            parts = small.split_columns(small.adjoint(self.correction).dot(joined), cast)
            for X, coordinates, outside in zip(new, parts, cast, strict=True):
                self._tracked.append(BasisCoordinates(coordinates, outside))
                self._known[id(X)] = X, self._tracked[-1]
        return [self._known[id(X)][1] for X in arrays]

    def _formed(self, talls: Sequence[Tall], weights: Small | None) -> Routine[tuple[Tall, Small]]:
        """[talls] @ weights, or the only one of `talls`, and its Gram matrix."""
        if weights is None:
            W, G = talls[0], self.backend.gram(talls, talls)
        else:
            W, G = self._stack.combine_with_gram(talls, weights)
        (G,), (W,) = yield [G], [W]
        return W, G.astype(double(G.dtype), copy=False)

    def measure(
        self, talls: Sequence[Tall], weights: Small | None = None
    ) -> Routine[tuple[Tall, Small, float]]:
        """`_formed`, divided by a scale that keeps the Gram matrix in range, and that scale."""
        backend, scale = self.backend, 1.0
        W, G = yield from self._formed(talls, weights)
        limit = 1e20 if is_single(self.dtype) else 1e200
        if not 1 / limit < sum(G.diagonal().real.tolist()) < limit:
            (peak,), _ = yield [backend.peak(W)], []
            if not math.isfinite(peak):
                raise NonFiniteError
            if peak >= np.finfo(self.dtype).tiny:
                scale = float(peak)
                W, G = yield from self._formed([W], np.eye(W.shape[1]) / scale)
        return W, G, scale

    def _residual(self, summands: Summands) -> _Residual | None:
        """None if there is nothing to add."""
        outside = [(X, weights) for X, weights in summands if X.outside is not None]
        if not outside or self.width == self.rows:
            return None
        weights = [w for _, w in outside]
        inside = outside[0][0].coordinates.dot(weights[0])
        for X, w in outside[1:]:
            inside = inside + X.coordinates.dot(w)
        coefficients = np.concatenate([self.correction.dot(-inside), *weights])
        scale = small.norm(coefficients)
        if not math.isfinite(scale):
            raise NonFiniteError
        if scale < 1e-300:
            return None
        talls = [*self.blocks, *(X.outside for X, _ in outside)]
        return _Residual(talls, coefficients / scale, small.largest(inside) / scale, scale)

    def extend(self, summands: Summands, negligible: float = 0.0) -> Routine[None]:
        """Add the range of Σ X @ weights, but for directions of roundoff or `negligible` size."""
        if (residual := self._residual(summands)) is None:
            return
        talls, coefficients, inside, scale = residual
        room = self.rows - self.width
        W, G, rescale = yield from self.measure(talls, coefficients)
        size = max(inside / rescale, math.sqrt(max(G.diagonal().real.tolist())))
        floor = min(max(NOISE * self._eps * size, negligible / scale / rescale), 1e150) ** 2

        for _ in range(_MOST_PASSES):
            transform, lengths = _separated(G, floor, room, self._eps)
            if not transform.size:
                return
            if lengths is None:
                W, G = yield from self._formed([W], transform)
            elif skewed := (yield from self._append(W, transform, lengths)):
                W, G = yield from self._formed(*skewed)
            else:
                return
        raise np.linalg.LinAlgError("the orthonormalisation did not converge")

    def _is_nearly_orthonormal(self, overlap: Small, remainder: Small) -> bool:
        """Of a block, from its coordinates and the Gram matrix of its part outside the basis."""
        return small.norm(remainder - small.identity(len(remainder))) < _ALMOST_ORTHONORMAL

    def _append(self, W: Tall, transform: Small, lengths: Small) -> Routine[Combination | None]:
        """Take W @ transform as the next block. If it is too skewed, give it back, projected."""
        k, p = self.width, len(lengths)
        tracked = [X.outside for X in self._tracked]
        W, products = self._stack.propose_with_gram(W, transform, tracked)
        (products,), (W,) = yield [products], [W]
        overlap = small.adjoint(self.correction).dot(products[:k])
        remainder = products[k : k + p] - small.adjoint(overlap).dot(overlap)
        R = None
        if self._is_nearly_orthonormal(overlap, remainder):
            R = small.cholesky(remainder)
        if R is None:
            coefficients = np.concatenate([-self.correction @ overlap, small.identity(p)]) * lengths
            return [*self.blocks, W], coefficients

        inverse = small.invert_triangle(R)
        T = small.block_diagonal(self.correction, inverse)
        T[:k, k:] = self.correction.dot(overlap.dot(-inverse))
        self.correction = T
        self._stack.accept(W)
        if self._tracked:
            old = np.concatenate([X.coordinates for X in self._tracked], axis=1)
            new = (products[k + p :] - small.adjoint(old).dot(overlap)).dot(inverse)
            grown, start = np.concatenate([old, small.adjoint(new)]), 0
            for X in self._tracked:
                stop = start + X.coordinates.shape[1]
                X.coordinates, start = grown[:, start:stop], stop
        return None

    def include(self, X: Tall, negligible: float = 0.0) -> Routine[Small]:
        """Add the range of X, and give its coordinates."""
        (located,) = yield from self.locate([X])
        yield from self.extend([(located, small.identity(X.shape[1]))], negligible)
        self.forget(X)
        return located.coordinates
