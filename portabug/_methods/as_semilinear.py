"""A `Split` in the form that the exponential method takes."""

from __future__ import annotations

from functools import partial
from typing import Any

from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.reading import current_reading
from portabug._array.matrices import LowRank, expression
from portabug._equation.parts import Semilinear, Split, value_at
from portabug._methods.function import checked_result
from portabug._stiff.linear_terms import (
    AtOneTime,
    Terms,
    applied,
    difference,
    keep_hermitian,
    traced,
    with_plain_terms,
)
from portabug.operators import Identity
from portabug.operators._base import Combination


def as_semilinear(f: Split, t: float, Y: LowRank, is_hermitian: bool) -> Semilinear:
    """A and B are the terms of `stiff` at (t, Y) that act on one side. g is all the rest."""

    def stiff(t: float, Z: LowRank) -> LazySum:
        F = checked_result(
            value_at("stiff", f.stiff, t, Z), Z, "stiff", sampled=current_reading().to_roundoff
        )
        return with_plain_terms(F, False) if is_hermitian else F

    def one_sided(function: AtOneTime) -> Terms:
        terms = traced(function, Y)[0]
        return tuple(w for w in terms if w.is_plain and (w.left is None or w.right is None))

    terms = one_sided(partial(stiff, t))
    if is_hermitian and not keep_hermitian(terms, Y):
        terms = one_sided(lambda Z: with_plain_terms(stiff(t, Z), True))
    lefts = [(w.weight, w.left or Identity(Y.shape[0])) for w in terms if w.right is None]
    rights = [(w.weight, w.right.T) for w in terms if w.right is not None]

    def g(t: float, Z: LowRank) -> Any:
        found, rest = traced(partial(stiff, t), Z)
        G = expression(rest.plus(applied(difference(found, terms), Z)))
        return G if f.rest is None else G + value_at("rest", f.rest, t, Z)

    A, B = (Combination(side) if side else None for side in (lefts, rights))
    return Semilinear(A, B, g)
