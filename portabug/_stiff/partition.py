"""Which part of f a step takes implicitly: linear terms, all that Newton's method can, or a solve.

For any of these, what the explicit part does in time alone is implicit too. A source that balances
the stiff terms, as boundary data do, would else cost all accuracy.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

from portabug._algebra.lazy_sum import LazySum
from portabug._array.matrices import LowRank, backend_of, from_term, term_of
from portabug._equation.equation import Equation, SystemCall
from portabug._equation.parts import Semilinear, source_of, value_at
from portabug._state.kind import Members, Slopes, replaced
from portabug._stiff.disturbances import dependence
from portabug._stiff.jacobian import Jacobians
from portabug._stiff.linear_terms import Terms, terms_of, without_zeros
from portabug._stiff.linearised import Linearised


class NeedsNewton(Exception):
    """The terms that are linear in each member are not all that is stiff."""


class Stiff(NamedTuple):
    """The implicit part of a matrix at one time."""

    terms: Terms = ()
    #: A linear function whose terms could not be read.
    hidden: Callable[[LowRank], LazySum] | None = None


def summed(F: Slopes, G: Slopes, factor: float = 1.0) -> Slopes:
    return tuple(X.plus(Z.scaled(factor)) for X, Z in zip(F, G, strict=True))


class Partition:
    """For a step from Y. `function` is implicit as a whole, and `rest` is explicit."""

    def __init__(
        self, f: Equation, Y: Members, h: float, function: SystemCall, rest: SystemCall | None
    ) -> None:
        self.kinds, self.Y, self.h, self.function, self.rest = f.kinds, Y, h, function, rest
        self._zero = tuple(kind.as_slope(X).only() for kind, X in zip(f.kinds, Y, strict=True))

    def _with_rest(self, F: Slopes, t: float, Z: Members) -> Slopes:
        if self.rest is None:
            return F
        G: Any = self.rest(t, Z)
        return summed(F, tuple(without_zeros(X) if isinstance(X, LazySum) else X for X in G))

    def explicit(self, t: float, Z: Members) -> Slopes:
        return self._with_rest(self._zero, t, Z)

    def stiff(self, t: float) -> list[Stiff]:
        """For each member, as far as that is linear and known."""
        return [Stiff()] * len(self.Y)

    def could_be_iterated(self, t: float) -> bool:
        """Whether Newton's method would take more."""
        return False


class LinearPartition(Partition, ABC):
    """Only a part of `function` is implicit, which is linear in each member."""

    @cached_property
    def jacobians(self) -> Jacobians:
        return Jacobians(partial(self.function, 0.0), self.Y, self.h, jointly=False)

    @abstractmethod
    def beside(self, then: float, t: float, Z: Members) -> Slopes:
        """f(t, Z), less the implicit part that it has `then`."""

    def explicit(self, t: float, Z: Members) -> Slopes:
        return self.beside(t, t, Z)

    def watched(self, t: float, Z: Members) -> Slopes:
        """f(t, Z), less what is implicit at the start. That is large, and would hide changes."""
        return self.beside(0.0, t, Z)


class _OfSemilinear(LinearPartition):
    def __init__(self, f: Equation, Y: Members, h: float, linear: Semilinear) -> None:
        super().__init__(f, Y, h, f, f.part("g", source_of(linear, f.kinds[0].shape)))
        self._terms = terms_of(linear)

    def stiff(self, t: float) -> list[Stiff]:
        return [Stiff(self._terms)]

    def beside(self, then: float, t: float, Z: Members) -> Slopes:
        return self._with_rest(self._zero, t, Z)


class _Traced(LinearPartition):
    """The terms are read from what `function` returns, with its coefficients as they are at Y."""

    @cached_property
    def _known(self) -> dict[float, Linearised]:
        return {}

    def _linearised(self, t: float) -> Linearised:
        if t not in self._known:
            function = partial(self.function, t)
            self._known[t] = Linearised(function, self.kinds, self.Y)
            self._known[t].jacobians = self.jacobians
        return self._known[t]

    def stiff(self, t: float) -> list[Stiff]:
        (known := self._linearised(t)).restore()
        return list(map(Stiff, known.terms))

    def _remainder(self, then: float, t: float, Z: Members) -> Slopes:
        return self._linearised(then).remainder(Z, None if t == then else partial(self.function, t))

    def beside(self, then: float, t: float, Z: Members) -> Slopes:
        return self._with_rest(self._remainder(then, t, Z), t, Z)

    def could_be_iterated(self, t: float) -> bool:
        return True

    def watched(self, t: float, Z: Members) -> Slopes:
        F = self._of_matrices.watched(Z, partial(self.function, t) if t else None)
        return self._with_rest(F, t, Z)

    @cached_property
    def _of_matrices(self) -> Linearised:
        """Without the Jacobians, which take many calls."""
        return Linearised(partial(self.function, 0.0), self.kinds, self.Y)


