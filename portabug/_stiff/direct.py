"""Direct solves: banded ones on the backend, and on the host those by sparse LU or by FFT."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse

from portabug._foundations.types import Small, Tall, in_precision
from portabug._stiff.columns import scaled_columns
from portabug.backend import Backend, _registry, small
from portabug.backend._banded import BandedSolve, Pattern
from portabug.backend._lu import SparseLU
from portabug.operators import Identity, Operator
from portabug.operators._base import apply, averaged_spectrum, compact_matrix, fraction_of, key_of
from portabug.operators._matrices import selection
from portabug.operators._spectrum import Spectrum, merged

# Up to this half width, or this size, a factorisation for each column costs about one solve.
_WIDEST_BAND, _TINY = 8, 32
# A coupled solve may take this many operations for each row, or this many in all.
_COUPLED_WORK_A_ROW, _COUPLED_WORK = 3e6, 2e9
_COUPLED_ENTRIES = 2**25
# Keeps an identity from being rounded away beside a huge operator with a null space.
REGULARISATION = 16 * np.finfo(float).eps
_AVERAGED_ENTRIES = 2**24


def common_mass(operators: list[Operator]) -> tuple[Operator, bool] | None:
    """The one mass matrix E among the operators, and whether E⁻¹ is their first factor."""
    for on_the_left in True, False:
        fractions = [fraction_of(A, on_the_left) for A in operators]
        masses = {key_of(fraction.mass): fraction.mass for fraction in fractions if fraction}
        unfit = (
            fraction is None and fraction_of(A, not on_the_left)
            for A, fraction in zip(operators, fractions, strict=True)
        )
        if len(masses) == 1 and not any(unfit):
            return next(iter(masses.values())), on_the_left
    return None


def balanced(weights: Small, blocks: Small, norms: Small) -> tuple[Small, Small]:
    """For each operator, how it couples the columns, after they are scaled to a like stiffness."""
    sizes = np.abs(weights) @ norms
    scales = (1 + sizes @ np.abs(np.diagonal(blocks, axis1=1, axis2=2))) ** -0.5
    couplings = -np.tensordot(weights.T, blocks, 1)
    couplings[0] += np.diag(1 + REGULARISATION * np.abs(couplings[0].diagonal()))
    return couplings * np.outer(scales, scales), scales


def on_host(backend: Backend, solve: Callable[[Small], Small | None], X: Tall) -> Tall | None:
    (fetched,), _ = backend.evaluate([X])
    result = solve(fetched)
    if result is None or not np.isfinite(small.largest(result)):
        return None
    result = result.astype(in_precision(result.dtype, fetched.dtype), copy=False)
    moved: Tall = backend.as_tall(_registry.move(result, backend), X)
    return moved


class Pencil:
    """The identity and the operators as E⁻¹ N or N E⁻¹, reordered to make the N narrow."""

    def __init__(
        self, matrices: list[Any], mass: Operator | None, on_the_left: bool, backend: Backend
    ) -> None:
        self._n, self._backend = matrices[0].shape[0], backend
        self._pattern = pattern = Pattern(matrices)
        self._norms = np.array(
            [np.bincount(i, np.abs(x), self._n).max() for i, _, x in pattern.entries]
        )
        order = None if pattern.order is None else selection(pattern.order, self._n)
        self._entering = [A for A in (on_the_left and mass, order) if A]
        self._leaving = [A for A in (order and order.T, not on_the_left and mass) if A]

    @staticmethod
    def of(operators: list[Operator], n: int, backend: Backend) -> Pencil | None:
        mass, on_the_left = common_mass(operators) or (None, True)
        parts: list[Operator | None] = [mass]
        for A in operators:
            if mass is None:
                parts.append(A)
            elif fraction := fraction_of(A, on_the_left):
                parts.append(fraction.numerator)
            else:
                parts.append(mass @ A if on_the_left else A @ mass)
        matrices = []
        for part in parts:
            if (matrix := compact_matrix(part or Identity(n))) is None:
                return None
            matrices.append(scipy.sparse.csr_array(matrix))
        return Pencil(matrices, mass, on_the_left, backend)

    @property
    def is_banded(self) -> bool:
        return self._pattern.width <= _WIDEST_BAND or self._n <= _TINY

    def affords(self, columns: int) -> bool:
        """Whether a coupled solve for so many columns is cheap enough."""
        entries = (self._pattern.width + 1) * columns**2
        work = entries * (self._pattern.width + 1) * columns
        is_quick = work <= max(_COUPLED_WORK_A_ROW, _COUPLED_WORK / self._n)
        return is_quick and entries * self._n <= _COUPLED_ENTRIES

    @cached_property
    def _banded(self) -> BandedSolve:
        return self._backend.banded(self._pattern.bands())

    def _solved(self, solve: Callable[[Tall], Tall | None], X: Tall) -> Tall | None:
        backend, Z = self._backend, X
        for A in self._entering:
            Z = apply(A, backend, Z)
        if (solution := solve(Z)) is None:
            return None
        for A in self._leaving:
            solution = apply(A, backend, solution)
        (peak,), (solution,) = backend.evaluate([backend.peak(solution)], [solution])
        return backend.as_tall(solution, X) if np.isfinite(peak) else None

    def solve_columns(self, weights: Small, factors: Small, X: Tall) -> Tall | None:
        """One banded system for each column."""
        coefficients = -factors.T @ weights
        coefficients[:, 0] += 1 + REGULARISATION * np.abs(coefficients[:, 0])
        return self._solved(partial(self._banded, coefficients[:, :, None, None]), X)

    def solve_coupled(self, weights: Small, blocks: Small, X: Tall) -> Tall | None:
        """One sparse system for all columns."""
        couplings, scales = balanced(weights, blocks, self._norms / self._norms[0])
        solve: Callable[[Tall], Tall | None] = partial(self._banded, couplings[None])
        if not self.is_banded:
            solve = partial(on_host, self._backend, partial(self._block_sparse, couplings))
        Z = self._solved(solve, scaled_columns(self._backend, X, scales))
        return None if Z is None else scaled_columns(self._backend, Z, scales)

    def _block_sparse(self, couplings: Small, X: Small) -> Small | None:
        shape = self._n, self._n
        parts = [
            scipy.sparse.kron(scipy.sparse.coo_array((x, (i, j)), shape), C, format="bsr")
            for (i, j, x), C in zip(self._pattern.entries, couplings, strict=True)
        ]
        matrix = sum(parts[1:], parts[0]).tocsc()
        dtype = np.result_type(matrix.dtype, X.dtype)
        try:
            lu = SparseLU(matrix.astype(dtype), permc_spec="NATURAL")
        except np.linalg.LinAlgError:
            return None
        return lu.solve(X.astype(dtype).ravel()).reshape(X.shape)


class Averaged:
    def __init__(self, spectra: list[Spectrum], n: int, is_real: bool) -> None:
        self._grid, self._axes, _ = spectra[0].layout(n)
        self._symbols = np.stack([spectrum.layout(n)[2] for spectrum in spectra], axis=-1)
        self._is_real = is_real

    @staticmethod
    def of(operators: list[Operator], n: int) -> Averaged | None:
        spectra = [averaged_spectrum(A) for A in (Identity(n), *operators)]
        zero = merged(lambda *values: np.zeros(np.broadcast(*values).shape), *spectra)
        if zero is None or not zero.axes:
            return None
        aligned = [merged(np.add, zero, spectrum) or zero for spectrum in spectra]
        return Averaged(aligned, n, all(A.dtype.kind != "c" for A in operators))

    def affords(self, columns: int) -> bool:
        return self._symbols[..., 0].size * columns**2 <= _AVERAGED_ENTRIES

    def solve_coupled(self, weights: Small, blocks: Small, X: Small) -> Small | None:
        """One small system for each wave number."""
        norms = np.abs(self._symbols).reshape(-1, weights.shape[1]).max(axis=0)
        couplings, scales = balanced(weights, blocks, norms)
        loads = scipy.fft.fftn((X * scales).reshape(*self._grid, -1), axes=self._axes)
        try:
            Z = np.linalg.solve(np.tensordot(self._symbols, couplings, 1), loads[..., None])
        except np.linalg.LinAlgError:
            return None
        result: Small = scipy.fft.ifftn(Z[..., 0], axes=self._axes).reshape(X.shape) * scales
        if self._is_real and "c" not in X.dtype.kind + couplings.dtype.kind:
            result = result.real
        return result.astype(in_precision(result.dtype, X.dtype))
