"""The map Y ↦ Σ weight · A Y Bᵀ, with its terms gathered into as few products as is safe."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from portabug._algebra.traced import LinearTerm
from portabug._foundations.cache import Recent
from portabug._foundations.errors import NonFiniteError
from portabug._foundations.random import Stream, gaussian
from portabug._foundations.types import DType, Small, Tall, double
from portabug._stiff.direct import Averaged, Pencil, common_mass, on_host
from portabug._stiff.shifted import ShiftedSolves
from portabug.backend import Backend
from portabug.operators import Identity, Operator, inverse, wrap
from portabug.operators._base import apply, compact_matrix, key_of, may_change

# On a finer grid, the lowest eigenvalue of a fourth derivative could pass for roundoff.
_LONGEST_WITH_NULL_SPACE = 2048
# Terms whose sizes differ by more than this stay apart, so that the smaller is not rounded away.
_COMPARABLE = 1e6
_SIDES_KEPT = 4


class Side:
    """In all weights, index 0 stands for the identity and index i + 1 for `operators[i]`."""

    def __init__(self, operators: list[Operator], backend: Backend, n: int, dtype: DType) -> None:
        self.operators, self.backend, self.n = operators, backend, n
        self.dtype = np.result_type(float, *(A.dtype for A in operators))
        self.may_change = any(map(may_change, operators))
        X = gaussian(backend, n, 1, dtype, (0, Stream.IMPLICIT))
        X = backend.cast(X, double(dtype)) if backend.is_host else X
        images = [X, *(apply(A, backend, X) for A in operators)]
        peaks, images = backend.evaluate(list(map(backend.peak, images)), images)
        units = [float(peak) if 0 < peak < math.inf else 1.0 for peak in peaks]
        scaled = [Z / unit for Z, unit in zip(images, units, strict=True)]
        grams, _ = backend.evaluate([backend.gram([Z], [Z]) for Z in scaled])
        norms = np.sqrt(np.abs(np.ravel(grams)), dtype=float) * units
        #: About the root mean square of each operator's singular values.
        self.sizes: Small = norms / norms[0]
        self._shifted = ShiftedSolves(operators, self.sizes, backend, n)

    @cached_property
    def metric(self) -> Operator | None:
        """The inner product in which operators with a mass matrix are symmetric or dissipative."""
        if (found := common_mass(self.operators)) is None:
            return None
        mass, is_on_the_left = found
        return mass if is_on_the_left else inverse(mass)

    @cached_property
    def _pencil(self) -> Pencil | None:
        return Pencil.of(self.operators, self.n, self.backend)

    @cached_property
    def _averaged(self) -> Averaged | None:
        return Averaged.of(self.operators, self.n)

    def solve_columns(self, weights: Small, factors: Small, X: Tall) -> tuple[Tall, bool]:
        """Roughly (I − Σ_g factors[g, k] · Σᵢ weights[g, i] · Aᵢ)⁻¹ on each column k of X.

        The flag is False if an operator had to be left out.
        """
        if (pencil := self._pencil) is not None and pencil.is_banded:
            Z = pencil.solve_columns(weights, factors, X)
            return (X, False) if Z is None else (Z, True)
        return self._shifted.solve_columns(weights, factors, X)

    def solve_coupled(self, weights: Small, blocks: Small, X: Tall) -> Tall | None:
        """Roughly Z with Z − Σ_g (Σᵢ weights[g, i] · Aᵢ) Z blocks[g]ᵀ = X, or None if too dear."""
        if (pencil := self._pencil) is not None and pencil.affords(X.shape[1]):
            return pencil.solve_coupled(weights, blocks, X)
        if (averaged := self._averaged) is None or not averaged.affords(X.shape[1]):
            return None
        return on_host(self.backend, partial(averaged.solve_coupled, weights, blocks), X)

    @cached_property
    def _magnitudes(self) -> list[Operator | None]:
        matrices = map(compact_matrix, self.operators)
        return [None if M is None else wrap(abs(M)) for M in matrices]

    def magnitudes(self, X: Tall) -> list[Tall]:
        """|A| |X| for the identity and each operator, which sets the roundoff in A X."""
        if self.n > _LONGEST_WITH_NULL_SPACE:
            return []
        sizes = self.backend.xp.abs(X)
        return [X, *(apply(A, self.backend, sizes) if A else 0 * sizes for A in self._magnitudes)]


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
