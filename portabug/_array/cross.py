"""Low-rank approximation from a few rows and columns."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from portabug._algebra.basis import Basis
from portabug._algebra.compress import rank_for, tail_norms
from portabug._algebra.lazy_sum import FactoredTerm, LazySum
from portabug._algebra.parts import ALL
from portabug._algebra.round_trips import together
from portabug._array.lowrank import LowRank, as_matrix, truncated
from portabug._foundations import checks
from portabug._foundations.errors import NonFiniteError, RankWarning, warn
from portabug._foundations.random import Stream
from portabug._foundations.types import Array, Small, epsilon, is_single
from portabug.backend import small

_MOST_ROUNDS = 12
_DEFAULT_MAX_RANK = 256
# If a side is no longer than this, the samples would cover most of the matrix anyway.
_SAMPLED_SIDE = 64
# Every axis is cut into at least this many stretches, each of which gets a fresh sample.
_FEWEST_STRETCHES = 12
_STRETCH_GROWTH = 4
# Shares of the tolerance: for directions left out of the bases, for the check, and for truncation.
_BASIS_SHARE, _CHECK_SHARE, _TRUNCATION_SHARE = 0.03, 0.5, 0.5


def _leaves(matrix: LazySum) -> Iterator[LazySum]:
    """The factored matrices from which the entries are computed."""
    if matrix.terms:
        yield matrix
    for _, part in matrix.parts:
        for operand in part.operands():
            yield from _leaves(operand)


def _operand_pivots(matrix: LazySum, left: bool) -> Small:
    """The rows (or columns) in which the operands differ most: there their features are."""
    talls = {
        id(X): X
        for leaf in _leaves(matrix)
        for term in leaf.terms
        for X in [term[0 if left else 2]]
    }
    return np.unique(
        np.concatenate([np.zeros(0, np.intp), *map(matrix.backend.pivot_rows, talls.values())])
    )


def _fresh(pivots: Small, n: int, rng: np.random.Generator) -> tuple[Small, Small]:
    """The pivots and a random index from each stretch between them, with weights for a norm.

    Stretches widen gradually away from a cluster of pivots, so the flanks of a bump are sampled.
    """
    cuts = set(np.linspace(0, n, _FEWEST_STRETCHES + 1).astype(int).tolist())
    edges = np.concatenate([[-1], pivots, [n]])
    gaps = np.diff(edges)
    for pivot, before, after in zip(pivots, gaps, gaps[1:], strict=False):
        cuts |= {pivot, pivot + 1}
        distance = _STRETCH_GROWTH * min(before, after)
        while distance < max(before, after) // 2:
            cuts.add(pivot + (distance if after > before else -distance))
            distance *= _STRETCH_GROWTH
    bounds = np.array(sorted(cuts))
    return rng.integers(bounds[:-1], bounds[1:]).astype(np.intp), np.sqrt(np.diff(bounds))


class _Interpolation:
    """matrix ≈ Q Bᵀ. Sampled columns give Q; B is fitted to sampled rows by least squares."""

    def __init__(self, matrix: LazySum, seed: int) -> None:
        self.matrix, self.backend = matrix, matrix.backend
        self.rng = np.random.default_rng((seed, Stream.CROSS))
        self.left = Basis(self.backend, matrix.shape[0], matrix.dtype)
        self.right = Basis(self.backend, matrix.shape[1], matrix.dtype)
        self.core: Small = np.zeros((0, 0))
        self._rows, self._columns = _operand_pivots(matrix, True), _operand_pivots(matrix, False)

    def _norm(self, X: Array) -> float:
        ((_, G, scale),) = together(self.backend, self.left.measure(X))
        return float(scale * math.sqrt(G.trace().real))

    def _pivots(self, basis: Basis) -> Small:
        return self.backend.pivot_rows(self.backend.join(basis.blocks))

    def residual(self) -> tuple[Array, float]:
        """The error in fresh columns, weighted so that its norm estimates that of the whole."""
        backend, pivots = self.backend, self._columns
        if self.right.width:
            pivots = self._pivots(self.right)
        columns, weights = _fresh(pivots, self.matrix.shape[1], self.rng)
        sample = backend.as_tall(self.matrix.block(ALL, columns), *self.left.blocks[:1])
        blocks, coefficients = [sample], np.diag(weights)
        if self.core.size:
            picked = [backend.take_rows(block, columns) for block in self.right.blocks]
            rows = np.hstack(backend.evaluate(picked)[0]) @ self.right.correction
            fitted = self.left.correction @ self.core @ rows.T * weights
            blocks, coefficients = [*self.left.blocks, sample], np.vstack([-fitted, coefficients])
        _, (residual,) = backend.evaluate([], [backend.combine(blocks, coefficients)])
        return residual, self._norm(residual)

    def improve(self, residual: Array, negligible: float) -> None:
        backend, (n, m) = self.backend, self.matrix.shape
        together(backend, self.left.include(residual, negligible))
        rows, _ = _fresh(np.union1d(self._pivots(self.left), self._rows), n, self.rng)
        picked = [backend.take_rows(block, rows) for block in self.left.blocks]
        fit = np.linalg.pinv(np.hstack(backend.evaluate(picked)[0]) @ self.left.correction)
        B = backend.combine([self.matrix.block(rows, ALL).T], fit.T)
        self.right = Basis(backend, m, self.matrix.dtype)
        self.core = together(backend, self.right.include(B, negligible))[0].T
        self._rows = self._rows[:0]


def _interpolated(matrix: LazySum, rtol: float, max_rank: int, seed: int) -> tuple[LowRank, float]:
    """The approximation, and an estimate of its relative error."""
    fit, floor = _Interpolation(matrix, seed), 64 * epsilon(matrix.dtype)
    residual, error = fit.residual()
    norm = error
    if not norm:
        return truncated(matrix.only(), None, None, None), 0.0
    for attempt in range(_MOST_ROUNDS):
        # Many small directions can add up to more than the tolerance, so the bar drops each round.
        fit.improve(residual, _BASIS_SHARE * rtol * norm / 2**attempt)
        (residual, error), norm = fit.residual(), small.norm(fit.core) or norm
        if error <= max(_CHECK_SHARE * rtol, floor) * norm or fit.left.width >= 2 * max_rank:
            break
    if not fit.core.size:
        return truncated(matrix.only(), None, None, None), 1.0
    left, sigma, right = small.svd(fit.core)
    tails = tail_norms(sigma)
    rank = min(max(1, rank_for(tails, _TRUNCATION_SHARE * rtol * norm)), max_rank)
    factors = [fit.left.expand(left[:, :rank]), fit.right.expand(right[:, :rank])]
    _, (U, W) = matrix.backend.evaluate([], factors)
    Y = LowRank._of(matrix.backend, FactoredTerm(U, np.diag(sigma[:rank]), W))
    return Y, math.hypot(error, tails[rank]) / norm


def cross(
    expr: Any, rtol: float | None = None, *, max_rank: int | None = None, seed: int = 0
) -> LowRank:
    """A `LowRank` within about `rtol` of an expression, from a few of its rows and columns.

    The cost is linear in n + m. Samples start where the operands have their features, and grow
    until fresh ones confirm `rtol`, by default 1e-6 (1e-4 in single precision). If they do not
    within `max_rank`, by default 256, there is a `RankWarning`. A feature that neither the
    operands' factors nor any sample shows, such as one odd entry of a dense array, goes unseen.
    """
    matrix, seed = as_matrix("expr", expr), checks.integer("seed", seed, minimum=0)
    default = 1e-4 if is_single(matrix.dtype) else 1e-6
    rtol = default if rtol is None else checks.positive("rtol", rtol)
    limit = _DEFAULT_MAX_RANK if max_rank is None else checks.integer("max_rank", max_rank)
    limit = min(limit, *matrix.shape)
    try:
        with np.errstate(all="ignore"), matrix.backend.stepping():
            if matrix.parts and min(matrix.shape) > _SAMPLED_SIDE:
                Y, error = _interpolated(matrix, rtol, limit, seed)
            else:
                Y = truncated(matrix, limit, rtol, None)
                error = (Y - expr).norm() / Y.norm() if Y.rank == limit and Y.norm() else 0.0
    except NonFiniteError:
        # Still a NonFiniteError, so that inside a run it becomes an IntegrationError.
        raise NonFiniteError("expr holds NaN or inf") from None
    if error > 1.001 * rtol:
        warn(
            f"cross reached a relative error of about {error:.1e} at rank {Y.rank}, not "
            f"rtol={rtol:g}: raise max_rank or rtol",
            RankWarning,
        )
    return Y
