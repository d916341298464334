"""The map Y ↦ Σ weight · A Y Bᵀ, with its terms gathered into as few products as is safe."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from portabug._algebra.traced import LinearTerm
from portabug._foundations.cache import Recent
from portabug._foundations.errors import NonFiniteError
from portabug._foundations.random import Stream, gaussian
from portabug._foundations.types import DType, Small, Tall, double
from portabug._stiff.direct import Averaged, Pencil, common_mass
from portabug._stiff.shifted import ShiftedSolves
from portabug.backend import Backend, _registry, small
from portabug.operators import Identity, Operator, inverse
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
        images, _ = backend.evaluate([X, *(apply(A, backend, X) for A in operators)])
        norms = np.array([small.norm(image.astype(double(image.dtype))) for image in images])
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
        return Pencil.of(self.operators, self.n)

    @cached_property
    def _averaged(self) -> Averaged | None:
        return Averaged.of(self.operators, self.n)

    def _on_host(self, solve: Callable[[Small], Small | None], X: Tall) -> Tall | None:
        (fetched,), _ = self.backend.evaluate([X])
        result = solve(fetched)
        if result is None or not math.isfinite(small.largest(result)):
            return None
        moved: Tall = self.backend.as_tall(_registry.move(result, self.backend), X)
        return moved

    def solve_columns(self, weights: Small, factors: Small, X: Tall) -> tuple[Tall, bool]:
        """Roughly (I − Σ_g factors[g, k] · Σᵢ weights[g, i] · Aᵢ)⁻¹ on each column k of X.

        The flag is False if an operator had to be left out.
        """
        if (pencil := self._pencil) is not None and pencil.is_banded:
            Z = self._on_host(lambda X: pencil.solve_columns(weights, factors, X), X)
            return (X, False) if Z is None else (Z, True)
        return self._shifted.solve_columns(weights, factors, X)

    def solve_coupled(self, weights: Small, blocks: Small, X: Tall) -> Tall | None:
        """Roughly Z with Z − Σ_g (Σᵢ weights[g, i] · Aᵢ) Z blocks[g]ᵀ = X, or None if too dear."""
        solver: Pencil | Averaged | None = self._pencil
        if solver is None or not solver.affords(X.shape[1]):
            solver = self._averaged
        if solver is None or not solver.affords(X.shape[1]):
            return None
        return self._on_host(partial(solver.solve_coupled, weights, blocks), X)

    def rounding(self, X: Small) -> Small:
        """For each operator and column x, ‖|A| |x|‖, which sets the roundoff in A x."""
        lengths = [np.linalg.norm(X, axis=0)]
        for A in self.operators:
            matrix = compact_matrix(A) if self.n <= _LONGEST_WITH_NULL_SPACE else None
            image = 0 * X if matrix is None else abs(matrix) @ np.abs(X)
            lengths.append(np.linalg.norm(image, axis=0))
        return np.array(lengths)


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
