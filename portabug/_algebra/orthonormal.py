"""The truncated SVD of a wide sum of factored terms, at a cost in proportion to its rank."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeAlias

import numpy as np

from portabug._algebra.basis import Basis
from portabug._algebra.compress import ROUNDOFF, rank_for, tail_norms
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.round_trips import Routine, together
from portabug._algebra.terms import FactoredTerm
from portabug._foundations.errors import NonFiniteError
from portabug._foundations.types import Small, Tall, epsilon
from portabug.backend import small

Expand: TypeAlias = Callable[[Small], Tall]

_COLUMNS_AT_ONCE = 96
# Directions below this share of the tolerance never enter the bases.
_LEFT_OUT = 1e-3


def _batches(talls: list[Tall]) -> Iterator[list[Tall]]:
    batch: list[Tall] = []
    for X in talls:
        batch.append(X)
        if sum(Z.shape[1] for Z in batch) >= _COLUMNS_AT_ONCE or X is talls[-1]:
            yield batch
            batch = []


def _coordinates(
    basis: Basis, talls: list[Tall], weights: Small, negligible: float
) -> Routine[Small]:
    """Each column is weighted by its share of the matrix, so that only roundoff is left out."""
    found: list[Small] = []
    for batch in _batches(talls):
        located, width = (yield from basis.locate(batch)), sum(X.shape[1] for X in batch)
        parts, weights = small.split_columns(np.diag(weights[:width]), batch), weights[width:]
        summands = [(X, part.T) for X, part in zip(located, parts, strict=True)]
        yield from basis.extend(summands, negligible)
        found += [X.coordinates for X in located]
        for X in batch:
            basis.forget(X)
    return np.concatenate([small.padded(X, basis.width) for X in found], axis=1)


def _in_bases(matrix: LazySum, negligible: float) -> tuple[Expand, Small, Expand]:
    """Orthonormal bases of both sides, as maps from coordinates to columns, and its core there."""
    backend, (lefts, core, rights) = matrix.backend, matrix.joined()
    grams, _ = backend.evaluate([backend.gram([X], [X]) for X in (*lefts, *rights)])
    lengths = np.sqrt(np.abs(np.concatenate([G.diagonal() for G in grams])))
    left_lengths, right_lengths = np.split(lengths, [len(core)])
    weights = (abs(core) * right_lengths).max(axis=1), (abs(core).T * left_lengths).max(axis=1)
    size = float((weights[0] * left_lengths).max())
    if 0 < size < math.inf and lengths.min() > np.finfo(matrix.dtype).tiny ** 0.4:
        bases = [Basis(backend, n, matrix.dtype, _COLUMNS_AT_ONCE) for n in matrix.shape]
        locating = partial(_coordinates, negligible=max(epsilon(matrix.dtype) * size, negligible))
        R, T = together(backend, *map(locating, bases, (lefts, rights), weights))
        if R.size and T.size:
            return bases[0].expand, R @ core @ T.T, bases[1].expand
    # The squares of its numbers are zero, or beyond the floating range.
    U, core, W = matrix.orthogonalised()
    return partial(backend.combine, [U]), core, partial(backend.combine, [W])


def compressed(
    matrix: LazySum, atol: float = 0.0, rtol: float = 0.0, most_rank: int | None = None
) -> tuple[FactoredTerm, float]:
    """An orthonormal term of the lowest rank within a tolerance, and what it leaves out."""
    backend, (columns, core, rows) = matrix.backend, _in_bases(matrix, atol * _LEFT_OUT)
    left, sigma, right = small.svd(core)
    tails, rtol = tail_norms(sigma), max(rtol, ROUNDOFF * epsilon(matrix.dtype))
    rank = min(max(1, rank_for(tails, max(atol, rtol * tails[0]))), most_rank or len(sigma))
    talls = columns(left[:, :rank]), rows(right[:, :rank])
    U, W = backend.defer([backend.cast(X, matrix.dtype) for X in talls])
    return FactoredTerm(U, np.diag(sigma[:rank]), W), float(tails[rank])


def without_roundoff(matrix: LazySum) -> LazySum:
    """The same matrix as one term of its numerical rank, if it is finite."""
    try:
        with np.errstate(all="ignore"):
            return matrix.only((compressed(matrix)[0],))
    except NonFiniteError:
        return matrix
