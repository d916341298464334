"""A few random projections, by which a checkpoint knows its start and its right-hand side."""

from __future__ import annotations

from typing import Any

import numpy as np

from portabug._algebra.lazy_sum import LazySum
from portabug._array.matrices import LowRank, backend_of, term_of
from portabug._driver.run import Run
from portabug._foundations.random import Stream, gaussian
from portabug._foundations.types import Small, Tall, epsilon, is_single
from portabug._methods.function import checked_results
from portabug._stepping.jitter import jittered
from portabug._stepping.members import Member, Members, Plain
from portabug._stepping.probe import samples_by_term
from portabug.backend import _registry, small

# Equal starts differ by this many ε between backends.
_SAME_START = 1000
# Values of one f differ by less than this share of its terms, in double and single precision.
_SAME_SLOPE = 1e-7, 1e-3


def _as_pairs(values: Small) -> list[list[float]]:
    return [[z.real, z.imag] for z in values.astype(complex).ravel().tolist()]


def _gap(then: Any, now: Any) -> tuple[float, float]:
    """The distance between two fingerprints, and the larger of their sizes."""
    then, now = np.array(then, float), np.array(now)
    if then.shape != now.shape or not np.isfinite(then).all():
        raise ValueError("a fingerprint has the wrong form")
    return small.norm(then - now), max(small.norm(then), small.norm(now))


def _of_array(Y: Plain) -> Small:
    key = 0, Stream.FINGERPRINT
    projections: Small = Y.entries @ gaussian(_registry.host(), len(Y.entries), 4, Y.dtype, key)
    return projections


def _of_matrix(Y: LowRank, conserved: Tall | None) -> tuple[Small, Small]:
    backend = backend_of(Y)

    def projected(X: Tall, side: int) -> Small:
        directions = gaussian(backend, X.shape[0], 2, Y.dtype, (0, Stream.FINGERPRINT, side))
        return backend.evaluate([backend.gram([X], [directions])])[0][0].conj().T

    U, core, W = term_of(Y)
    moments = np.zeros((2, 0)) if conserved is None else projected(conserved, 1)
    return projected(U, 0) @ core @ projected(W, 1).T, moments @ moments.conj().T


def of_start(run: Run, Y: Members) -> dict[str, list[list[float]]]:
    """Those of the start and of `conserve`, whatever their factors are."""
    found = {}
    for member, X in zip(run.demands, Y, strict=True):
        if isinstance(X, Plain):
            found[member.label] = _of_array(X)
        else:
            found[member.label], found["conserve" + member.suffix] = _of_matrix(
                X, member.directions
            )
    return {name: _as_pairs(values) for name, values in found.items()}


def start_differences(then: Any, now: dict[str, Any], Y: Members) -> list[str]:
    eps = max(epsilon(member.dtype) for member in Y)
    for name in now:
        gap, size = _gap(then[name], now[name])
        if gap > _SAME_START * eps * size:
            return [f"{name} differs, by about {gap / size:.1e} of its size"]
    return []


def _terms_of_slope(F: LazySum | Plain, Y: Member) -> Small:
    if isinstance(F, Plain):
        return _of_array(F)[None]
    return samples_by_term(F, Y.dtype, (0, Stream.FINGERPRINT))


def _slopes(run: Run, Y: Members) -> list[Small]:
    F = checked_results(run.given_f(run.state.t, run.layout.given(Y)), Y, run.layout)
    return list(map(_terms_of_slope, F, Y))


def of_slope(run: Run) -> Any:
    """That of f at the run's state, or None if it is not finite there. A system has a list.

    Near a steady state, the terms of f cancel. `scale` is their own size, which sets the roundoff.
    """
    Y = run.state.y
    with np.errstate(all="ignore"):
        slopes = _slopes(run, Y)
        scales = [sum(map(small.norm, samples)) for samples in slopes]
        if run.layout.is_system:
            # The slope of an array shows no terms, so its roundoff is measured.
            others = _slopes(
                run,
                tuple(jittered(X, run.demands[i].structure is not None) for i, X in enumerate(Y)),
            )
            eps = max(epsilon(member.dtype) for member in Y)
            for i, (samples, other) in enumerate(zip(slopes, others, strict=True)):
                scales[i] += small.norm(samples.sum(axis=0) - other.sum(axis=0)) / eps
    if not sum(scales) < np.inf:
        return None
    found = [
        {"values": _as_pairs(samples.sum(axis=0)), "scale": scale}
        for samples, scale in zip(slopes, scales, strict=True)
    ]
    return found if run.layout.is_system else found[0]


def slope_change(then: Any, now: Any, Y: Members) -> float:
    """The relative change of f, or 0 if roundoff explains it."""
    if now is None:
        return np.inf
    if isinstance(now, list):
        return max(slope_change(*pair, Y) for pair in zip(then, now, strict=True))
    gap, size = _gap(then["values"], now["values"])
    share = _SAME_SLOPE[any(is_single(member.dtype) for member in Y)]
    return gap / size if gap > share * max(float(then["scale"]), now["scale"]) else 0.0
