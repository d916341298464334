"""The map Y ↦ Σ weight · A Y Bᵀ, with its terms gathered into as few products as is safe."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from portabug._algebra.traced import LinearTerm
from portabug._foundations.errors import NonFiniteError
from portabug._foundations.types import DType, Small
from portabug._implicit.recent import Recent
from portabug._implicit.side import Side
from portabug.backend import Backend
from portabug.operators import Identity, Operator
from portabug.operators._base import key_of

# Terms whose sizes differ by more than this stay apart, so that the smaller is not rounded away.
_COMPARABLE = 1e6
_SIDES_KEPT = 4


class LinearMap(NamedTuple):
    """The sum over g of (Σᵢ left_weights[g, i] · Aᵢ) Y (Σⱼ right_weights[g, j] · Bⱼ)ᵀ.

    The Aᵢ and Bⱼ are the operators of the two sides.
    """

    left: Side
    right: Side
    left_weights: Small
    right_weights: Small
    #: A typical magnitude of each product, before any cancellation within it.
    sizes: Small

    @property
    def is_complex(self) -> bool:
        parts = self.left, self.right, self.left_weights, self.right_weights
        return any(part.dtype.kind == "c" for part in parts)


def operator_key(operator: Operator | None) -> Hashable:
    return None if operator is None or isinstance(operator, Identity) else key_of(operator)


class LinearMaps:
    """Makes the maps of a run. Equal operators keep their factorisations from call to call of f."""

    def __init__(self) -> None:
        self._sides: Recent[Side] = Recent(_SIDES_KEPT)

    def _side(
        self, operators: list[Operator | None], backend: Backend, n: int, dtype: DType
    ) -> tuple[Side, list[int]]:
        keys = list(map(operator_key, operators))
        distinct = {key: A for key, A in zip(keys, operators, strict=True) if key and A}
        side = self._sides.get(
            (backend, n, dtype, *distinct), lambda: Side(list(distinct.values()), backend, n, dtype)
        )
        places = {key: i for i, key in enumerate([None, *distinct])}
        return side, [places[key] for key in keys]

    def of(
        self, terms: Sequence[LinearTerm], backend: Backend, shape: tuple[int, int], dtype: DType
    ) -> LinearMap:
        left, rows = self._side([term.left for term in terms], backend, shape[0], dtype)
        right, columns = self._side([term.right for term in terms], backend, shape[1], dtype)
        weights = np.array([term.weight for term in terms])
        weights = weights if weights.imag.any() else weights.real.astype(float)
        return _gathered(left, right, weights, np.array(rows), np.array(columns))


def _gathered(left: Side, right: Side, weights: Small, rows: Small, columns: Small) -> LinearMap:
    """Join each term, from the largest down, with those that share one of its operators."""
    sizes = np.abs(weights) * left.sizes[rows] * right.sizes[columns]
    if not np.isfinite(sizes).all():
        raise NonFiniteError
    pending = np.ones(len(sizes), bool)
    lefts, rights = (np.zeros((len(sizes), len(s.sizes)), weights.dtype) for s in (left, right))
    totals: list[float] = []
    while pending.any():
        k, g = int(np.argmax(np.where(pending, sizes, -1))), len(totals)
        comparable = pending & (sizes * _COMPARABLE >= sizes[k])
        same_left, same_right = (comparable & (i == i[k]) for i in (rows, columns))
        if sizes[same_left].sum() >= sizes[same_right].sum():
            joined, lefts[g, rows[k]] = same_left, 1
            np.add.at(rights[g], columns[joined], weights[joined])
        else:
            joined, rights[g, columns[k]] = same_right, 1
            np.add.at(lefts[g], rows[joined], weights[joined])
        pending &= ~joined
        totals.append(sizes[joined].sum())
    return LinearMap(left, right, lefts[: len(totals)], rights[: len(totals)], np.array(totals))
