"""The operators behind NumPy's functions that are linear along an axis."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial

import numpy as np

from portabug._foundations.types import Array, DType
from portabug.backend import Backend
from portabug.operators._base import Action, Operator


class FourierTransform(Operator):
    """The discrete Fourier transform, or its inverse."""

    def __init__(self, n: int, inverse: bool) -> None:
        super().__init__((n, n), np.dtype(complex))
        self._inverse = inverse

    def _prepare(self, backend: Backend, dtype: DType) -> Action:
        return partial(backend.fft, inverse=self._inverse)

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
