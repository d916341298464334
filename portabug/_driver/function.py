"""Calling the user's right-hand side, and checking what it returns."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from portabug._algebra.expression import Expression
from portabug._algebra.lowrank import LowRank
from portabug._algebra.matrix import Matrix
from portabug._algebra.operands import from_array, operand
from portabug._driver.settings import Settings


def checked_result(value: Any, Y: LowRank) -> Matrix:
    if value is None:
        raise TypeError("f returned None: it must return X' (is its return statement missing?)")
    if isinstance(value, np.ndarray) and value.dtype == object:
        raise TypeError(
            "f returned an array of objects, which is what np.asarray(Y), np.array(Y) and "
            "A.dot(Y) make of a low-rank Y: use Y as it is, and write A @ Y"
        )
    F = (
        value._matrix
        if isinstance(value, Expression)
        else operand("the result of f", value, Y.dtype)
    )
    if tuple(F.shape) != Y.shape:
        raise ValueError(f"f returned shape {tuple(F.shape)}, but y0 has shape {Y.shape}")
    if not isinstance(F, Matrix):
        return from_array(F, Y._backend, Y.shape)
    return F.moved(Y._backend).resolved().evaluated()


class RightHandSide:
    """`f`, counted and checked. Under step control it remembers F where the next step starts."""

    def __init__(
        self, f: Callable[[float, Any], Any], shape: tuple[int, int], settings: Settings
    ) -> None:
        self.given, self._f = f, settings.method._evaluated(f, shape)
        self._rounding = settings.rounding
        self._earliest, self._latest = sorted((settings.start, settings.end))
        self._remembers = settings.dt is None
        self._memory: list[tuple[float, LowRank, Matrix]] = []
        self._start: LowRank | None = None
        self.calls = 0

    def start_from(self, Y: LowRank) -> None:
        self._start, self._memory = Y, [entry for entry in self._memory if entry[1] is Y]

    def __call__(self, t: float, Y: LowRank) -> Matrix:
        inside = min(max(t, self._earliest), self._latest)
        t = inside if abs(inside - t) <= self._rounding else t
        for time, state, F in self._memory:
            if state is Y and abs(time - t) <= self._rounding:
                return F
        self.calls += 1
        with Y._backend.calling_user():
            value = self._f(t, Y)
        F = checked_result(value, Y)
        if self._remembers:
            self._memory = [
                *(entry for entry in self._memory if entry[1] is self._start),
                (t, Y, F),
            ]
        return F
