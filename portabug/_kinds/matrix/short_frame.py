"""The frame of a small matrix, which takes few calls: F is one pair of factors, used directly."""

from __future__ import annotations

import math

import numpy as np

from portabug._algebra.lazy_sum import LazySum
from portabug._array.matrices import term_of
from portabug._bases.short import ShortBasis
from portabug._foundations.errors import NonFiniteError
from portabug._foundations.types import Small
from portabug._kinds.matrix.coordinates import FrameSlope, Point
from portabug._kinds.matrix.frame import MatrixFrame
from portabug._kinds.matrix.probe import DIRECTIONS
from portabug.backend import small


class _JoinedSlope(FrameSlope):
    """F as A Bᵀ, plus the unfactored terms of `rest`."""

    def __init__(self, F: LazySum, point: Point) -> None:
        super().__init__(point, [], F)
        (n, m), pairs = F.shape, dict[int, tuple[Small, Small]]()
        for A, M, B in F.factored:  # Terms with one right factor, such as L Y and Y, become one.
            rows, known = M.T.dot(A.T), pairs.get(id(B))
            pairs[id(B)] = rows if known is None else rows + known[0], B.T
        # Joined as rows, so that they come out in column-major order.
        lefts, rights = zip(*pairs.values() or [(np.zeros((0, n)), np.zeros((0, m)))], strict=True)
        self.A, self.B = np.concatenate(lefts).T, np.concatenate(rights).T
        self._image = np.zeros((n, 0))

    def unfactored_image(self, basis: ShortBasis) -> Small:
        """The unfactored terms times the right basis, each column of which they meet only once."""
        if (known := self._image.shape[1]) < basis.width:
            new, _ = self.rest.unfactored_products(basis.adjoint[known:].T, None)
            self._image = np.concatenate([self._image, new], axis=1) if known else new
        return self._image


class ShortFrame(MatrixFrame):
    left: ShortBasis
    right: ShortBasis

    def slope(self, F: LazySum, point: Point) -> FrameSlope:
        return _JoinedSlope(F, point)

    def absorb(self, F: LazySum, point: Point) -> FrameSlope:
        slope, term = _JoinedSlope(F, point), term_of(self.member(point))
        U, W = np.asarray(term.left), np.asarray(term.right)
        # Conserved moments need F·W on the left, but add nothing on the right.
        U = (U[:, : self._rank(point)] if self.rule.conserved else U).conj()
        columns = small.tall_product(slope.A, slope.B.T.dot(W.conj()))
        rows = small.tall_product(slope.B, slope.A.T.dot(U))
        if F.unfactored:
            image = slope.unfactored_image(self.right)
            columns = columns + image[:, : len(point.right)].dot(point.right.conj())
            rows = rows + F.unfactored_products(None, U)[1]
        if (emphasis := self._emphasis(point.right)) is not None:
            columns = columns * emphasis
        self.left.widen(columns, self._negligible)
        self.right.widen(rows, self._negligible)
        if self.rule.is_probing:
            self._capture(F, slope)
        return slope

    def _distance(self, F: LazySum, slope: FrameSlope) -> float:
        if F.unfactored or not isinstance(slope, _JoinedSlope):
            return super()._distance(F, slope)
        Z = np.asarray(self.rule.probe.right_directions)
        seen = self.projected(slope).dot(self.right.columns.T.dot(Z))
        distance = small.norm(slope.A.dot(slope.B.T.dot(Z)) - self.left.columns.dot(seen))
        if not math.isfinite(distance):
            raise NonFiniteError
        return distance / math.sqrt(DIRECTIONS)

    def _projection(self, slope: FrameSlope) -> Small:
        if not isinstance(slope, _JoinedSlope):
            return super()._projection(slope)
        Qh, Ph = self.left.adjoint, self.right.adjoint
        projection: Small = Qh.dot(slope.A).dot(Ph.dot(slope.B).T)
        if slope.rest.unfactored:
            projection = projection + Qh.dot(slope.unfactored_image(self.right))
        return projection
