"""The operators behind NumPy's functions that are linear along an axis."""

from __future__ import annotations

import math
from collections.abc import Hashable
from functools import partial

import numpy as np

from portabug._foundations.types import Array, DType, absorbing
from portabug.backend import Backend
from portabug.operators._base import Action, Operator


class FourierTransform(Operator):
    """The discrete Fourier transform, or its inverse."""

    def __init__(self, n: int, inverse: bool) -> None:
        super().__init__((n, n), np.dtype(complex))
        self._inverse = inverse

    def _prepare(self, backend: Backend, dtype: DType) -> Action:
        return partial(backend.fft, inverse=self._inverse)

    def _norm(self, backend: Backend, dtype: DType) -> float:
        return float(self.shape[0] ** (-0.5 if self._inverse else 0.5))

    def _transposed(self) -> Operator:
        return self

    def _conjugated(self) -> Operator:
        n = self.shape[0]
        return FourierTransform(n, not self._inverse) * (1 / n if self._inverse else n)

    def _contents(self) -> Hashable:
        return self._inverse


def _running_sums(backward: bool, backend: Backend) -> Action:
    xp = backend.xp

    def action(X: Array) -> Array:
        if backward:
            return xp.flip(xp.cumulative_sum(xp.flip(X, axis=0), axis=0), axis=0)
        return xp.cumulative_sum(X, axis=0)

    return action


class CumulativeSum(Operator):
    """The sums from the first row to each, or from each to the last."""

    def __init__(self, n: int, backward: bool = False) -> None:
        super().__init__((n, n), np.dtype(float))
        self._backward = backward

    def _prepare(self, backend: Backend, dtype: DType) -> Action:
        return backend.whole_columns(partial(_running_sums, self._backward), self.shape[0], dtype)

    def _transposed(self) -> Operator:
        return CumulativeSum(self.shape[0], not self._backward)

    def _contents(self) -> Hashable:
        return self._backward

    def _conjugated(self) -> Operator:
        return self


def _trigonometric_sums(
    n: int, period: int, out: float, into: float, is_sine: bool, dtype: DType, backend: Backend
) -> Action:
    """They are parts of a Fourier transform of twice the half period, between two phases."""
    xp, kind, index = backend.xp, absorbing(dtype, np.dtype(complex)), np.arange(n)[:, None]
    before = np.exp(-2j * np.pi / period * out * index)
    after = np.exp(-2j * np.pi / period * into * (index + out)) * (1j if is_sine else 1)
    first, last = backend.asarray(before.astype(kind)), backend.asarray(after.astype(kind))

    def of_real(X: Array) -> Array:
        zeros = xp.zeros((period - n, X.shape[1]), dtype=first.dtype, device=backend.device)
        return xp.real(last * backend.fft(xp.concat([first * backend.cast(X, kind), zeros]))[:n, :])

    def action(X: Array) -> Array:
        if backend.dtype(X).kind != "c":
            return of_real(X)
        real, imag = (backend.cast(of_real(part(X)), kind) for part in (xp.real, xp.imag))
        return real + 1j * imag

    return action


class Trigonometric(Operator):
    """The entries cos(π (k + out)(j + into) / half_period), or those of the sine."""

    def __init__(self, n: int, out: float, into: float, is_sine: bool) -> None:
        super().__init__((n, n), np.dtype(float))
        self._shifts, self._is_sine = (out, into), is_sine
        self.half_period = n + (round(2 * out - 1) if out == into else 0)

    def _prepare(self, backend: Backend, dtype: DType) -> Action:
        sums = partial(
            _trigonometric_sums,
            self.shape[0],
            2 * self.half_period,
            *self._shifts,
            self._is_sine,
            dtype,
        )
        return backend.whole_columns(sums, self.shape[0], dtype)

    def _norm(self, backend: Backend, dtype: DType) -> float:
        return math.sqrt(self.half_period)

    def _transposed(self) -> Operator:
        return Trigonometric(self.shape[0], *self._shifts[::-1], self._is_sine)

    def _conjugated(self) -> Operator:
        return self

    def _contents(self) -> Hashable:
        return self._shifts, self._is_sine
