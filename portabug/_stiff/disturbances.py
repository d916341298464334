"""What a function does at states beside Y: whether it is constant or affine, and how stiff."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from portabug._algebra.terms import FactoredTerm
from portabug._array.matrices import LowRank, backend_of, expression, orthonormal, value_of
from portabug._foundations.errors import OUTSIDE_DOMAIN, NonFiniteError
from portabug._foundations.random import Stream, gaussian
from portabug._foundations.types import Small, epsilon
from portabug._kinds.array import Vector
from portabug._kinds.matrix.hermitian import as_hermitian_state
from portabug._kinds.matrix.hermitian_sums import hermitian_part
from portabug._kinds.matrix.structure import HERMITIAN
from portabug._state.kind import AnyKind, Members, Slopes
from portabug._state.truncation import Truncation
from portabug._stiff.linear_terms import Terms, applied
from portabug._stiff.linearised import AtOneTime
from portabug.backend import small

# The points are Y, Y + Z and Y − _BACK·Z. Equal distances would miss an odd function around zero.
_BACK = 0.6
_LEAST_CHANGE = 16  # In units of the machine epsilon.
_NEARBY = 1e-3
_POWER_ROUNDS, _POWER_RANK = 5, 3


def _noise(kind: AnyKind, Y: Any, index: int) -> Any:
    """A random slope of rank 1, about as large as Y."""
    if isinstance(Y, Vector):
        x = np.random.default_rng((index, Stream.IMPLICIT)).standard_normal(len(Y.entries))
        return Vector(x * (Y.norm() or 1.0) / small.norm(x))
    backend, (n, m), key = backend_of(Y), Y.shape, (1 + 4 * index, Stream.IMPLICIT)
    u, w = (gaussian(backend, k, 1, Y.dtype, (*key, side)) for side, k in enumerate((n, m)))
    core = np.array([[(Y.norm() or 1.0) / math.sqrt(n * m)]])
    return value_of(Y).only((FactoredTerm(u, core, u if kind.guard else w),))


def as_member(kind: AnyKind, X: Any, like: Any) -> Any:
    if isinstance(X, Vector):
        return X.like(like)
    if kind.guard:
        return as_hermitian_state(X, Truncation(1, X.shape[0]), HERMITIAN, 0)[0]
    return orthonormal("Y", expression(X))


def _disturbed(kinds: tuple[AnyKind, ...], Y: Members, chosen: Iterable[int], by: float) -> Members:
    Z = list(Y)
    for i in chosen:
        moved = kinds[i].as_slope(Y[i]).plus(_noise(kinds[i], Y[i], i).scaled(by))
        Z[i] = as_member(kinds[i], moved, Y[i])
    return tuple(Z)


def samples(kind: AnyKind, F: Any) -> tuple[Small, float]:
    """A sketch of F, and the size of those of its terms, which sets its roundoff."""
    by_terms = kind.sketch(F, by_terms=True)
    return by_terms.sum(axis=0), sum(map(small.norm, by_terms))


class Dependence(NamedTuple):
    is_constant: bool
    is_affine: bool


def dependence(
    g: AtOneTime, kinds: tuple[AnyKind, ...], Y: Members, chosen: Iterable[int]
) -> list[Dependence]:
    """That of each member's slope on the chosen members."""
    centres, chosen = list(map(samples, kinds, g(Y))), list(chosen)
    if not all(math.isfinite(size) for _, size in centres):
        raise NonFiniteError
    try:
        ends = [map(samples, kinds, g(_disturbed(kinds, Y, chosen, by))) for by in (1.0, -_BACK)]
    except OUTSIDE_DOMAIN:
        return [Dependence(False, False)] * len(Y)
    found = []
    for X, (centre, a), (ahead, b), (behind, c) in zip(Y, centres, *ends, strict=True):
        eps, size, change = epsilon(X.dtype), a + b + c, ahead - centre
        bend = small.norm(change + (behind - centre) / _BACK)
        is_affine = bend <= eps ** (2 / 3) * size < math.inf
        is_constant = is_affine and small.norm(change) <= _LEAST_CHANGE * eps * size
        found.append(Dependence(is_constant, is_affine))
    return found


class Roughness(NamedTuple):
    """How g reacts to noise in the matrices, which the smooth bases of a step cannot show."""

    #: h times its rate of reaction, and what is left of that beside the implicit terms.
    stiffness: float = 0.0
    amplification: float = 0.0


def roughness(
    g: Callable[[Members], Slopes],
    kinds: tuple[AnyKind, ...],
    Y: Members,
    G: Slopes,
    terms: list[Terms],
    h: float,
) -> Roughness:
    """G is g(Y)."""
    chosen = [i for i, X in enumerate(Y) if isinstance(X, LowRank) and X.norm()]
    if not chosen:
        return Roughness()
    try:
        after = g(_disturbed(kinds, Y, chosen, _NEARBY))
    except OUTSIDE_DOMAIN:
        return Roughness()
    found = [Roughness()]
    for i in chosen:
        kind, unit = kinds[i], Y[i].norm() / abs(h)
        (there, size), (here, _) = samples(kind, after[i]), samples(kind, G[i])
        change = small.norm(there - here) - _LEAST_CHANGE * epsilon(Y[i].dtype) * size
        if change > 0:
            noise = orthonormal("Y", expression(_noise(kind, Y[i], i)))
            damping = small.norm(kind.sketch(applied(terms[i], noise))) / unit
            found.append(
                Roughness(change / _NEARBY / unit, change / _NEARBY / unit / (1 + damping))
            )
    return Roughness(*map(max, zip(*found, strict=True)))


def _leading(kind: AnyKind, F: Any) -> Any:
    """The main part of a slope, from a sample of its columns."""
    if isinstance(F, Vector):
        return F
    X = gaussian(F.backend, F.shape[1], min(_POWER_RANK, *F.shape), F.dtype, (4, Stream.IMPLICIT))
    Q, _ = F.backend.qr(F.times(X))
    part = F.only((FactoredTerm(Q, np.eye(Q.shape[1]), F.T.times(F.backend.conj(Q))),)).evaluated()
    return hermitian_part(part) if kind.guard else part


def fastest_mode(f: AtOneTime, kinds: tuple[AnyKind, ...], Y: Members) -> tuple[float, float]:
    """Its rate, and the part of that by which it grows, from a few rounds of power iteration."""
    norms = [X.norm() for X in Y]
    F, units = f(Y), [norm or (math.inf if any(norms) else 1.0) for norm in norms]
    v, rate, growth = list(map(_noise, kinds, Y, range(len(Y)))), 0.0, 0.0

    def size(parts: Iterable[Any]) -> float:
        return math.hypot(*(x.norm() / unit for x, unit in zip(parts, units, strict=True)))

    for _ in range(_POWER_ROUNDS):
        if not 0 < (length := size(v)) < math.inf:
            break
        v = [
            x.scaled(_NEARBY / length * (unit < math.inf)) for x, unit in zip(v, units, strict=True)
        ]
        Z = (as_member(k, k.as_slope(X).plus(x), X) for k, X, x in zip(kinds, Y, v, strict=True))
        changes = (G.plus(H.scaled(-1.0)) for G, H in zip(f(tuple(Z)), F, strict=True))
        before, v = v, list(map(_leading, kinds, changes))
        if rate := size(v) / _NEARBY:  # The cosine of the angle between the two.
            total = size(x.plus(z.scaled(1 / rate)) for x, z in zip(before, v, strict=True))
            growth = (total / _NEARBY) ** 2 / 2 - 1
    return rate, growth if rate else 0.0  # A chain of members may swallow the disturbance.
