"""Operators that are diagonal on the grid or in Fourier space."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import scipy.sparse

from portabug._foundations import checks
from portabug._foundations.types import Array, DType, Small, epsilon, real_part
from portabug.backend import Backend, _registry
from portabug.operators._base import Action, Operator, digest, own_copy
from portabug.operators._multipliers import multiplier_action, scale_rows
from portabug.operators._spectrum import Spectrum


def _vector(name: str, values: Any) -> Array:
    vector = checks.flattened(_registry.numeric(name, values))
    if vector.ndim != 1 or vector.shape[0] == 0:
        raise ValueError(f"{name} must be a vector, got shape {tuple(vector.shape)}")
    return own_copy(vector)


def _mirrored(symbol: Small) -> Small:
    """The symbol at −k."""
    return np.roll(np.flip(symbol), 1, axis=tuple(range(symbol.ndim)))


def _nyquist_modes(grid: tuple[int, ...]) -> Small:
    """A mask of the modes that have the highest wave number along some even axis."""
    mask = np.zeros(grid, bool)
    for axis, n in enumerate(grid):
        if n % 2 == 0 and n > 2:
            np.moveaxis(mask, axis, 0)[n // 2] = True
    return mask


class Identity(Operator):
    """The n×n identity. In `kron` it stands for an axis that is left alone, and costs nothing.

    Parameters
    ----------
    n : int

    Examples
    --------
    >>> pb.operators.Identity(2) @ np.array([1.0, 2.0])
    array([1., 2.])
    """

    def __init__(self, n: int) -> None:
        n = checks.integer("n", n)
        super().__init__((n, n), np.dtype(float))

    def _prepare(self, backend: Backend, dtype: DType) -> Action:
        return lambda X: X

    def _transposed(self) -> Operator:
        return self

    def _conjugated(self) -> Operator:
        return self

    def _explicit(self) -> Any:
        return scipy.sparse.eye_array(self.shape[0], format="csr")

    def _spectrum(self) -> Spectrum:
        return Spectrum(np.ones(()))

    def _contents(self) -> Hashable:
        return ()


class Diagonal(Operator):
    """A diagonal matrix.

    Parameters
    ----------
    values : array of shape (n,)
        The diagonal. It is copied.

    Examples
    --------
    >>> pb.operators.Diagonal([1, 10]) @ np.array([1.0, 2.0])
    array([ 1., 20.])
    """

    def __init__(self, values: Any) -> None:
        self._values = _vector("values", values)
        self._owner = _registry.owner(self._values)
        n = self._values.shape[0]
        super().__init__((n, n), self._owner.dtype(self._values))

    def _prepare(self, backend: Backend, dtype: DType) -> Action:
        column = _registry.move(self._owner.cast(self._values, dtype)[:, None], backend)
        (column,) = backend.defer([column])
        return lambda X: scale_rows(backend, column, X)

    def _prepare_shifted(self, backend: Backend, dtype: DType, shift: complex) -> Action:
        return Diagonal(1 / (1 - shift * self._values))._prepare(backend, dtype)

    def _transposed(self) -> Operator:
        return self

    def _conjugated(self) -> Operator:
        return Diagonal(self._owner.conj(self._values))

    def _is_finite(self) -> bool:
        return self._owner.lazy or bool(np.isfinite(self._owner.to_numpy(self._values)).all())

    def _explicit(self) -> Any:
        places = np.arange(self.shape[0] + 1)
        values = np.array(self._owner.to_numpy(self._values))
        return scipy.sparse.csr_array((values, places[:-1], places), self.shape)

    def _fill(self) -> tuple[float, float]:
        return 1.0, self.shape[0]

    def _spectrum(self) -> Spectrum:
        return Spectrum.on_grid(self._owner.to_numpy(self._values), is_fourier=False)

    def _contents(self) -> Hashable:
        return digest(self._owner.to_numpy(self._values))


class Fourier(Operator):
    """The periodic operator x ↦ ifftn(symbol · fftn(x)).

    Parameters
    ----------
    symbol : array
        The multiplier, in the order of `numpy.fft`. The grid has its shape, in any number of
        dimensions, and is flattened in C order.
    real : bool, optional
        By default, the operator is real if `symbol[-k]` is the conjugate of `symbol[k]`. On an
        even axis the Nyquist wave number is its own partner. If only its entries break that rule,
        as in the derivative `1j * k`, the operator is real too, and gives the real part of the
        formula above. False keeps the symbol as given, and True requires a real operator.

    Examples
    --------
    >>> x, k = np.arange(8) * np.pi / 4, np.fft.fftfreq(8, 1 / 8)
    >>> np.allclose(pb.operators.Fourier(1j * k) @ np.sin(x), np.cos(x))
    True
    """

    def __init__(self, symbol: Any, *, real: bool | None = None) -> None:
        given = _registry.numeric("symbol", symbol)
        values = _registry.owner(given).to_numpy(given).copy()
        if values.ndim == 0 or values.size == 0:
            raise ValueError(f"symbol must have the shape of the grid, got shape {values.shape}")
        if not np.isfinite(values).all():
            raise ValueError("symbol must be finite; look for a division by the zero mode")
        partners, nyquist = _mirrored(values).conj(), _nyquist_modes(values.shape)
        defect = np.abs(values - partners)[~nyquist].max()
        symmetric = bool(defect <= 16 * epsilon(values.dtype) * np.abs(values).max())
        if real and not symmetric:
            raise ValueError("real=True needs symbol[-k] to be the conjugate of symbol[k]")
        real = symmetric if real is None else real
        if real:
            values[nyquist] = (values[nyquist] + partners[nyquist]) / 2
        dtype = real_part(values.dtype) if real else np.result_type(values.dtype, 1j)
        super().__init__((values.size, values.size), dtype)
        self._values = values

    def _prepare(self, backend: Backend, dtype: DType) -> Action:
        return multiplier_action(backend, self._spectrum(), self.shape[0], dtype, self.dtype)

    def _transposed(self) -> Operator:
        return Fourier(_mirrored(self._values), real=self.dtype.kind != "c")

    def _conjugated(self) -> Operator:
        return Fourier(_mirrored(self._values).conj(), real=False)

    def _spectrum(self) -> Spectrum:
        return Spectrum.on_grid(self._values, is_fourier=True)

    def _contents(self) -> Hashable:
        return self.dtype, digest(self._values)
