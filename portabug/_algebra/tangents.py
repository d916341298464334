"""The derivative of an entrywise function of traced matrices, as linear terms.

It is c ⊙ dX for each operand X, and the coefficient c is replaced by a few crosses Σ aₖ bₖᵀ. Only
Newton's method uses these terms, so their error costs iterations and no accuracy.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from portabug._algebra.entrywise import Entrywise, Kernel, cast_tile, compiled, namespace
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.rows import ALL
from portabug._algebra.traced import LinearTerm, Traced, depending_on, recording_of, untraced
from portabug._foundations.types import Array, DType, Indices, Small, epsilon
from portabug.operators import Diagonal, Operator

Pairs: TypeAlias = list[tuple[complex, Operator | None, Operator | None]]

HIGHEST_RANK = 24
_EVEN_LINES = 96  # So many rows are spread evenly, beside those that the factors single out.
_BESIDE = np.array([-2, 0, 1])  # The flanks of a narrow feature have other powers of it.
_LEAST_REACH = 0.01  # An entry is disturbed as if it had at least this part of the largest size.


def _diagonal(values: Small) -> tuple[complex, Operator | None]:
    """A constant is a weight, so that the term shares its identity with others."""
    return (values[0].item(), None) if (values == values[0]).all() else (1.0, Diagonal(values))


def diagonal_pairs(*factors: Small) -> Pairs:
    sides = (map(_diagonal, X.T) for X in factors)
    return [(a * b, A, B) for (a, A), (b, B) in zip(*sides, strict=True)]


def times_pairs(terms: Iterable[LinearTerm], pairs: Pairs) -> list[LinearTerm]:
    return [
        term.between(A, B)._replace(weight=weight * term.weight)
        for term in terms
        for weight, A, B in pairs
    ]


class Crosses(NamedTuple):
    """A matrix is A Bᵀ + `remainder`. Cross k goes through the entry (rows[k], columns[k])."""

    A: Small
    B: Small
    rows: list[int]
    columns: list[int]
    remainder: Small


def crosses(dense: Small, allowed: Small | float) -> Crosses:
    """Eliminate with complete pivoting, until all of the remainder is within what is allowed."""
    remainder, lefts, rights, rows, columns = np.array(dense), [], [], list[int](), []
    while len(rows) < HIGHEST_RANK:
        sizes = np.abs(remainder)
        if rows and (sizes <= allowed).all():
            break
        i, j = map(int, np.unravel_index(np.argmax(sizes), dense.shape))
        lefts.append(remainder[:, j].copy())
        rights.append(remainder[i] / (remainder[i, j] or 1))
        remainder -= np.outer(lefts[-1], rights[-1])
        rows.append(i)
        columns.append(j)
    return Crosses(np.transpose(lefts), np.transpose(rights), rows, columns, remainder)


def _telling_lines(coefficient: LazySum, side: int) -> Indices:
    n, backend = coefficient.shape[side], coefficient.backend
    lines = [np.linspace(0, n - 1, min(n, _EVEN_LINES)).round().astype(np.intp)]
    if n > _EVEN_LINES:
        leaves = (leaf for leaf in compiled(coefficient)[1] if leaf.factored)
        lines += [backend.pivot_rows(x.factors[side]) + _BESIDE[:, None] for x in leaves]
    return np.unique(np.concatenate(lines, axis=None).clip(0, n - 1))


def _separated(coefficient: LazySum, accuracy: float) -> Pairs:
    """Each entry is right to this relative accuracy, unless it is as small beside the largest."""

    def fetched(*blocks: Array) -> list[Small]:
        return [
            np.nan_to_num(X, posinf=0, neginf=0) for X in coefficient.backend.evaluate(blocks)[0]
        ]

    rows, columns = (_telling_lines(coefficient, side) for side in (0, 1))
    with np.errstate(all="ignore"):
        (core,) = fetched(coefficient.block(rows, columns))
        if not (sizes := np.abs(core)).any():
            return []
        found = crosses(core, accuracy * (sizes + accuracy * sizes.max()))
        rows, columns = rows[found.rows], columns[found.columns]
        A, B = fetched(coefficient.block(ALL, columns), coefficient.block(rows, ALL).T)
    # The same eliminations, on whole lines.
    A, B = np.array(A), np.array(B)
    for k, (i, j) in enumerate(zip(rows, columns, strict=True)):
        A[:, k] -= A[:, :k] @ B[j, :k]
        B[:, k] = (B[:, k] - B[:, :k] @ A[i, :k]) / (A[i, k] or np.inf)
    return diagonal_pairs(A, B)


def is_differentiated(value: object) -> bool:
    return isinstance(value, Traced) and value.is_traced and value.recording.accuracy is not None


def with_tangents(
    operands: Sequence[LazySum], result: LazySum, summands: Iterable[tuple[LazySum, LazySum]]
) -> LazySum:
    """A nonlinear result, whose derivative is the sum of coefficient ⊙ dX over pairs of the two."""
    recording = recording_of(operands)
    if recording is None or recording.accuracy is None:
        return depending_on(operands, result)
    terms: list[LinearTerm] = []
    for coefficient, X in summands:
        assert isinstance(X, Traced)
        terms += times_pairs(X.terms, _separated(coefficient, recording.accuracy))
    return Traced(recording, (term._replace(is_tangent=True) for term in terms), result)


def _difference(function: Kernel, k: int, dtype: DType, unit: complex, *tiles: Array) -> Array:
    """Away from zero and beside the entry itself, since kinks and jumps tend to be at zero."""
    xp, x = namespace(tiles[k]), tiles[k]
    sizes = xp.abs(x)
    delta = epsilon(dtype) ** 0.5 * (sizes + _LEAST_REACH * (float(xp.max(sizes)) or 1.0))
    is_complex = xp.isdtype(x.dtype, "complex floating")
    delta = xp.astype(delta, x.dtype) if is_complex else xp.where(x < 0, -delta, delta)
    near, far = (function(*tiles[:k], x + c * unit * delta, *tiles[k + 1 :]) for c in (1, 2))
    change = cast_tile(far, dtype) - cast_tile(near, dtype)
    return change / (xp.real(delta) if is_complex else delta)


def _summands(term: Entrywise, k: int) -> list[tuple[LazySum, LazySum]]:
    X, arguments = term.arguments[k], list(map(untraced, term.arguments))

    def along(unit: complex) -> LazySum:
        kernel = partial(_difference, term.function, k, term.dtype, unit)
        return LazySum.of(Entrywise(kernel, arguments, term.dtype))

    if X.dtype.kind != "c":
        return [(along(1.0), X)]
    # Wirtinger's two derivatives. A function that is analytic has only the first.
    real, imaginary = along(1.0).scaled(0.5), along(1j).scaled(0.5j)
    plain, conjugated = real.plus(imaginary.scaled(-1.0)), real.plus(imaginary)
    lines = [np.linspace(0, n - 1, min(n, _EVEN_LINES)).astype(np.intp) for n in X.shape]
    blocks = X.backend.evaluate([c.block(*lines) for c in (plain, conjugated)])[0]
    first, second = (np.abs(block).max() for block in blocks)
    is_analytic = second <= epsilon(X.dtype) ** 0.25 * first
    return [(plain, X)] if is_analytic else [(plain, X), (conjugated, X.conj())]


def differentiated(term: Entrywise, result: LazySum | None = None) -> LazySum:
    """An entrywise term as a matrix, or another form of it. Its operands may be traced."""
    places = (
        k for k, X in enumerate(term.arguments) if isinstance(X, Traced) and X.is_traced and X.terms
    )
    summands = (summand for k in places for summand in _summands(term, k))
    return with_tangents(term.arguments, LazySum.of(term) if result is None else result, summands)
