"""Low-rank approximation from a few rows and columns."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from portabug._algebra.basis import Basis
from portabug._algebra.compress import rank_for, tail_norms, truncated_term
from portabug._algebra.entrywise import namespace
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.round_trips import together
from portabug._algebra.rows import ALL
from portabug._algebra.terms import FactoredTerm
from portabug._foundations.errors import NonFiniteError
from portabug._foundations.random import Stream
from portabug._foundations.types import Array, Small, epsilon, real_part
from portabug.backend import Backend, _registry, small

_MOST_ROUNDS = 12
_WAVES = 24
# If a side is no longer than this, the samples would cover most of the matrix anyway.
_SAMPLED_SIDE = 64
# Every axis is cut into at least this many stretches, each of which gets a fresh sample.
_FEWEST_STRETCHES = 12
_STRETCH_GROWTH = 4
# Shares of the tolerance: for directions left out of the bases, for the check, and for truncation.
_BASIS_SHARE, _CHECK_SHARE, _TRUNCATION_SHARE = 0.03, 0.5, 0.5


def _lifted(frequencies: Small, phases: Small, X: Array) -> Array:
    xp, backend = namespace(X), _registry.owner(X)
    points = xp.concat([xp.real(X), xp.imag(X)], axis=1) if backend.dtype(X).kind == "c" else X
    angles = backend.combine([points], frequencies[: points.shape[1]])
    return xp.cos(angles + backend.small(phases.astype(backend.dtype(points))))


def _landmarks(backend: Backend, terms: list[FactoredTerm], rng: np.random.Generator) -> Small:
    """Rows that stand for all the others, in the operands from which the entries are computed.

    A row of the matrix is a function of that row of each operand, so rows that are alike there are
    alike here. The pivots of the factors are the extreme rows. The pivots of random waves over the
    rows are spread over all the kinds of row that there are.
    """
    talls = list({id(term.left): backend.as_tall(term.left) for term in terms}.values())
    found = [np.zeros(0, np.intp), *map(backend.pivot_rows, talls)]
    if not terms:
        return found[0]
    grams, _ = backend.evaluate([backend.gram([B], [B]) for _, _, B in terms])
    # In these coordinates, two rows are as far apart as the rows of the term itself.
    weighted = [
        backend.combine([A], core @ _root(G).T)
        for (A, core, _), G in zip(terms, grams, strict=True)
    ]
    peaks, weighted = backend.evaluate(list(map(backend.peak, weighted)), weighted)
    scales = np.concatenate(
        [np.full(X.shape[1], p or 1.0) for X, p in zip(weighted, peaks, strict=True)]
    )
    if not np.isfinite(scales).all():
        raise NonFiniteError
    points = backend.combine(weighted, np.diag(1 / scales))
    frequencies = rng.normal(size=(2 * len(scales), _WAVES)) * np.geomspace(1, _WAVES, _WAVES)
    lift = partial(_lifted, frequencies, rng.uniform(0, 2 * np.pi, (1, _WAVES)))
    waves = backend.rowwise(lift, [points], _WAVES, real_part(backend.dtype(points)))
    return np.unique(np.concatenate([*found, backend.pivot_rows(waves)]))


def _root(G: Small) -> Small:
    """R with RᴴR = G, up to a common factor."""
    if not np.isfinite(G).all() or not G.any():
        return np.eye(len(G))
    values, vectors = np.linalg.eigh(G / small.largest(G))
    root: Small = np.sqrt(values.clip(min=0))[:, None] * small.adjoint(vectors)
    return root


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

    def __init__(self, matrix: LazySum, operands: list[FactoredTerm], seed: int) -> None:
        self.matrix, self.backend = matrix, matrix.backend
        self.rng = np.random.default_rng((seed, Stream.CROSS))
        self.left = Basis(self.backend, matrix.shape[0], matrix.dtype)
        self.right = Basis(self.backend, matrix.shape[1], matrix.dtype)
        self.core: Small = np.zeros((0, 0))
        transposed = [FactoredTerm(B, core.T, A) for A, core, B in operands]
        self._rows = _landmarks(self.backend, operands, self.rng)
        self._columns = _landmarks(self.backend, transposed, self.rng)

    def _norm(self, X: Array) -> float:
        ((_, G, scale),) = together(self.backend, self.left.measure(X))
        return float(scale * math.sqrt(G.trace().real))

    def _pivots(self, basis: Basis) -> Small:
        return self.backend.pivot_rows(self.backend.join(basis.blocks))

    def residual(self) -> tuple[Array, float]:
        """The error in fresh columns, weighted so that its norm estimates that of the whole."""
        backend, pivots = self.backend, self._columns
        if self.right.width:
            pivots = np.union1d(pivots, self._pivots(self.right))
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


def _interpolated(
    matrix: LazySum, operands: list[FactoredTerm], rtol: float, max_rank: int, seed: int
) -> tuple[FactoredTerm, float]:
    """The approximation, and an estimate of its relative error."""
    fit, floor = _Interpolation(matrix, operands, seed), 64 * epsilon(matrix.dtype)
    residual, error = fit.residual()
    norm = error
    for attempt in range(_MOST_ROUNDS if norm else 0):
        # Many small directions can add up to more than the tolerance, so the bar drops each round.
        fit.improve(residual, _BASIS_SHARE * rtol * norm / 2**attempt)
        (residual, error), norm = fit.residual(), small.norm(fit.core) or norm
        if error <= max(_CHECK_SHARE * rtol, floor) * norm or fit.left.width >= 2 * max_rank:
            break
    if not fit.core.size:
        return truncated_term(matrix.only(), None, None, None), float(norm > 0)
    left, sigma, right = small.svd(fit.core)
    tails = tail_norms(sigma)
    rank = min(max(1, rank_for(tails, _TRUNCATION_SHARE * rtol * norm)), max_rank)
    factors = [fit.left.expand(left[:, :rank]), fit.right.expand(right[:, :rank])]
    _, (U, W) = matrix.backend.evaluate([], factors)
    return FactoredTerm(U, np.diag(sigma[:rank]), W), math.hypot(error, tails[rank]) / norm


def _true_error(matrix: LazySum, term: FactoredTerm) -> float:
    error = matrix.plus(matrix.only((term,)).scaled(-1.0)).norm()
    if not math.isfinite(error):
        raise NonFiniteError
    return error / math.hypot(small.norm(term.core), error) if error else 0.0


def approximated(
    matrix: LazySum, rtol: float, max_rank: int, seed: int
) -> tuple[FactoredTerm, float]:
    """An orthonormal term near `matrix`, and its relative error as far as that is known."""
    width = matrix.width()
    if width is not None and width <= _SAMPLED_SIDE:
        matrix = matrix.expanded()
    if matrix.unfactored and min(matrix.shape) > _SAMPLED_SIDE:
        ingredients = list(matrix.ingredients())
        term, error = _interpolated(matrix, [x for x in ingredients if x], rtol, max_rank, seed)
        # A dense operand can have a feature anywhere, and reading it all costs no more than it did.
        if not (matrix.is_small or None in ingredients):
            return term, error
        error = _true_error(matrix, term)
        if error <= max(rtol, 256 * epsilon(matrix.dtype)):
            return term, error
    term = truncated_term(matrix, max_rank, rtol, None)
    return term, _true_error(matrix, term) if len(term.core) == max_rank else 0.0
