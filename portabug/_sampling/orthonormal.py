"""The singular value decomposition of a factored sum, from matrix products alone."""

from __future__ import annotations

import numpy as np

from portabug._algebra.basis import Basis
from portabug._algebra.compress import ROUNDOFF, rank_for, tail_norms
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.round_trips import Routine, together
from portabug._algebra.terms import FactoredTerm
from portabug._foundations.types import Small, Tall, epsilon
from portabug._sampling.sample import Accuracy
from portabug.backend import small


def _coordinates(basis: Basis, talls: list[Tall], core: Small) -> Routine[Small]:
    """Each column is weighted by its share of the matrix, so that only roundoff is left out."""
    located = yield from basis.locate(talls)
    weights = small.split_columns(np.diag(np.abs(core).max(axis=1)), talls)
    yield from basis.extend([(X, w.T) for X, w in zip(located, weights, strict=True)])
    return np.concatenate([X.coordinates for X in located], axis=1)


def compressed(
    matrix: LazySum, accuracy: Accuracy, most_rank: int | None = None
) -> tuple[FactoredTerm, float]:
    """An orthonormal term of the lowest rank within the accuracy, and what it leaves out."""
    backend, (lefts, core, rights) = matrix.backend, matrix.joined()
    bases = [Basis(backend, n, matrix.dtype, max(core.shape)) for n in matrix.shape]
    sides = zip(bases, (lefts, rights), (core, core.T), strict=True)
    R, T = together(backend, *(_coordinates(*side) for side in sides))
    if not (R.size and T.size):
        return matrix.only().orthogonalised(), 0.0
    left, sigma, right = small.svd(R @ core @ T.T)
    tails, relative = tail_norms(sigma), max(accuracy.relative, ROUNDOFF * epsilon(matrix.dtype))
    rank = max(1, rank_for(tails, max(accuracy.absolute, relative * tails[0])))
    rank = min(rank, most_rank or rank)
    talls = bases[0].expand(left[:, :rank]), bases[1].expand(right[:, :rank])
    U, W = backend.defer([backend.cast(X, matrix.dtype) for X in talls])
    return FactoredTerm(U, np.diag(sigma[:rank]), W), float(tails[rank])
