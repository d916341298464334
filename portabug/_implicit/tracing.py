"""Reading the terms weight · A Y Bᵀ from what a function returns, and taking them off again."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from typing import TypeAlias

from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.traced import LinearTerm, Recording, parts_of
from portabug._array.matrices import LowRank, value_of, with_value
from portabug._implicit.linear_map import operator_key
from portabug.operators._base import may_change

Terms: TypeAlias = tuple[LinearTerm, ...]
AtOneTime: TypeAlias = Callable[[LowRank], LazySum]


def applied(terms: Iterable[LinearTerm], Y: LowRank) -> LazySum:
    total = value_of(Y).only()
    for term in terms:
        total = total.plus(term.of(value_of(Y)))
    return total.deferred()


def without_zeros(F: LazySum) -> LazySum:
    factored = tuple(term for term in F.factored if term.core.any())
    return F.only(factored, tuple(pair for pair in F.unfactored if pair[0]))


def traced(f: AtOneTime, Y: LowRank) -> tuple[Terms, LazySum]:
    """The terms of f(Y) that apply operators to Y, and the sum of all others."""
    recording = Recording(value_of(Y))
    try:
        terms, rest = parts_of(f(with_value(recording.state())), recording)
    finally:
        recording.is_open = False
    return tuple(term for term in terms if term.weight), without_zeros(rest)


def _operators(term: LinearTerm) -> Hashable:
    flags = term.is_transposed, term.is_conjugated
    return operator_key(term.left), operator_key(term.right), flags


def difference(terms: Terms, subtracted: Terms) -> list[LinearTerm]:
    """Equal terms cancel before they are applied, since a stiff one would leave much roundoff."""
    counts: Counter[tuple[Hashable, complex]] = Counter()
    examples = {}
    for sign, group in (1, terms), (-1, subtracted):
        for term in group:
            counts[_operators(term), term.weight] += sign
            examples[_operators(term)] = term
    weights: dict[Hashable, complex] = dict.fromkeys(examples, 0.0)
    for (key, weight), count in counts.items():
        weights[key] += count * weight
    return [examples[key]._replace(weight=weight) for key, weight in weights.items() if weight]


class Linearised:
    """f at one time, as the linear `terms` that it has at Y, and a remainder."""

    def __init__(self, f: AtOneTime, Y: LowRank) -> None:
        self._f, self._Y = f, Y
        self.terms, self._rest = traced(f, Y)
        operators = (A for term in self.terms for A in (term.left, term.right) if A is not None)
        #: Whether another call of f could change what the operators do.
        self.may_change = any(map(may_change, operators))

    def restore(self) -> None:
        """Bring the operators back to what they were when the terms were read."""
        if self.may_change:
            self._f(self._Y)

    def remainder(self, Z: LowRank, f: AtOneTime | None = None) -> LazySum:
        """f(Z) less the terms at Z. Another `f` stands for the same function at another time."""
        if self.may_change:
            self.restore()
            known = applied(self.terms, Z).evaluated()
            return (f or self._f)(Z).plus(known.scaled(-1.0))
        if Z is self._Y and f is None:
            return self._rest
        terms, rest = traced(f or self._f, Z)
        return rest.plus(applied(difference(terms, self.terms), Z))
