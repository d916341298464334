"""Direct solves on the host: banded, sparse, or in Fourier space."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from portabug._foundations.sparse import canonical
from portabug._foundations.types import Small, in_precision
from portabug.backend._lu import SparseLU
from portabug.operators import Identity, Operator
from portabug.operators._base import averaged_spectrum, compact_matrix, fraction_of, key_of
from portabug.operators._spectrum import Spectrum, merged

# Up to this half width, or this size, a factorisation for each column costs about one solve.
_WIDEST_BAND, _TINY = 8, 32
_ENTRIES_AT_ONCE = 2**17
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


def _half_width(pattern: Any, order: Small) -> int:
    entries = pattern[order][:, order].tocoo()
    return int(np.abs(entries.row - entries.col).max())


class Pencil:
    """The identity and the operators as E⁻¹ N or N E⁻¹, reordered to make the N narrow."""

    def __init__(self, matrices: list[Any], has_mass: bool, on_the_left: bool) -> None:
        self._has_mass, self._on_the_left, self._n = has_mass, on_the_left, matrices[0].shape[0]
        pattern = scipy.sparse.csr_array(sum(abs(N) + abs(N.T) for N in matrices))
        orders = np.arange(self._n), reverse_cuthill_mckee(pattern, symmetric_mode=True)
        self._width, best = min((_half_width(pattern, order), i) for i, order in enumerate(orders))
        self._order = orders[best] if best else None
        self._matrices = [N[orders[best]][:, orders[best]] if best else N for N in matrices]
        self._norms = np.array([abs(N).sum(axis=1).max() for N in matrices])

    @staticmethod
    def of(operators: list[Operator], n: int) -> Pencil | None:
        mass, on_the_left = common_mass(operators) or (None, True)
        identity = scipy.sparse.eye_array(n, format="csr")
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
            matrix = identity if part is None else compact_matrix(part)
            if matrix is None:
                return None
            matrices.append(canonical(scipy.sparse.csr_array(matrix)))
        return Pencil(matrices, mass is not None, on_the_left)

    @property
    def is_banded(self) -> bool:
        return self._width <= _WIDEST_BAND or self._n <= _TINY

    def affords(self, columns: int) -> bool:
        """Whether a coupled solve for so many columns is cheap enough."""
        entries = (self._width + 1) * columns**2
        work = entries * (self._width + 1) * columns
        is_quick = work <= max(_COUPLED_WORK_A_ROW, _COUPLED_WORK / self._n)
        return is_quick and entries * self._n <= _COUPLED_ENTRIES

    @cached_property
    def _bands(self) -> Small:
        """The matrices in the layout of `solve_banded`."""
        dtype = np.result_type(float, *(N.dtype for N in self._matrices))
        bands = np.zeros((2 * self._width + 1, len(self._matrices), self._n), dtype)
        for i, N in enumerate(self._matrices):
            entries = N.tocoo()
            np.add.at(
                bands, (self._width + entries.row - entries.col, i, entries.col), entries.data
            )
        return bands

    def _entering(self, X: Small) -> Small:
        X = X if self._order is None else X[self._order]
        return self._matrices[0] @ X if self._has_mass and self._on_the_left else X

    def _leaving(self, Z: Small, like: Small) -> Small:
        Z = self._matrices[0] @ Z if self._has_mass and not self._on_the_left else Z
        Z = Z if self._order is None else Z[np.argsort(self._order)]
        return Z.astype(in_precision(Z.dtype, like.dtype), copy=False)

    def solve_columns(self, weights: Small, factors: Small, X: Small) -> Small | None:
        """One banded system for each column. Several are stacked, to save calls."""
        coefficients = -factors.T @ weights
        coefficients[:, 0] += 1 + REGULARISATION * np.abs(coefficients[:, 0])
        loads, width = self._entering(X).T, self._width
        Z = np.empty(loads.shape, np.result_type(coefficients, self._bands, loads))
        count = max(1, _ENTRIES_AT_ONCE // (self._n * (2 * width + 1)))
        for start in range(0, len(Z), count):
            some = slice(start, start + count)
            bands = (coefficients[some] @ self._bands).reshape(2 * width + 1, -1)
            Z[some] = loads[some]
            try:
                Z[some] = scipy.linalg.solve_banded(
                    (width, width), bands, Z[some].ravel(), True, True, check_finite=False
                ).reshape(-1, self._n)
            except np.linalg.LinAlgError:
                return None
        return self._leaving(Z.T, X)

    def solve_coupled(self, weights: Small, blocks: Small, X: Small) -> Small | None:
        """One sparse system for all columns."""
        couplings, scales = balanced(weights, blocks, self._norms / self._norms[0])
        loads = self._entering(X) * scales
        loads = loads.astype(np.result_type(loads, couplings, *(N.dtype for N in self._matrices)))
        Z = (self._block_banded if self.is_banded else self._block_sparse)(couplings, loads.ravel())
        return None if Z is None else self._leaving(Z.reshape(X.shape) * scales, X)

    def _block_banded(self, couplings: Small, loads: Small) -> Small | None:
        k, w = couplings.shape[1], self._width
        reach = min((w + 1) * k, len(loads)) - 1
        # LAPACK's layout, transposed and with room for pivoting: block column, column, diagonal.
        bands = np.zeros((self._n, k, 3 * reach + 1), loads.dtype)
        blocks = np.tensordot(self._bands, couplings, (1, 0)).transpose(1, 3, 0, 2)
        blocks = blocks.reshape(self._n, k, -1)
        for column in range(k):
            first = 2 * reach - w * k - column
            start, stop = max(first, reach), min(first + blocks.shape[2], 3 * reach + 1)
            bands[:, column, start:stop] = blocks[:, column, start - first : stop - first]
        solve = scipy.linalg.get_lapack_funcs("gbsv", (loads,))
        *_, Z, singular = solve(reach, reach, bands.reshape(len(loads), -1).T, loads, True, True)
        return None if singular else np.asarray(Z)

    def _block_sparse(self, couplings: Small, loads: Small) -> Small | None:
        parts = [
            scipy.sparse.kron(N, C, format="bsr")
            for N, C in zip(self._matrices, couplings, strict=True)
        ]
        matrix = sum(parts[1:], parts[0]).tocsc().astype(loads.dtype)
        try:
            return SparseLU(matrix, permc_spec="NATURAL").solve(loads)
        except np.linalg.LinAlgError:
            return None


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
