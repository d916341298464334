"""A function of all members, as linear terms that a solve takes, and a remainder."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeAlias

from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.operands import repeated
from portabug._algebra.real_forms import in_kind_of
from portabug._algebra.rows import ALL
from portabug._algebra.traced import LinearTerm, Recording, parts_of
from portabug._array.matrices import LowRank, value_of, with_value
from portabug._kinds.array import Vector
from portabug._state.kind import AnyKind, Members, Slopes
from portabug._stiff.jacobian import Jacobians
from portabug._stiff.linear_terms import (
    Terms,
    difference,
    keep_hermitian,
    merged,
    with_plain_terms,
    without_zeros,
)
from portabug.backend import _registry

AtOneTime: TypeAlias = Callable[[Members], Slopes]
_AGAIN = 0.618


def as_matrix(X: Any) -> LazySum:
    """A member or its slope. An array is a column, in factors."""
    if isinstance(X, Vector):
        return repeated(_registry.host(), X.entries[:, None], 1)
    return value_of(X) if isinstance(X, LowRank) else X


def with_terms(F: Any, terms: Iterable[LinearTerm], Z: Members) -> Any:
    """A slope, plus terms of any members."""
    if not (terms := list(terms)):
        return F
    like = as_matrix(F)
    total = like.only()
    for term in terms:
        total = total.plus(term.of(as_matrix(Z[term.member]).moved(like.backend)).resolved())
    if not isinstance(F, Vector):
        return F.plus((total if total.unfactored else in_kind_of(total, like)).deferred())
    entries = _registry.move(total.block(ALL, ALL), _registry.host())[:, 0]
    return F.plus(Vector(entries if F.dtype.kind == "c" else entries.real))


class _Reading(NamedTuple):
    """Of one member's slope, which is the `exact` terms plus the `rest`."""

    exact: Terms
    tangents: Terms
    rest: Any


class Linearised:
    """f at one time and near Y.

    Without an `accuracy`, the `terms` of a matrix are those in which it is linear in itself. With
    one, they are its derivative in all members. Arrays have `jacobians` for what has no terms.
    """

    def __init__(
        self, f: AtOneTime, kinds: tuple[AnyKind, ...], Y: Members, accuracy: float | None = None
    ) -> None:
        self._f, self._kinds, self.Y, self._reads_arrays = f, kinds, Y, accuracy is not None
        self.jacobians: Jacobians | None = None
        self._symmetrised: dict[int, bool] = {}
        #: The arrays whose slopes have been seen to have terms in a matrix.
        self._coupled: dict[int, bool] = {}
        self._readings = self._read(f, Y, accuracy)
        self.terms = [
            tuple(w for w in exact if accuracy or (w.member == i and w.is_plain)) + tangents
            for i, (exact, tangents, _) in enumerate(self._readings)
        ]
        self.has_tangents = any(reading.tangents for reading in self._readings)
        #: Whether another call of f could change what the operators do.
        self.may_change = any(term.may_change for terms in self.terms for term in terms)

    def _read(self, f: AtOneTime, Y: Members, accuracy: float | None) -> list[_Reading]:
        is_read = (i for i, X in enumerate(Y) if self._reads_arrays or isinstance(X, LowRank))
        recording = Recording({i: as_matrix(Y[i]) for i in is_read}, accuracy)

        def traced(i: int, X: Any) -> Any:
            if isinstance(X, LowRank):
                return with_value(recording.state(i))
            return Vector(X.entries, recording.state(i)) if self._reads_arrays else X

        try:
            F = f(tuple(map(traced, range(len(Y)), Y)))
            return [self._reading(i, slope, recording) for i, slope in enumerate(F)]
        finally:
            recording.is_open = False

    def _reading(self, i: int, F: Any, recording: Recording) -> _Reading:
        if isinstance(F, Vector):
            terms = parts_of(F.column, recording)[0] if F.column and self._reads_arrays else ()
            is_coupled = any(isinstance(self.Y[term.member], LowRank) for term in terms)
            if not (self._coupled.setdefault(i, is_coupled) and F.column):
                return _Reading((), (), Vector(F.entries))
            exact, tangents, rest = self._reading(i, F.column, recording)
            return _Reading(
                exact,
                tangents,
                Vector(_registry.move(rest.block(ALL, ALL), _registry.host())[:, 0]),
            )
        if self._kinds[i].guard is not None:
            if i not in self._symmetrised:
                terms = parts_of(with_plain_terms(F, False, i), recording)[0]
                own: Any = self.Y[i]
                self._symmetrised[i] = not keep_hermitian(
                    tuple(w for w in terms if w.member == i), own
                )
            F = with_plain_terms(F, self._symmetrised[i], i)
        terms, rest = parts_of(F, recording)
        exact = tuple(term for term in terms if term.weight and not term.is_tangent)
        tangents = merged((term for term in terms if term.weight and term.is_tangent), F.shape)
        return _Reading(exact, tangents, without_zeros(rest))

    def restore(self) -> None:
        """Bring the operators back to what they were when the terms were read."""
        if self.may_change:
            self._f(self.Y)

    def watched(self, Z: Members, f: AtOneTime | None) -> Slopes:
        """The `remainder`, in which a change of the terms counts more than once.

        Else it would not show if the terms switch together with a source that balances them.
        """
        if (Z is self.Y and f is None) or self.may_change:
            return self.remainder(Z, f)
        slopes, readings = [], self._read(f or self._f, Z, None)
        for now, then, terms in zip(readings, self._readings, self.terms, strict=True):
            again = (
                w._replace(weight=_AGAIN * w.weight) for w in difference(now.exact, then.exact)
            )
            slopes.append(with_terms(now.rest, [*difference(now.exact, terms), *again], Z))
        return tuple(slopes)

    def remainder(self, Z: Members, f: AtOneTime | None = None) -> Slopes:
        """f(Z) less the linear part at Z. Another `f` stands for the same at another time."""
        if self.may_change:
            self.restore()
            zeros = (reading.rest.only() for reading in self._readings)
            known = list(map(with_terms, zeros, self.terms, [Z] * len(Z)))
            known = [X.evaluated() if isinstance(X, LazySum) else X for X in known]
            F = [X.plus(L.scaled(-1.0)) for X, L in zip((f or self._f)(Z), known, strict=True)]
        else:
            is_known = Z is self.Y and f is None
            readings = self._readings if is_known else self._read(f or self._f, Z, None)
            F = [
                with_terms(rest, difference(exact, terms), Z)
                for (exact, _, rest), terms in zip(readings, self.terms, strict=True)
            ]
        for i, product in self.jacobians.times(Z).items() if self.jacobians else ():
            F[i] = F[i].plus(Vector(-product))
        return tuple(F)
