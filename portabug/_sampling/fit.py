"""The skeleton G ≈ G[:, J] M G[I] that fits a sample of G best."""

from __future__ import annotations

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from portabug._foundations.types import Indices, Small
from portabug._sampling.sample import Sample
from portabug.backend import small
from portabug.backend.small import rank_for, tail_norms

# So many lines beyond the pivots are kept. The error is largest there, so they serve as checks.
_SPARE = 2
# Shares of the allowed error: what new pivots leave, and what makes the last pivot idle.
_PIVOT_SHARE, _IDLE_SHARE = 0.25, 0.02
# A feature that has grown so much may now err on its flanks, so they are checked again.
_MOST_GROWTH = 4


class Pivots(NamedTuple):
    """Of one side, as places among its landmarks."""

    order: Indices
    rank: int
    #: The weights of the landmarks. They are kept too, so that the fit is smooth in the operands.
    weights: Small
    #: When last checked: the distance of each from those before it, in units of the norm.
    strengths: Small

    @property
    def chosen(self) -> Indices:
        return self.order[: self.rank]


Cross: TypeAlias = tuple[Pivots, Pivots]


class Fit(NamedTuple):
    """G ≈ (G[:, J] @ left) @ core @ (G[I]ᵀ @ right)ᵀ. The two factors are nearly orthonormal."""

    pivots: Cross
    left: Small
    core: Small
    right: Small
    #: The rows of the two factors at the witnesses.
    factors: tuple[Small, Small]
    #: At the sample, with its weights, and their norm.
    errors: Small
    error: float
    #: Whether some pivot is much stronger than it was. If so, `pivots` have their new strengths.
    has_grown: bool


def _block(sample: Sample, rows: Small, columns: Small) -> Small:
    """The landmarks' entries with those weights, in units of the norm."""
    weights = (rows / (sample.norm or 1.0))[:, None] * columns
    block: Small = sample.entries[: len(rows), : len(columns)] * weights
    return block


def _column_pivots(block: Small, weights: Small, error: float) -> Pivots:
    R, order = small.pivoted_triangle(block)
    rank = rank_for(tail_norms(np.linalg.norm(R, axis=1)), error)
    return Pivots(order[: rank + _SPARE], rank, weights, abs(R.diagonal()[:rank]))


def _new_pivots(sample: Sample) -> Cross:
    """The fewest lines that span the landmarks' block."""
    rows, columns = (np.sqrt(side.sizes) for side in sample.sides)
    rows = rows * sample.emphasis[: len(rows)]
    block, error = _block(sample, rows, columns), _PIVOT_SHARE * sample.limit / (sample.norm or 1.0)
    return _column_pivots(block.T, rows, error), _column_pivots(block, columns, error)


def _fitted(sample: Sample, rows: Pivots, columns: Pivots) -> Fit:
    I, J, unit = rows.chosen, columns.chosen, sample.norm or 1.0  # noqa: E741
    left, core, right = np.zeros((len(J), 0)), np.zeros((0, 0)), np.zeros((len(I), 0))
    has_grown = False
    if len(I) and len(J):
        block = _block(sample, rows.weights, columns.weights)
        (Q, R), (P, T) = small.qr(block[:, J]), small.qr(block[I].T)
        pairs = (rows, abs(T.diagonal())), (columns, abs(R.diagonal()))
        if has_grown := any((now > _MOST_GROWTH * x.strengths).any() for x, now in pairs):
            rows, columns = (x._replace(strengths=now) for x, now in pairs)
        core = unit * small.adjoint(Q).dot(block).dot(P.conj())
        left = small.invert_triangle(R) * (columns.weights[J, None] / unit)
        right = small.invert_triangle(T) * (rows.weights[I, None] / unit)
    A, B = sample.entries[:, J].dot(left), sample.entries[I].T.dot(right)
    down, across = sample.sides[0].weights * sample.emphasis, sample.sides[1].weights
    errors = (A.dot(core) * down[:, None]).dot(B.T * across)
    errors = np.subtract(sample.weighted, errors, out=errors if core.size else None)
    return Fit((rows, columns), left, core, right, (A, B), errors, small.norm(errors), has_grown)


def kept_fit(sample: Sample, pivots: Cross | None) -> Fit | None:
    """None unless the pivots still serve. They are kept, since new ones make the result jump."""
    if pivots is None:
        return None
    fit = _fitted(sample, *pivots)
    last = max(map(small.norm, (fit.core[-1], fit.core[:, -1]))) if fit.core.size else math.inf
    return fit if fit.error <= sample.limit and last >= _IDLE_SHARE * sample.limit else None


def new_fit(sample: Sample) -> Fit:
    return _fitted(sample, *_new_pivots(sample))
