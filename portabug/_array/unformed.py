"""A `LowRank` in wider bases that it shares with others, until its own factors are asked for."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

from portabug._algebra.terms import FactoredTerm
from portabug._array.matrices import Expression, LowRank, backend_of, from_term, term_of, value_of
from portabug._array.window import Window
from portabug._foundations.types import Array, Small
from portabug.backend import Backend
from portabug.backend._devices import on_own_device


class Unformed(LowRank):
    """It has these `coordinates` in the orthonormal factors of `shared`.

    An entry, a norm or a product needs no factors of its own, and forming them would cost more.
    `parts()` gives u, S and w, with orthonormal u and w, whose u S wᵀ are the coordinates.
    """

    def __init__(
        self,
        shared: LowRank,
        coordinates: Small,
        parts: Callable[[], tuple[Small, Small, Small]],
        is_mirrored: bool,
    ) -> None:
        ((Q, _, P),) = (matrix := value_of(shared)).factored
        value = matrix.only((FactoredTerm(Q, coordinates, P),))
        value.is_orthonormal = True
        Expression.__init__(self, Window.of(value, is_frozen=True))
        self._split, self._is_mirrored = parts, is_mirrored

    @cached_property
    def _parts(self) -> tuple[Small, Small, Small]:
        return self._split()

    @cached_property
    def _orthonormal_core(self) -> Small:
        return self._parts[1]

    @cached_property
    @on_own_device
    def formed(self) -> LowRank:
        backend, (Q, _, P), (left, _, right) = backend_of(self), term_of(self), self._parts
        U = backend.combine([Q], left)
        W = backend.conj(U) if self._is_mirrored else backend.combine([P], right)
        U, W = backend.settle([U, W], detach=False)
        return with_square_core(from_term(backend, FactoredTerm(U, self._orthonormal_core, W)))

    @property
    def U(self) -> Array:
        return self.formed.U

    @property
    def S(self) -> Array:
        return self.formed.S

    @property
    def V(self) -> Array:
        return self.formed.V

    @property
    def rank(self) -> int:
        return int(min(self._orthonormal_core.shape))

    def to(self, backend: str | Backend) -> LowRank:
        return self.formed.to(backend)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.formed.__reduce__()


def formed(Y: LowRank) -> LowRank:
    return Y.formed if isinstance(Y, Unformed) else Y


def with_square_core(Y: LowRank) -> LowRank:
    """Users expect one. Conserved moments, or the bases of a step, can make one side wider."""
    rows, columns = term_of(Y).core.shape
    return Y if rows == columns else Y.truncate(Y.rank)
