"""Coupled solves in Fourier space, with each variable coefficient replaced by its mean."""

from __future__ import annotations

import numpy as np
import scipy.fft

from portabug._foundations.types import Small, in_precision
from portabug._implicit.pencil import balanced
from portabug.operators import Identity, Operator
from portabug.operators._base import averaged_spectrum
from portabug.operators._spectrum import Spectrum, merged

_MOST_ENTRIES = 2**24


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
        return self._symbols[..., 0].size * columns**2 <= _MOST_ENTRIES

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
