"""The rows that cross approximation looks at. Columns are the rows of the transposed terms."""

from __future__ import annotations

from functools import partial

import numpy as np

from portabug._algebra.basis import Basis
from portabug._algebra.entrywise import namespace
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.terms import FactoredTerm
from portabug._foundations.errors import NonFiniteError
from portabug._foundations.random import Stream, gaussian
from portabug._foundations.types import Array, Indices, Small, absorbing, real_part
from portabug.backend import Backend, _registry, small

_WAVES = 24
# Every axis is cut into at least this many stretches, each of which gets a fresh sample.
_FEWEST_STRETCHES = 12
_STRETCH_GROWTH = 4
_ROWS_AT_ONCE = 32
_CLIMBS = 2
_STARTS_PER_DIRECTION, _MOST_STARTS = 24, 256


def _lifted(frequencies: Small, phases: Small, X: Array) -> Array:
    xp, backend = namespace(X), _registry.owner(X)
    points = xp.concat([xp.real(X), xp.imag(X)], axis=1) if backend.dtype(X).kind == "c" else X
    angles = backend.combine([points], frequencies[: points.shape[1]])
    return xp.cos(angles + backend.small(phases.astype(backend.dtype(points))))


def landmarks(backend: Backend, terms: list[FactoredTerm], rng: np.random.Generator) -> Small:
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


def fresh(pivots: Small, n: int, rng: np.random.Generator) -> tuple[Small, Small]:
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


def _directed(X: Array) -> Array:
    """Real columns whose largest entries are the extremes of X."""
    xp = namespace(X)
    if xp.isdtype(X.dtype, "complex floating"):
        return xp.concat([xp.abs(X), xp.real(X), -xp.real(X), xp.imag(X), -xp.imag(X)], axis=1)
    return xp.concat([X, -X], axis=1)


def _extreme_columns(backend: Backend, term: FactoredTerm, rows: Indices) -> Indices:
    """The columns in which those rows of a term have their highest and lowest entries."""
    (picked,), _ = backend.evaluate([backend.take_rows(term.left, rows)])
    found = []
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        lines = backend.combine([term.right], (picked[start : start + _ROWS_AT_ONCE] @ term.core).T)
        dtype = backend.dtype(lines)
        width = lines.shape[1] * (5 if dtype.kind == "c" else 2)
        found.append(
            backend.top_rows(backend.rowwise(_directed, [lines], width, real_part(dtype)), 1)
        )
    return np.unique(np.concatenate(found))


def peaks(
    matrix: LazySum,
    operands: list[FactoredTerm],
    rows: Indices,
    columns: Indices,
    rng: np.random.Generator,
) -> tuple[Indices, Indices]:
    """The lines on the way from the given ones to the extremes of the operands and of their sum.

    The extremes may be all that passes a threshold, however small their area is.
    """
    backend, (n, m) = matrix.backend, matrix.shape
    if len(operands) > 1:
        # The operands of a real matrix may be complex.
        dtype = np.result_type(*(backend.dtype(X) for A, _, B in operands for X in (A, B)))
        dtype = absorbing(dtype, np.result_type(*(term.core for term in operands)))
        left, right = LazySum(backend, matrix.shape, dtype, tuple(operands)).factors
        operands = [*operands, FactoredTerm(left, np.eye(left.shape[1]), right)]
    seen = [(rows, columns)]
    for term in operands:
        if min(term.core.shape) == 1:  # All its rows have their extremes in the same columns.
            down, across = rows[:: max(1, len(rows) // 2)], columns[:: max(1, len(columns) // 2)]
        else:
            # An operand of higher rank has more summits.
            count = min(_STARTS_PER_DIRECTION * min(term.core.shape), _MOST_STARTS)
            down = np.union1d(rows, rng.integers(n, size=count))
            across = np.union1d(columns, rng.integers(m, size=count))
        for _ in range(_CLIMBS):
            down, across = (
                _extreme_columns(backend, term.T, across),
                _extreme_columns(backend, term, down),
            )
            seen.append((down, across))
    all_rows, all_columns = (np.unique(np.concatenate(lines)) for lines in zip(*seen, strict=True))
    return all_rows, all_columns


def _race_keys(Q: Array, noise: Array) -> Array:
    # The squares of two Gaussians add up to an exponential variable.
    xp = namespace(Q)
    squares = [xp.sum(xp.abs(X) ** 2, axis=1, keepdims=True) for X in (Q, noise)]
    return squares[0] / (squares[1] + 1e-30)


def by_leverage(basis: Basis, count: int, rng: np.random.Generator) -> Indices:
    """Distinct rows, drawn in proportion to their squared length in the basis.

    A narrow feature then gets as many as a wide one of its rank, wherever its rows lie.
    """
    backend, key = basis.backend, (int(rng.integers(2**31)), Stream.CROSS)
    arrays = [backend.join(basis.blocks), gaussian(backend, basis.rows, 2, basis.dtype, key)]
    return backend.top_rows(backend.rowwise(_race_keys, arrays, 1, real_part(basis.dtype)), count)
