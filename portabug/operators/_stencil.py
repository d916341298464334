"""Finite-difference operators."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from portabug._foundations import checks
from portabug._foundations.types import DType, Small
from portabug.backend import Backend, Band, _registry
from portabug.operators._base import Action, Operator, digest
from portabug.operators._spectrum import Spectrum


def _finite(name: str, values: Any) -> Small:
    array = _registry.move(_registry.numeric(name, values), _registry.host())
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite")
    return np.array(array)


def _corner(name: str, rows: Any, weights: Small, offsets: Small, n: int, flip: bool) -> Small:
    """What turns the first rows of the plain stencil (the last, if flipped) into `rows`."""
    if rows is None:
        return np.zeros((0, 0))
    if isinstance(rows, list | tuple) and rows and checks.converted(name, rows[0]).ndim == 0:
        rows = [rows]
    given = [_finite(name, row) for row in rows]
    if any(row.ndim != 1 or len(row) > n for row in given):
        raise ValueError(f"{name} must be a list of rows of at most n = {n} weights each")
    if flip:
        given, offsets = [row[::-1] for row in reversed(given)], -offsets
    width = min(n, max([len(given) + max(0, int(offsets.max())), *map(len, given)]))
    corner = np.zeros((len(given), width), np.result_type(weights, *given))
    for i, row in enumerate(given):
        corner[i, : len(row)] = row
        inside = (i + offsets >= 0) & (i + offsets < n)
        np.subtract.at(corner[i], i + offsets[inside], weights[inside])
    return corner[::-1, ::-1] if flip else corner


class Stencil(Operator):
    """The n×n operator with (A x)[i] = Σ weights[k] · x[i + offsets[k]].

    Parameters
    ----------
    weights : sequence of numbers
    offsets : sequence of ints
    n : int
    periodic : bool, default False
        Whether values beyond the ends wrap around. Otherwise they count as zero.
    top : list of rows, optional
        They replace the first rows. Each starts in the first column.
    bottom : list of rows, optional
        They replace the last rows. Each ends in the last column.

    Examples
    --------
    >>> D = pb.operators.Stencil([-0.5, 0.5], [-1, 1], 4, top=[[-1, 1]], bottom=[[-1, 1]])
    >>> D @ np.array([0.0, 1.0, 4.0, 9.0])
    array([1., 2., 4., 5.])
    """

    def __init__(
        self,
        weights: Any,
        offsets: Any,
        n: int,
        periodic: bool = False,
        *,
        top: Any = None,
        bottom: Any = None,
    ) -> None:
        n, values = checks.integer("n", n), checks.flattened(_finite("weights", weights))
        shifts = checks.flattened(given := np.array(checks.converted("offsets", offsets)))
        if given.ndim == 2 and given.dtype.kind == "f" and not (given % 1).any():
            shifts = shifts.astype(np.intp)  # MATLAB's integers are doubles.
        if values.ndim != 1 or values.size == 0 or values.shape != shifts.shape:
            raise ValueError(
                "weights and offsets must be vectors of one length, "
                f"got shapes {values.shape} and {shifts.shape}"
            )
        if shifts.dtype.kind not in "iu":
            raise TypeError(f"offsets must be integers, got {offsets!r}")
        if periodic and (top is not None or bottom is not None):
            raise ValueError("a periodic stencil has no boundary rows: drop top and bottom")
        shifts = shifts.astype(np.intp)
        first = _corner("top", top, values, shifts, n, flip=False)
        last = _corner("bottom", bottom, values, shifts, n, flip=True)
        if len(first) + len(last) > n:
            raise ValueError(f"top and bottom have {len(first) + len(last)} rows, but n = {n}")
        self._adopt(Band(values, shifts, n, bool(periodic), first, last))

    def _adopt(self, band: Band) -> Stencil:
        corners = [corner for corner in (band.top, band.bottom) if corner.size]
        super().__init__((band.n, band.n), np.result_type(band.weights, *corners))
        self._band = band
        return self

    @staticmethod
    def _of(band: Band) -> Stencil:
        return Stencil.__new__(Stencil)._adopt(band)

    def _prepare(self, backend: Backend, dtype: DType) -> Action:
        return backend.stencil(
            self._band.with_values(lambda v: v.astype(dtype) if v.size else np.zeros((0, 0), dtype))
        )

    def _transposed(self) -> Operator:
        return self._of(self._band.transposed())

    def _conjugated(self) -> Operator:
        return self._of(self._band.with_values(np.conj))

    def _explicit(self) -> Any:
        return self._band.rows(np.arange(self._band.n))

    def _fill(self) -> tuple[float, float]:
        band = self._band
        entries = len(band.weights) * band.n + band.top.size + band.bottom.size
        return entries / band.n, entries

    def _sparse_rows(self, indices: Small) -> Any:
        return self._band.rows(indices)

    def _contents(self) -> Hashable:
        band = self._band
        return band.periodic, digest(band.weights, band.offsets, band.top, band.bottom)

    def _spectrum(self) -> Spectrum | None:
        band = self._band
        if not band.periodic:
            return None
        angles = 2j * np.pi * np.fft.fftfreq(band.n)[:, None] * band.offsets
        # expm1 keeps the small eigenvalues of a difference operator from cancelling.
        symbol = np.expm1(angles) @ band.weights + band.weights.sum()
        return Spectrum.on_grid(symbol, is_fourier=True)
