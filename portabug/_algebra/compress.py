"""Singular value decompositions of matrices in any form."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.reading import current_reading
from portabug._algebra.rows import ALL
from portabug._algebra.terms import FactoredTerm, SparseEntries
from portabug._bases.basis import Basis
from portabug._bases.round_trips import Routine, together
from portabug._foundations import checks
from portabug._foundations.errors import NonFiniteError, RankTooHigh
from portabug._foundations.random import Stream, gaussian
from portabug._foundations.types import Small, Tall, epsilon
from portabug.backend import small
from portabug.backend._memory import rank_shortfall
from portabug.backend.small import rank_for, tail_norms

_LARGEST_EXACT_SVD = 1024
_FIRST_SKETCH = 32
_POWER_ITERATIONS = 2
# Singular values below this many ε‖X‖, in all, are roundoff.
ROUNDOFF = 8
Expand: TypeAlias = Callable[[Small], Tall]

_COLUMNS_AT_ONCE = 96
# Directions below this share of the tolerance never enter the bases.
_LEFT_OUT = 1e-3


def affordable_rank(name: str, value: Any, X: LazySum) -> int:
    """A rank that a user has asked for, for matrices like X."""
    rank = checks.rank_within(name, value, X.shape)
    if missing := rank_shortfall(X.backend, X.shape, X.dtype, rank):
        raise ValueError(f"{name}={rank} for shape {X.shape} takes at least {missing}: lower it")
    return rank


def _require_room(matrix: LazySum, kept: int, excess: float, each: float, most: int | None) -> None:
    """Refuse a matrix that needs, beyond `kept`, the norm `excess` in directions of size `each`."""
    needed = kept + (max(excess, 0.0) / each) ** 2 if each else kept
    rank = int(min(most or math.inf, *matrix.shape, needed))
    if missing := rank_shortfall(matrix.backend, matrix.shape, matrix.dtype, rank):
        raise RankTooHigh(
            f"is not of low rank: the tolerance needs a rank of {rank:,} or more, which takes "
            f"{missing}. Give a rank, or loosen the tolerance"
        )


def _range(matrix: LazySum, X: Tall) -> Tall:
    return matrix.backend.qr(matrix.times(X))[0]


def _sketched(matrix: LazySum, width: int) -> FactoredTerm:
    """An orthonormal term close to `matrix`, from randomised subspace iteration."""
    backend, conj = matrix.backend, matrix.backend.conj
    U = _range(matrix, gaussian(backend, matrix.shape[1], width, matrix.dtype, (0, Stream.SKETCH)))
    for _ in range(_POWER_ITERATIONS):
        U = _range(matrix, conj(_range(matrix.T, conj(U))))
    W, R = backend.qr(matrix.T.times(conj(U)))
    return FactoredTerm(U, R.T.astype(np.promote_types(R.dtype, float)), W)


def _distance(matrix: LazySum, term: FactoredTerm) -> float:
    rest = matrix.plus(matrix.only((term,)).scaled(-1.0))
    if not all(isinstance(part, SparseEntries) for _, part in matrix.unfactored):
        return rest.norm()
    # The norm would visit every entry, where a product visits only those that are stored.
    X = gaussian(rest.backend, rest.shape[1], _FIRST_SKETCH, rest.dtype, (1, Stream.SKETCH))
    return small.norm(rest.backend.qr(rest.times(X))[1]) / math.sqrt(_FIRST_SKETCH)


def orthonormal_form(
    matrix: LazySum,
    rank: int | None,
    rtol: float,
    atol: float,
    exact_side: int = _LARGEST_EXACT_SVD,
) -> tuple[FactoredTerm, float]:
    """A term with orthonormal factors that is enough to truncate, and its distance to `matrix`."""
    matrix = current_reading().to_roundoff(matrix).resolved()
    if not matrix.unfactored:
        return matrix.orthogonalised(), 0.0
    if (entries := matrix.sparse_entries()) is not None:
        sums, size = abs(entries), matrix.norm()
        largest = math.sqrt(sums.sum(axis=0).max()) * math.sqrt(sums.sum(axis=1).max())
        _require_room(matrix, 0, size - max(atol, rtol * size), largest, rank)
    width = _FIRST_SKETCH
    while min(matrix.shape) > max(exact_side, 4 * width):
        term = _sketched(matrix, width)
        missed = _distance(matrix, term)
        size = small.norm(term.core)
        enough = max(atol / 2, rtol * size / 2, 4 * ROUNDOFF * epsilon(matrix.dtype) * size)
        if missed <= enough or (rank is not None and width >= 2 * rank + 16):
            return term, missed
        # No direction that is left holds more than one from the middle of the sketch.
        _require_room(matrix, width, missed - 2 * enough, small.svd(term.core)[1][width // 2], rank)
        width *= 2
    U, sigma, W = matrix.backend.svd(matrix.block(ALL, ALL))
    return FactoredTerm(U, np.diag(sigma.astype(float)), W), 0.0


def truncated_term(
    matrix: LazySum,
    rank: int | None,
    rtol: float | None,
    atol: float | None,
    exact_side: int = _LARGEST_EXACT_SVD,
) -> FactoredTerm:
    """The best orthonormal term within the limits, which are those of `Expression.truncate`.

    If both sides are longer than `exact_side`, it is only near the best.
    """
    if rank is not None:
        rank = checks.rank_within("rank", rank, matrix.shape)
    exact_rank = rank is not None and rtol is None and atol is None
    roundoff = ROUNDOFF * epsilon(matrix.dtype) if atol is None else 0.0
    rtol = roundoff if rtol is None else checks.non_negative("rtol", rtol)
    atol = 0.0 if atol is None else checks.non_negative("atol", atol)

    with np.errstate(all="ignore"):
        (U, core, W), missed = orthonormal_form(matrix, rank, rtol, atol, exact_side)
    left, sigma, right = small.svd(core)
    tails = tail_norms(sigma)
    tolerance = max(atol, rtol * tails[0])
    if missed < tolerance:
        tolerance *= math.sqrt(1 - (missed / tolerance) ** 2)
    kept = len(sigma) if exact_rank else max(1, rank_for(tails, tolerance))
    kept = kept if rank is None else min(kept, rank)

    backend = matrix.backend
    factors = [backend.combine([U], left[:, :kept]), backend.combine([W], right[:, :kept])]
    _, (U, W) = backend.evaluate([], [backend.cast(X, matrix.dtype) for X in factors])
    return FactoredTerm(U, np.diag(sigma[:kept]), W)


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