class _Affine(NamedTuple):
    """What is left of a `stiff` beside its terms: by member, a linear function and its source."""

    hidden: dict[int, tuple[Callable[[LowRank], LazySum], LazySum]]
    is_constant: bool


class _OfSplit(_Traced):
    """What is linear in a matrix is implicit even if it cannot be read."""

    @cached_property
    def _forms(self) -> dict[float, _Affine]:
        return {}

    def _form(self, t: float) -> _Affine:
        if t in self._forms:
            return self._forms[t]
        Y, remainder, hidden = self.Y, self._linearised(t).remainder, {}
        on_all = dependence(remainder, self.kinds, Y, range(len(Y)))
        for i, X in enumerate(Y):
            if on_all[i].is_constant or not isinstance(X, LowRank):
                continue
            own = dependence(remainder, self.kinds, Y, [i])[i] if len(Y) > 1 else on_all[i]
            if not own.is_affine:
                raise NeedsNewton
            if not own.is_constant:
                hidden[i] = self._hidden(remainder, i, X)
        is_constant = all(x.is_constant for x in on_all) or len(Y) == len(hidden) == 1
        return self._forms.setdefault(t, _Affine(hidden, is_constant))

    def _hidden(
        self, remainder: Callable[[Members], Any], i: int, X: LowRank
    ) -> tuple[Callable[[LowRank], LazySum], LazySum]:
        term = term_of(X)
        zero = from_term(backend_of(X), term._replace(core=0 * term.core))
        source = without_zeros(remainder(replaced(self.Y, i, zero))[i])
        return lambda Z: remainder(replaced(self.Y, i, Z))[i].plus(source.scaled(-1.0)), source

    def stiff(self, t: float) -> list[Stiff]:
        hidden, parts = self._form(t).hidden, super().stiff(t)
        return [x._replace(hidden=hidden[i][0]) if i in hidden else x for i, x in enumerate(parts)]

    def beside(self, then: float, t: float, Z: Members) -> Slopes:
        hidden, is_constant = self._form(then)
        if is_constant and hidden and t == then:
            return self._with_rest((hidden[0][1],), t, Z)
        F: list[Any] = list(self._remainder(then, t, self.Y if is_constant else Z))
        for i, (linear, _) in hidden.items():
            own: Any = Z[i]
            F[i] = F[i].plus(linear(own).scaled(-1.0))
        return self._with_rest(tuple(F), t, Z)

    def could_be_iterated(self, t: float) -> bool:
        return not self._form(t).is_constant


class SolvedPartition(Partition):
    """The user's `solve` inverts `function`."""

    def __init__(self, f: Equation, solve: Callable[..., Any], *others: Any) -> None:
        super().__init__(f, *others)
        self._f, self._solve = f, solve

    def change(self, t: float, gamma: float, R: Members) -> Slopes:
        """The solution for R, less R."""
        Z = self._f.part("solve", lambda t, R: self._solve(t, gamma, R))(t, R)
        return tuple(kind.change(*pair) for kind, *pair in zip(self.kinds, R, Z, strict=True))

    def watched(self, t: float, Z: Members) -> Slopes:
        F = tuple(X.scaled(1 / self.h) for X in self.change(t, self.h, Z))
        return self._with_rest(F, t, Z)


def partition_of(f: Equation, Y: Members, h: float) -> LinearPartition | SolvedPartition:
    if f.linear is not None:
        return _OfSemilinear(f, Y, h, f.linear)
    if (split := f.split) is None:
        return _Traced(f, Y, h, f.part("f", f.given), None)
    rest = None if split.rest is None else f.part("rest", partial(value_at, "rest", split.rest))
    parts = Y, h, f.part("stiff", split.stiff), rest
    return _OfSplit(f, *parts) if split.solve is None else SolvedPartition(f, split.solve, *parts)
