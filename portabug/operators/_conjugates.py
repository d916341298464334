"""Forming A U once for both A Y and Y Aᴴ, during a call of f at Y = U S Uᴴ."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from contextvars import ContextVar
from typing import TypeVar

from portabug._foundations.types import Tall
from portabug.backend import Backend
from portabug.operators._base import Operator, apply, key_of

T = TypeVar("T")


class Conjugates:
    """Tall arrays that are known to be each other's conjugates."""

    def __init__(self, pairs: Iterable[tuple[Tall, Tall]] = ()) -> None:
        # By id. Each array is held as its twin's entry, so that the id is not given to another.
        self._conjugates: dict[int, Tall] = {}
        self._images: dict[tuple[Hashable, int], Tall] = {}
        for pair in pairs:
            self._link(*pair)

    def _link(self, X: Tall, conjugate: Tall) -> None:
        self._conjugates |= {id(X): conjugate, id(conjugate): X}

    def conjugate(self, X: Tall) -> Tall | None:
        return self._conjugates.get(id(X))

    def image(self, operator: Operator, backend: Backend, X: Tall) -> Tall:
        """`apply`, for an operator that does not change."""
        if (twin := self.conjugate(X)) is None:
            return apply(operator, backend, X)
        key = key_of(operator), id(X)
        mirrored = self._images.get((key_of(operator.conj()), id(twin)))
        if key not in self._images:
            is_new = mirrored is None
            self._images[key] = apply(operator, backend, X) if is_new else backend.conj(mirrored)
        if mirrored is not None:
            self._link(mirrored, self._images[key])
        return self._images[key]

    def during(self, call: Callable[[], T]) -> T:
        """`call()`, in which products with operators use what is known here."""
        token = _CURRENT.set(self)
        try:
            return call()
        finally:
            _CURRENT.reset(token)
            self._images.clear()


_CURRENT: ContextVar[Conjugates | None] = ContextVar("conjugates", default=None)
current_conjugates = _CURRENT.get
