"""The tall factors of a skeleton, and what a few whole lines say of its error."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from portabug._algebra.entrywise import namespace
from portabug._algebra.rows import ALL
from portabug._algebra.terms import FactoredTerm
from portabug._foundations.errors import NonFiniteError
from portabug._foundations.random import Stream
from portabug._foundations.types import Array, Indices, Small, Tall, real_part
from portabug._sampling.fit import Fit
from portabug._sampling.formula import times
from portabug._sampling.sample import Sample
from portabug.backend import Backend, small

# Where among the cells the lines lie that are checked besides the spare pivots, and how far they
# move from step to step. With the golden ratio, they soon have been near every place.
_PLACES, _STRIDE = (0.0, 0.5), (math.sqrt(5) - 1) / 2
# The sample may underrate an error or a factor by this much, and still stand for all lines.
_LUCK = 2.5
_MIXTURES, _WORST_LINES = 6, 3

Checked: TypeAlias = Callable[[Sample, Fit, int, int], tuple[Indices, Small]]


class Factors(NamedTuple):
    term: FactoredTerm | None
    #: For each side, the error that whole lines show beyond the sample's, over the allowed one.
    excess: list[float]
    #: Whether the factors are much larger than their rows in the sample suggest.
    extrapolates: bool
    #: Each factor, and to its right the errors in the checked lines.
    talls: list[Tall]
    ranks: tuple[int, ...]

    def worst_lines(self, backend: Backend) -> list[Indices]:
        """Of each side that errs too much, the lines that err most."""
        found = []
        for X, rank, excess in zip(self.talls, self.ranks, self.excess, strict=True):
            sizes = backend.rowwise(partial(_sizes, rank), [X], 1, real_part(backend.dtype(X)))
            found.append(
                backend.top_rows(sizes, _WORST_LINES) if excess > 1 else np.zeros(0, np.intp)
            )
        return found

    def unwitnessed_lines(self, sample: Sample, fit: Fit) -> list[Indices]:
        """Lines that lie between the pivots, where no witness does.

        A narrow feature has few witnesses. If all are pivots, the fit is exact at them and at their
        copies, and only a line with other coefficients than 0 and 1 can show its error.
        """
        backend, found = sample.formula.backend, [np.zeros(0, np.intp)] * 2
        for side, (X, A) in enumerate(zip(self.talls, fit.factors, strict=True)):
            if not (rank := A.shape[1]):
                continue
            pivots = small.pivoted_triangle(A.T)[1][:rank]
            between = partial(_betweenness, np.linalg.pinv(A[pivots]))
            scores = backend.rowwise(between, [X], rank, real_part(backend.dtype(X)))
            lines = backend.top_rows(scores := backend.defer([scores])[0], 1)
            (best,), _ = backend.evaluate([backend.take_rows(scores, lines)])
            enough = np.maximum(_LUCK**2 * between(A).max(axis=0), sample.allowed / sample.norm)
            found[side] = lines[np.unique(best.argmax(axis=0)[best.max(axis=0) > enough])]
        return found


def _betweenness(to_pivots: Small, X: Array) -> Array:
    coefficients = times(X[:, : len(to_pivots)], to_pivots)
    return namespace(X).abs(coefficients * (1 - coefficients))


def _column_squares(start: int, X: Array) -> Array:
    if isinstance(X, np.ndarray):
        return np.vecdot(X.T, X.T).real[None, :]
    xp = namespace(X)  # There, `vecdot` is a batch of a few long sums.
    return xp.sum(xp.abs(X) ** 2, axis=0, keepdims=True)


def _sizes(first: int, X: Array) -> Array:
    xp = namespace(X)
    return xp.sum(xp.abs(X[:, first:]), axis=1, keepdims=True)


def _few_lines(sample: Sample, fit: Fit, side: int, turn: int) -> tuple[Indices, Small]:
    """Places among the witnesses, from the pivots on, and weights for the last few of them.

    Those are checked, and the weights make their error stand for that of all lines.
    """
    pivots, count = fit.pivots[side], len(sample.sides[side].sizes)
    order = pivots.order.tolist()
    moving = [count + int((place + turn * _STRIDE) % 1 * count) for place in _PLACES]
    weights = [math.sqrt(2)] * (len(order) - pivots.rank)
    weights += [math.sqrt(2 * count / len(moving))] * len(moving)
    return np.array(order + moving), small.identity(len(weights)) * weights


def all_lines(sample: Sample, fit: Fit, side: int, turn: int) -> tuple[Indices, Small]:
    """The same for all witnesses, whose errors are mixed at random into a few columns."""
    count, rng = len(sample.sides[side].weights), np.random.default_rng((turn, Stream.CROSS))
    chosen = fit.pivots[side].chosen
    lines = np.concatenate([chosen, np.setdiff1d(np.arange(count), chosen)])
    return lines, rng.standard_normal((count, _MIXTURES)) / math.sqrt(_MIXTURES)


def _factor(sample: Sample, fit: Fit, side: int, lines: Indices, mix: Small) -> tuple[Tall, float]:
    """The factor and the errors in the checked lines, and their norm as the sample has it."""
    formula, others = sample.formula, sample.sides[1 - side]
    own, core = (fit.right, fit.core.T) if side else (fit.left, fit.core)
    checked, rank = lines[-len(mix) :], own.shape[1]
    unit = sample.allowed or 1.0
    weights = mix * (others.weights[checked, None] / unit)
    mixing = np.zeros((len(lines), rank + mix.shape[1]), np.result_type(own, core))
    mixing[: len(own), :rank] = own
    mixing[: len(own), rank:] = -own.dot(core.dot(fit.factors[1 - side][checked].T.dot(weights)))
    mixing[-len(mix) :, rank:] += weights
    function = formula.lines(side, others.points[lines], mixing)
    tall = formula.backend.rowwise(function, [formula.points[side]], mixing.shape[1], formula.dtype)
    rows, columns = (checked, ALL) if side else (ALL, checked)
    seen = fit.errors[rows, columns] / sample.emphasis[rows, None]
    return tall, small.norm((seen.T if side else seen).dot(mix)) / unit


def factors_of(sample: Sample, fit: Fit, turn: int, checked: Checked = _few_lines) -> Factors:
    """With their errors in the `checked` lines, which may differ with `turn`."""
    backend, ranks = sample.formula.backend, fit.core.shape
    (A, down), (B, across) = (
        _factor(sample, fit, side, *checked(sample, fit, 1 - side, turn)) for side in (0, 1)
    )
    parts = [A[:, : ranks[0]], B[:, : ranks[1]]] if fit.core.size else []
    dtype = real_part(sample.formula.dtype)
    sums = [backend.by_chunks(_column_squares, X, (1, X.shape[1]), dtype) for X in (A, B)]
    sums, parts = backend.evaluate(sums, parts)
    excess, extrapolates = [], False
    for by_chunk, rank, seen in zip(sums, ranks, (down, across), strict=True):
        squares = by_chunk.sum(axis=0).tolist()
        if not math.isfinite(sum(squares[:rank])):
            raise NonFiniteError
        shown = math.sqrt(max(sum(squares[rank:]) - (_LUCK * seen) ** 2, 0.0))
        is_measured = shown == 0 or (shown > 0 and sample.allowed > 0)
        excess.append(shown if is_measured else math.inf)
        extrapolates |= max(squares[:rank], default=0.0) > _LUCK**2
    term = FactoredTerm(parts[0], fit.core, parts[1]) if parts else None
    return Factors(term, excess, extrapolates, [A, B], ranks)
