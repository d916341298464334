"""Low-rank approximation from a few rows and columns."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from portabug._algebra import sampling
from portabug._algebra.basis import Basis
from portabug._algebra.compress import rank_for, tail_norms, truncated_term
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.round_trips import together
from portabug._algebra.rows import ALL
from portabug._algebra.terms import FactoredTerm
from portabug._foundations.errors import NonFiniteError
from portabug._foundations.random import Stream
from portabug._foundations.types import Array, Indices, Small, epsilon
from portabug.backend import small

_MOST_ROUNDS = 12
# If a side is no longer than this, the samples would cover most of the matrix anyway.
_SAMPLED_SIDE = 64
# Up to this many entries, a matrix that has misled the samples is read whole.
_MOST_READ_ENTRIES = 2**28
# Reading this many lines for each direction costs less than finding the directions did.
_READ_PER_DIRECTION = 32
# An error of this many tolerances is no bad luck of the estimate, but a feature of its own.
_MISLED = 10
# The block that is checked entry by entry has so many rows for each direction, up to a limit.
_CHECKED_PER_DIRECTION, _MOST_CHECKED = 16, 1024
# Shares of the tolerance: for directions left out of the bases, for the check, and for truncation.
_BASIS_SHARE, _CHECK_SHARE, _TRUNCATION_SHARE = 0.03, 0.5, 0.5


class Approximation(NamedTuple):
    term: FactoredTerm
    #: The relative error, as far as it is known.
    error: float
    #: Whether a feature turned up after the samples had confirmed the tolerance.
    may_miss_features: bool = False


def _independent_columns(block: Small, floor: float) -> Indices:
    R, order = scipy.linalg.qr(block, mode="r", pivoting=True, check_finite=False)
    chosen: Indices = order[: np.count_nonzero(np.abs(R.diagonal()) > floor)]
    return chosen


class _Interpolation:
    """matrix ≈ Q Bᵀ. Sampled columns give Q; B is fitted to sampled rows by least squares."""

    def __init__(self, matrix: LazySum, operands: list[FactoredTerm], seed: int) -> None:
        self.matrix, self.backend = matrix, matrix.backend
        self.rng = np.random.default_rng((seed, Stream.CROSS))
        self.left = Basis(self.backend, matrix.shape[0], matrix.dtype)
        self.right = Basis(self.backend, matrix.shape[1], matrix.dtype)
        self.core: Small = np.zeros((0, 0))
        # These are in every sample.
        self._rows = sampling.landmarks(self.backend, operands, self.rng)
        self._columns = sampling.landmarks(self.backend, [t.T for t in operands], self.rng)

        self.peaks = sampling.peaks(matrix, operands, self._rows, self._columns, self.rng)

    def _norm(self, X: Array) -> float:
        ((_, G, scale),) = together(self.backend, self.left.measure([X]))
        return float(scale * math.sqrt(G.trace().real))

    def _pivots(self, basis: Basis) -> Small:
        return self.backend.pivot_rows(self.backend.join(basis.blocks))

    def _rows_of(self, basis: Basis, rows: Indices) -> Small:
        picked = [self.backend.take_rows(block, rows) for block in basis.blocks]
        entries: Small = np.hstack(self.backend.evaluate(picked)[0]) @ basis.correction
        return entries

    def error_at_features(self, negligible: float) -> float:
        """The error in the features found so far, which whole columns sample too thinly."""
        if not self.core.size:
            return 0.0
        count = min(_CHECKED_PER_DIRECTION * self.left.width, _MOST_CHECKED)
        rows, columns = (sampling.by_leverage(Q, count, self.rng) for Q in (self.left, self.right))
        return self.error_in(rows, columns, negligible)

    def error_in(self, rows: Indices, columns: Indices, negligible: float) -> float:
        """The error in a block. Its worst rows and columns join every later sample."""
        if not (len(rows) and len(columns)):
            return 0.0
        (block,), _ = self.backend.evaluate([self.matrix.block(rows, columns)])
        if self.core.size:
            fitted = self._rows_of(self.left, rows) @ self.core
            block = block - fitted @ self._rows_of(self.right, columns).T
        error = small.norm(block)
        if not math.isfinite(error):
            raise NonFiniteError
        if error > negligible:
            floor = max(negligible / 4, epsilon(self.matrix.dtype) ** 0.5 * error)
            worst = _independent_columns(block, floor)
            self._columns = np.union1d(self._columns, columns[worst])
            self._rows = np.union1d(self._rows, rows[_independent_columns(block[:, worst].T, 0.0)])
        return error

    def residual(self) -> tuple[Array, float]:
        """The error in fresh columns, weighted so that its norm estimates that of the whole."""
        backend, pivots = self.backend, self._columns
        if self.right.width:
            pivots = np.union1d(pivots, self._pivots(self.right))
        columns, weights = sampling.fresh(pivots, self.matrix.shape[1], self.rng)
        sample = backend.as_tall(self.matrix.block(ALL, columns), *self.left.blocks[:1])
        blocks, coefficients = [sample], np.diag(weights)
        if self.core.size:
            rows = self._rows_of(self.right, columns)
            fitted = self.left.correction @ self.core @ rows.T * weights
            blocks, coefficients = [*self.left.blocks, sample], np.vstack([-fitted, coefficients])
        _, (residual,) = backend.evaluate([], [backend.combine(blocks, coefficients)])
        return residual, self._norm(residual)

    def improve(self, residual: Array, negligible: float) -> None:
        backend, (n, m) = self.backend, self.matrix.shape
        together(backend, self.left.include(residual, negligible))
        rows, _ = sampling.fresh(np.union1d(self._pivots(self.left), self._rows), n, self.rng)
        fit = np.linalg.pinv(self._rows_of(self.left, rows))
        B = backend.combine([self.matrix.block(rows, ALL).T], fit.T)
        self.right = Basis(backend, m, self.matrix.dtype)
        self.core = together(backend, self.right.include(B, negligible))[0].T


def _interpolated(
    matrix: LazySum, operands: list[FactoredTerm], rtol: float, max_rank: int, seed: int
) -> Approximation:
    fit = _Interpolation(matrix, operands, seed)
    allowed = max(_CHECK_SHARE * rtol, 64 * epsilon(matrix.dtype))
    residual, error = fit.residual()
    was_misled = not error and fit.error_in(*fit.peaks, 0.0) > 0
    if was_misled:
        residual, error = fit.residual()
    norm = error
    for attempt in range(_MOST_ROUNDS if norm else 0):
        # Many small directions can add up to more than the tolerance, so the bar drops each round.
        fit.improve(residual, _BASIS_SHARE * rtol * norm / 2**attempt)
        norm = small.norm(fit.core) or norm
        at_features = fit.error_at_features(allowed * norm / 4)
        residual, error = fit.residual()
        error = max(error, at_features)
        # The peaks come last, so that they show whether the other samples can be trusted.
        if error <= allowed * norm < (at_peaks := fit.error_in(*fit.peaks, allowed * norm)):
            was_misled |= at_peaks > _MISLED * allowed * norm
            residual, error = fit.residual()[0], at_peaks
        if error <= allowed * norm or fit.left.width >= 2 * max_rank:
            break
    if not fit.core.size:
        return Approximation(truncated_term(matrix.only(), None, None, None), float(norm > 0))
    left, sigma, right = small.svd(fit.core)
    tails = tail_norms(sigma)
    rank = min(max(1, rank_for(tails, _TRUNCATION_SHARE * rtol * norm)), max_rank)
    factors = [fit.left.expand(left[:, :rank]), fit.right.expand(right[:, :rank])]
    _, (U, W) = matrix.backend.evaluate([], factors)
    term = FactoredTerm(U, np.diag(sigma[:rank]), W)
    return Approximation(term, math.hypot(error, tails[rank]) / norm, was_misled)


def _true_error(matrix: LazySum, term: FactoredTerm) -> float:
    error = matrix.plus(matrix.only((term,)).scaled(-1.0)).norm()
    if not math.isfinite(error):
        raise NonFiniteError
    return error / math.hypot(small.norm(term.core), error) if error else 0.0


def approximated(matrix: LazySum, rtol: float, max_rank: int, seed: int) -> Approximation:
    """An orthonormal term near `matrix`."""
    width = matrix.width()
    if width is not None and width <= _SAMPLED_SIDE:
        matrix = matrix.expanded()
    if matrix.unfactored and min(matrix.shape) > _SAMPLED_SIDE:
        ingredients = list(matrix.ingredients())
        found = _interpolated(matrix, [x for x in ingredients if x], rtol, max_rank, seed)
        affordable = max(
            _MOST_READ_ENTRIES * found.may_miss_features,
            _READ_PER_DIRECTION * len(found.term.core) * sum(matrix.shape),
        )
        # A dense operand can have a feature anywhere, and reading it all costs no more than it did.
        if not (matrix.is_small or None in ingredients or math.prod(matrix.shape) <= affordable):
            return found
        error = _true_error(matrix, found.term)
        if error <= max(rtol, 256 * epsilon(matrix.dtype)):
            return Approximation(found.term, error)
    term = truncated_term(matrix, max_rank, rtol, None)
    return Approximation(term, _true_error(matrix, term) if len(term.core) == max_rank else 0.0)
