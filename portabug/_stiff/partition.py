"""Which part of a member's slope one implicit–explicit step takes implicitly.

That is the part that is linear in the member itself. What the other members add to it is explicit,
unless the user's solve takes them all together.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache, cached_property, partial
from operator import is_
from typing import Any, NamedTuple, cast

from portabug._algebra.lazy_sum import LazySum
from portabug._array.matrices import LowRank, backend_of, from_term, term_of
from portabug._equation.equation import Equation, SystemCall
from portabug._equation.lockstep import OwnCall, Shared
from portabug._equation.parts import Semilinear, source_of, value_at
from portabug._foundations.types import Small
from portabug._kinds.array import Vector
from portabug._state.kind import Members, replaced
from portabug._stiff.jacobian import Jacobian, jacobian
from portabug._stiff.linear_terms import (
    AtOneTime,
    Linearised,
    Terms,
    depends_on_state,
    keep_hermitian,
    terms_of,
    with_plain_terms,
    without_zeros,
)


class Stiff(NamedTuple):
    """The implicit part at one time: terms + hidden + source, or what `solve` inverts."""

    source: Any
    terms: Terms = ()
    #: A linear function whose terms could not be read.
    hidden: AtOneTime | None = None
    #: From γ and the right-hand sides of all members to this one's solution, less its own side.
    solve: OwnCall | None = None
    #: What an array has in the place of terms.
    jacobian: Jacobian | None = None


class Partition(ABC):
    """For a step from Y. Coefficients that depend on the state are implicit as they are at Y."""

    def __init__(self, f: Equation, Y: Members, index: int) -> None:
        self._Y, self._index, self._kind = Y, index, f.kinds[index]
        self._own: Any = Y[index]
        self._zero = self._kind.as_slope(self._own).only()

    @abstractmethod
    def stiff(self, t: float) -> Stiff: ...

    @abstractmethod
    def explicit(self, t: float, Z: Members) -> Any: ...

    def watched(self, t: float, h: float) -> Any:
        """F(t, Y), up to a constant. Large terms that do not change would hide those that do."""
        return self.explicit(t, self._Y)


class _OfSemilinear(Partition):
    def __init__(self, f: Equation, Y: Members, linear: Semilinear) -> None:
        super().__init__(f, Y, 0)
        self._linear, self._g = linear, f.part("g", source_of(linear, self._kind.shape))

    def stiff(self, t: float) -> Stiff:
        return Stiff(self._zero, terms_of(self._linear))

    def explicit(self, t: float, Z: Members) -> LazySum:
        return without_zeros(cast(LazySum, self._g(t, Z)[0]))


class _Traced(Partition):
    """The terms are read from what `function` returns."""

    def __init__(self, f: Equation, Y: Members, index: int, function: SystemCall) -> None:
        super().__init__(f, Y, index)
        self._function = function
        self._is_hermitian = self._kind.guard is not None
        self._known: dict[float, tuple[Linearised, bool]] = {}

    def _at(self, t: float, others: Members, symmetrised: bool) -> AtOneTime:
        def function(Z: LowRank) -> LazySum:
            F = cast(LazySum, self._function(t, replaced(others, self._index, Z))[self._index])
            return with_plain_terms(F, symmetrised) if self._is_hermitian else F

        return function

    def _linearised(self, t: float) -> tuple[Linearised, bool]:
        """Also whether the terms had to be symmetrised."""
        if t not in self._known:
            known = Linearised(self._at(t, self._Y, False), self._own)
            symmetrised = self._is_hermitian and not keep_hermitian(known.terms, self._own)
            if symmetrised:
                known = Linearised(self._at(t, self._Y, True), self._own)
            self._known[t] = known, symmetrised
        return self._known[t]

    def _others_moved(self, Z: Members) -> bool:
        return not all(map(is_, replaced(Z, self._index, self._own), self._Y))

    def stiff(self, t: float) -> Stiff:
        known, _ = self._linearised(t)
        known.restore()
        return Stiff(self._zero, known.terms)

    def explicit(self, t: float, Z: Members) -> LazySum:
        known, symmetrised = self._linearised(t)
        function = self._at(t, Z, symmetrised) if self._others_moved(Z) else None
        return known.remainder(cast(LowRank, Z[self._index]), function)

    def watched(self, t: float, h: float) -> LazySum:
        known, symmetrised = self._linearised(0.0)
        return known.remainder(self._own, self._at(t, self._Y, symmetrised) if t else None)


class _Affine(_Traced):
    """All of `function` is implicit, with the other members as they are at the start."""

    def __init__(self, f: Equation, Y: Members, index: int, function: SystemCall) -> None:
        super().__init__(f, Y, index, function)
        self._affine: dict[Linearised, Stiff] = {}

    def _affine_form(self, known: Linearised) -> Stiff:
        Y = self._own
        if not depends_on_state(known.remainder, Y, self._is_hermitian):
            return Stiff(known.remainder(Y), known.terms)
        term = term_of(Y)
        zero = from_term(backend_of(Y), term._replace(core=0 * term.core))
        source = without_zeros(known.remainder(zero))
        return Stiff(source, known.terms, lambda Z: known.remainder(Z).plus(source.scaled(-1.0)))

    def stiff(self, t: float) -> Stiff:
        if (known := self._linearised(t)[0]) not in self._affine:
            self._affine[known] = self._affine_form(known)
        known.restore()
        return self._affine[known]

    def explicit(self, t: float, Z: Members) -> LazySum:
        if not self._others_moved(Z):
            return self._zero  # type: ignore[no-any-return]
        frozen = self._linearised(t)[0].remainder(cast(LowRank, Z[self._index]))
        return without_zeros(super().explicit(t, Z).plus(frozen.scaled(-1.0)))


class _OfArray(Partition):
    def __init__(self, f: Equation, Y: Members, index: int, function: OwnCall, h: float) -> None:
        super().__init__(f, Y, index)
        self._function, self._h = function, h

    @cached_property
    def _jacobian(self) -> Jacobian | None:
        def slope(x: Small) -> Small:
            F: Vector = self._function(0.0, replaced(self._Y, self._index, Vector(x)))
            return F.entries

        return jacobian(slope, self._own.entries, self._h)

    def stiff(self, t: float) -> Stiff:
        return Stiff(self._zero, jacobian=self._jacobian)

    def explicit(self, t: float, Z: Members) -> Vector:
        F: Vector = self._function(t, Z)
        if self._jacobian is None:
            return F
        return Vector(F.entries - self._jacobian.times(cast(Vector, Z[self._index]).entries))

    def watched(self, t: float, h: float) -> Any:
        return self._function(t, self._Y)


class _Solved(Partition):
    def __init__(
        self, f: Equation, Y: Members, index: int, solves: Callable[[float], Shared]
    ) -> None:
        super().__init__(f, Y, index)
        self._solves = solves

    def _change(self, t: float, gamma: float, R: Members) -> Any:
        return self._kind.change(R[self._index], self._solves(gamma)(self._index, t, R))

    def stiff(self, t: float) -> Stiff:
        return Stiff(self._zero, solve=partial(self._change, t))

    def explicit(self, t: float, Z: Members) -> Any:
        return self._zero

    def watched(self, t: float, h: float) -> Any:
        return self._change(t, h, self._Y).scaled(1 / h)


class _WithRest(Partition):
    """The `stiff` of a `Split`, as `inner` takes it, and its `rest`."""

    def __init__(self, f: Equation, inner: Partition, Y: Members, index: int, rest: Shared) -> None:
        super().__init__(f, Y, index)
        self._inner, self._rest = inner, rest

    def _with_rest(self, F: Any, t: float, Z: Members) -> Any:
        rest = self._rest(self._index, t, Z)
        return F.plus(rest if isinstance(rest, Vector) else without_zeros(rest))

    def stiff(self, t: float) -> Stiff:
        return self._inner.stiff(t)

    def explicit(self, t: float, Z: Members) -> Any:
        return self._with_rest(self._inner.explicit(t, Z), t, Z)

    def watched(self, t: float, h: float) -> Any:
        return self._with_rest(self._inner.watched(t, h), t, self._Y)


def _read(
    f: Equation, Y: Members, h: float, kind: type[_Traced], function: SystemCall
) -> list[Partition]:
    shared = Shared(function, (i for i, X in enumerate(Y) if isinstance(X, Vector)))
    return [
        _OfArray(f, Y, i, partial(shared, i), h)
        if isinstance(X, Vector)
        else kind(f, Y, i, function)
        for i, X in enumerate(Y)
    ]


def partitions_of(f: Equation, Y: Members, h: float) -> list[Partition]:
    """One for each member."""
    if f.linear is not None:
        return [_OfSemilinear(f, Y, f.linear)]
    if (split := f.split) is None:
        return _read(f, Y, h, _Traced, f.part("f", f.given))
    everyone, solve = range(len(Y)), split.solve

    @cache
    def solves(gamma: float) -> Shared:
        assert solve is not None
        return Shared(f.part("solve", lambda t, R: solve(t, gamma, R)), everyone)

    parts: list[Partition]
    if solve is None:
        parts = _read(f, Y, h, _Affine, f.part("stiff", split.stiff))
    else:
        parts = [_Solved(f, Y, i, solves) for i in everyone]
    if split.rest is None:
        return parts
    rest = Shared(f.part("rest", partial(value_at, "rest", split.rest)), everyone)
    return [_WithRest(f, part, Y, i, rest) for i, part in enumerate(parts)]
