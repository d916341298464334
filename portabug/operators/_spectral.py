"""Operators that are diagonal on the grid or in Fourier space."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from portabug import _registry
from portabug._types import Array, DType, Small, epsilon, real_part
from portabug.backend import Backend
from portabug.operators._base import Action, Operator, fourier_action, scale_rows


def _vector(name: str, values: Any) -> Array:
    vector = _registry.numeric(name, values)
    if vector.ndim != 1 or vector.shape[0] == 0:
        raise ValueError(f"{name} must be a vector, got shape {tuple(vector.shape)}")
    return _registry.owner(vector).snapshot(vector)


def _mirrored(symbol: Small) -> Small:
    return np.roll(symbol[::-1], 1)


class Diagonal(Operator):
    """The diagonal matrix with the given `values`."""

    def __init__(self, values: Any) -> None:
        self._values = _vector("values", values)
        self._owner = _registry.owner(self._values)
        n = self._values.shape[0]
        super().__init__((n, n), self._owner.dtype(self._values))

    def _prepare(self, backend: Backend, dtype: DType) -> Action:
        column = _registry.move(self._owner.cast(self._values, dtype)[:, None], backend)
        return lambda X: scale_rows(backend, column, X)

    def _prepare_shifted(self, backend: Backend, dtype: DType, shift: float) -> Action:
        return Diagonal(1 / (1 - shift * self._values))._prepare(backend, dtype)

    def _transposed(self) -> Operator:
        return self

    def _conjugated(self) -> Operator:
        return Diagonal(self._owner.conj(self._values))

    def _explicit(self) -> Any:
        return scipy.sparse.diags_array(self._owner.to_numpy(self._values), format="csr")


class Fourier(Operator):
    """The periodic operator x ↦ ifft(symbol · fft(x)), with `symbol` in `numpy.fft` order.

    It is real if `symbol[-k]` is the conjugate of `symbol[k]`. On an even grid the Nyquist mode is
    its own partner: if only its entry breaks that rule, as in the derivative `1j * k`, its
    imaginary part is dropped and the operator is real. `real=False` keeps the symbol as given.
    """

    def __init__(self, symbol: Any, *, real: bool | None = None) -> None:
        vector = _vector("symbol", symbol)
        values = _registry.owner(vector).to_numpy(vector).copy()
        if not np.isfinite(values).all():
            raise ValueError("symbol must be finite; look for a division by the zero mode")
        n = len(values)
        defect = np.abs(values - _mirrored(values).conj())
        has_nyquist = n % 2 == 0 and n > 2
        if has_nyquist:
            defect[n // 2] = 0
        symmetric = bool(defect.max() <= 16 * epsilon(values.dtype) * np.abs(values).max())
        if real and not symmetric:
            raise ValueError("real=True needs symbol[-k] to be the conjugate of symbol[k]")
        real = symmetric if real is None else real
        if real and has_nyquist:
            values[n // 2] = values[n // 2].real
        dtype = real_part(values.dtype) if real else np.result_type(values.dtype, 1j)
        super().__init__((n, n), dtype)
        self._values = values

    def _prepare(self, backend: Backend, dtype: DType) -> Action:
        return fourier_action(backend, self._values, dtype, self.dtype)

    def _transposed(self) -> Operator:
        return Fourier(_mirrored(self._values), real=self.dtype.kind != "c")

    def _conjugated(self) -> Operator:
        return Fourier(_mirrored(self._values).conj(), real=False)

    def _symbol(self) -> Small:
        return self._values
