"""The operators that act on one side of the state, and the solves that they allow."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from portabug._foundations.random import Stream, gaussian
from portabug._foundations.types import DType, Small, Tall, double
from portabug._implicit.averaged import Averaged
from portabug._implicit.pencil import Pencil, common_mass
from portabug._implicit.shifted import ShiftedSolves
from portabug.backend import Backend, _registry, small
from portabug.operators import Operator, inverse
from portabug.operators._base import apply, compact_matrix, may_change

# On a finer grid, the lowest eigenvalue of a fourth derivative could pass for roundoff.
_LONGEST_WITH_NULL_SPACE = 2048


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
