"""Which part of a right-hand side one implicit–explicit step takes implicitly."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.traced import LinearTerm
from portabug._array.matrices import LowRank, backend_of, expression, from_term, term_of, value_of
from portabug._implicit.affine import depends_on_state
from portabug._implicit.tracing import (
    AtOneTime,
    Linearised,
    Terms,
    applied,
    difference,
    traced,
    without_zeros,
)
from portabug._methods.function import Function, checked_result
from portabug._methods.semilinear import Semilinear, source_of, value_at
from portabug._methods.split import Split
from portabug.operators import Identity
from portabug.operators._base import Combination


class Stiff(NamedTuple):
    """The implicit part at one time: terms + hidden + source, or what `solve` inverts."""

    source: LazySum
    terms: Terms = ()
    #: A linear function whose terms could not be read.
    hidden: AtOneTime | None = None
    solve: Callable[[float, LowRank], LazySum] | None = None


class Partition(ABC):
    """For a step from Y. Coefficients that depend on the state are implicit as they are at Y."""

    def __init__(self, f: Function, Y: LowRank) -> None:
        self._f, self._Y, self._zero = f, Y, value_of(Y).only()

    @abstractmethod
    def stiff(self, t: float) -> Stiff: ...

    @abstractmethod
    def explicit(self, t: float, Z: LowRank) -> LazySum: ...

    @abstractmethod
    def watched(self, t: float, h: float) -> LazySum:
        """F(t, Y), up to a constant. Large terms that do not change would hide those that do."""


class _OfSemilinear(Partition):
    def stiff(self, t: float) -> Stiff:
        A, B = self._f.given.A, self._f.given.B
        terms = A and LinearTerm(1.0, A), B and LinearTerm(1.0, None, B.T)
        return Stiff(self._zero, tuple(term for term in terms if term is not None))

    def explicit(self, t: float, Z: LowRank) -> LazySum:
        return without_zeros(self._f.part("g", source_of(self._f.given, Z.shape))(t, Z))

    def watched(self, t: float, h: float) -> LazySum:
        return self.explicit(t, self._Y)


class _Traced(Partition):
    """The terms are read from what `function` returns."""

    def __init__(self, f: Function, Y: LowRank, name: str, function: Callable[..., object]) -> None:
        super().__init__(f, Y)
        self._function = f.part(name, function)
        self._known: dict[float, Linearised] = {}

    def _linearised(self, t: float) -> Linearised:
        key = 0.0 if self._f.ignores_time else t
        if key not in self._known:
            self._known[key] = Linearised(partial(self._function, t), self._Y)
        return self._known[key]

    def stiff(self, t: float) -> Stiff:
        self._linearised(t).restore()
        return Stiff(self._zero, self._linearised(t).terms)

    def explicit(self, t: float, Z: LowRank) -> LazySum:
        return self._linearised(t).remainder(Z)

    def watched(self, t: float, h: float) -> LazySum:
        return self._linearised(0.0).remainder(self._Y, partial(self._function, t) if t else None)


class _OfSplit(_Traced):
    def __init__(self, f: Function, Y: LowRank) -> None:
        super().__init__(f, Y, "stiff", f.given.stiff)
        self._affine: dict[Linearised, Stiff] = {}

    def _affine_form(self, known: Linearised) -> Stiff:
        if not depends_on_state(known.remainder, self._Y):
            return Stiff(known.remainder(self._Y), known.terms)
        term = term_of(self._Y)
        zero = from_term(backend_of(self._Y), term._replace(core=0 * term.core))
        source = without_zeros(known.remainder(zero))
        return Stiff(source, known.terms, lambda Z: known.remainder(Z).plus(source.scaled(-1.0)))

    def _solved(self, t: float, gamma: float, R: LowRank) -> LazySum:
        solve = self._f.given.solve
        return self._f.part("solve", lambda time, R: solve(time, gamma, R))(t, R)

    def stiff(self, t: float) -> Stiff:
        if self._f.given.solve is not None:
            return Stiff(self._zero, solve=partial(self._solved, t))
        if (known := self._linearised(t)) not in self._affine:
            self._affine[known] = self._affine_form(known)
        known.restore()
        return self._affine[known]

    def explicit(self, t: float, Z: LowRank) -> LazySum:
        if (rest := self._f.given.rest) is None:
            return self._zero
        return without_zeros(self._f.part("rest", partial(value_at, "rest", rest))(t, Z))

    def watched(self, t: float, h: float) -> LazySum:
        if self._f.given.solve is None:
            return super().watched(t, h).plus(self.explicit(t, self._Y))
        change = self._solved(t, h, self._Y).plus(value_of(self._Y).scaled(-1.0))
        return change.scaled(1 / h).plus(self.explicit(t, self._Y))


def as_semilinear(f: Split, t: float, Y: LowRank) -> Semilinear:
    """A and B are the terms of `stiff` at (t, Y) that act on one side. g is all the rest."""

    def stiff(t: float, Z: LowRank) -> LazySum:
        return checked_result(value_at("stiff", f.stiff, t, Z), Z, "stiff")

    terms = traced(partial(stiff, t), Y)[0]
    terms = tuple(w for w in terms if w.is_plain and (w.left is None or w.right is None))
    lefts = [(w.weight, w.left or Identity(Y.shape[0])) for w in terms if w.right is None]
    rights = [(w.weight, w.right.T) for w in terms if w.right is not None]

    def g(t: float, Z: LowRank) -> Any:
        found, rest = traced(partial(stiff, t), Z)
        G = expression(rest.plus(applied(difference(found, terms), Z)))
        return G if f.rest is None else G + value_at("rest", f.rest, t, Z)

    A, B = (Combination(side) if side else None for side in (lefts, rights))
    return Semilinear(A, B, g)


def partition_of(f: Function, Y: LowRank) -> Partition:
    """A subclass that has its own `__call__` is read like any other function."""
    call = type(f.given).__call__
    if call is Semilinear.__call__:
        return _OfSemilinear(f, Y)
    return _OfSplit(f, Y) if call is Split.__call__ else _Traced(f, Y, "f", f.given)
