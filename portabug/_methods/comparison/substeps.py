"""The K-, L- and S-equations, which the splitting and parallel integrators share."""

from collections.abc import Callable
from functools import partial

import numpy as np

from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.terms import FactoredTerm
from portabug._array.matrices import from_term
from portabug._foundations.types import Array, Small, Tall, absorbing
from portabug._methods.comparison.base import Function
from portabug._methods.tableau import Tableau, stages_of
from portabug.backend import Backend


def _weighted(weights: tuple[float, ...], start: Array, *slopes: Array) -> Array:
    return sum((w * slope for w, slope in zip(weights, slopes, strict=True) if w), start)


class Substeps:
    """Each equation is solved by one Runge–Kutta step. W is the conjugate of V."""

    def __init__(self, f: Function, backend: Backend, tableau: Tableau) -> None:
        self._f, self._backend, self._stages = f, backend, stages_of(tableau)

    def _F(self, t: float, U: Tall, S: Small, W: Tall) -> LazySum:
        return self._f(t, from_term(self._backend, FactoredTerm(U, S, W), orthonormal=False))

    def _tall(
        self, rate: Callable[[float, Array], Array], t: float, h: float, start: Array
    ) -> Array:
        backend, slopes = self._backend, []
        _, (start,) = _, (value,) = backend.evaluate([], [start])
        for c, weights in self._stages:
            slopes += backend.evaluate([], [rate(t + c * h, value)])[1]
            dtype = backend.combined_dtype([start, *slopes], np.zeros(0))
            total = partial(_weighted, tuple(h * w for w in weights))
            _, (value,) = backend.evaluate(
                [], [backend.rowwise(total, [start, *slopes], start.shape[1], dtype)]
            )
        return value

    def _times(self, F: LazySum, X: Array) -> Array:
        backend = self._backend
        product = F.times(backend.conj(X))
        return backend.cast(product, absorbing(backend.dtype(X), backend.dtype(product)))

    def K(self, t: float, h: float, U: Tall, S: Small, W: Tall) -> Array:
        """K' = F(t, K Vᴴ) V from K = U S."""
        identity = np.eye(S.shape[1])
        return self._tall(
            lambda t, K: self._times(self._F(t, K, identity, W), W),
            t,
            h,
            self._backend.combine([U], S),
        )

    def L(self, t: float, h: float, U: Tall, S: Small, W: Tall) -> Array:
        """L' = F(t, U Lᵀ)ᵀ conj(U) from L = W Sᵀ."""
        identity = np.eye(S.shape[0])
        return self._tall(
            lambda t, L: self._times(self._F(t, U, identity, L).T, U),
            t,
            h,
            self._backend.combine([W], S.T),
        )

    def S(self, t: float, h: float, U: Tall, S: Small, W: Tall, sign: float = 1.0) -> Small:
        """S' = sign · Uᴴ F(t, U S Vᴴ) V."""
        backend, value, slopes = self._backend, S, []
        for c, weights in self._stages:
            product = backend.gram([U], [self._times(self._F(t + c * h, U, value, W), W)])
            slopes += backend.evaluate([product])[0]
            value = _weighted(tuple(sign * h * w for w in weights), S, *slopes)
        return value
