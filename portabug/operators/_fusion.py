"""Recognising the operators in code that works with transforms and real parts."""

from __future__ import annotations

from collections.abc import Hashable
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse

from portabug._foundations.types import Array, DType, absorbing, real_part
from portabug.backend import Backend
from portabug.operators._base import (
    Action,
    Combination,
    Composition,
    Operator,
    Sparse,
    factors_of,
    product_of,
)
from portabug.operators._spectral import Diagonal, Fourier
from portabug.operators._spectrum import Spectrum
from portabug.operators._transforms import FourierTransform


def _is_transform(operator: Operator, inverse: bool) -> bool:
    return isinstance(operator, FourierTransform) and operator._inverse == inverse


def composed(outer: Operator, inner: Operator) -> Operator:
    """outer @ inner. An ifft after a multiplier after an fft becomes a `Fourier` operator."""
    between = [scipy.sparse.eye_array(outer.shape[1])] if _is_transform(outer, True) else []
    rest = list(factors_of(inner))
    while between and rest:
        last = rest.pop(0)
        if _is_transform(last, False) and last.shape == outer.shape:
            matrix = reduce(lambda A, B: A @ B, between)
            symbol = matrix.diagonal()
            if matrix.count_nonzero() == np.count_nonzero(symbol) and np.isfinite(symbol).all():
                return product_of([Fourier(symbol, real=False), *rest])
        if not isinstance(last, Diagonal | Sparse):
            break
        between.append(last._explicit())
    return Composition(outer, inner)


class RealPart(Operator):
    """The real part of phase · A."""

    def __init__(self, A: Operator, phase: complex) -> None:
        super().__init__(A.shape, real_part(A.dtype))
        self._operator, self._phase = A, phase
        self._mean = Combination([(phase / 2, A), (phase.conjugate() / 2, A.conj())])

    def _prepare(self, backend: Backend, dtype: DType) -> Action:
        def action(X: Array) -> Array:
            if backend.dtype(X).kind == "c":
                return self._mean._apply(backend, X)
            image = self._operator._apply(backend, X)
            image = backend.cast(image, absorbing(backend.dtype(X), np.dtype(complex)))
            return backend.xp.real(self._phase * image)

        return action

    def _transposed(self) -> Operator:
        return RealPart(self._operator.T, self._phase)

    def _conjugated(self) -> Operator:
        return self

    def _may_change(self) -> bool:
        return self._operator._may_change()

    def _explicit(self) -> Any:
        return None if (matrix := self._mean._explicit()) is None else matrix.real

    def _fill(self) -> tuple[float, float]:
        return self._operator._fill()

    def _spectrum(self) -> Spectrum | None:
        return self._mean._spectrum()

    def _averaged(self) -> Spectrum | None:
        return self._mean._averaged()

    def _contents(self) -> Hashable:
        return self._phase, self._operator._key


def components(A: Operator | None) -> list[tuple[complex, Operator | None]]:
    """A as a sum of real operators times 1 or i, where None is the identity."""
    if A is None or A.dtype.kind != "c":
        return [(1.0, A)]
    parts = (1.0, RealPart(A, 1.0)), (1j, RealPart(A, -1j))
    return [(unit, B) for unit, B in parts if (s := B._spectrum()) is None or s.values.any()]
