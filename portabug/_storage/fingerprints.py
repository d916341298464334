"""A few random projections, by which a checkpoint knows its start and its right-hand side."""

from __future__ import annotations

from typing import Any

import numpy as np

from portabug._array.matrices import LowRank, term_of
from portabug._driver.run import Run
from portabug._foundations.random import Stream, gaussian
from portabug._foundations.types import Small, Tall, epsilon, is_single
from portabug._methods.function import checked_result
from portabug.backend import small

# Equal starts differ by this many ε between backends.
_SAME_START = 1000
# Values of one f differ by less than this share of its terms, in double and single precision.
_SAME_SLOPE = 1e-7, 1e-3
_SLOPE_DIRECTIONS = 4


def _as_pairs(values: Small) -> list[list[float]]:
    return [[z.real, z.imag] for z in values.astype(complex).ravel().tolist()]


def _gap(then: Any, now: Any) -> tuple[float, float]:
    """The distance between two fingerprints, and the larger of their sizes."""
    then, now = np.array(then, float), np.array(now)
    if then.shape != now.shape or not np.isfinite(then).all():
        raise ValueError("a fingerprint has the wrong form")
    return small.norm(then - now), max(small.norm(then), small.norm(now))


def of_start(run: Run, Y: LowRank) -> dict[str, list[list[float]]]:
    """Those of the start and of `conserve`, whatever their factors are."""
    backend = run.backend

    def projected(X: Tall, side: int) -> Small:
        directions = gaussian(backend, X.shape[0], 2, Y.dtype, (0, Stream.FINGERPRINT, side))
        return backend.evaluate([backend.gram([X], [directions])])[0][0].conj().T

    U, core, W = term_of(Y)
    moments = np.zeros((2, 0)) if run.directions is None else projected(run.directions, 1)
    return {
        "y0": _as_pairs(projected(U, 0) @ core @ projected(W, 1).T),
        "conserve": _as_pairs(moments @ moments.conj().T),
    }


def start_differences(then: Any, now: dict[str, Any], Y: LowRank) -> list[str]:
    for name in now:
        gap, size = _gap(then[name], now[name])
        if gap > _SAME_START * epsilon(Y.dtype) * size:
            return [f"{name} differs, by about {gap / size:.1e} of its size"]
    return []


def of_slope(run: Run) -> dict[str, Any] | None:
    """That of f at the run's state, or None if it is not finite there.

    Near a steady state, the terms of f cancel. `scale` is their own size, which sets the roundoff.
    """
    backend, Y = run.backend, run.state.y
    left, right = (
        gaussian(backend, n, _SLOPE_DIRECTIONS, Y.dtype, (0, Stream.FINGERPRINT, side))
        for side, n in enumerate(Y.shape)
    )
    with np.errstate(all="ignore"):
        F = checked_result(run.given_f(run.state.t, Y), Y)
        terms = [F.only((term,)) for term in F.factored]
        terms += [F.only(unfactored=(term,)) for term in F.unfactored]
        grams = [backend.gram([left], [term.times(right)]) for term in terms or [F]]
        samples = np.array(backend.evaluate(grams)[0])
        scale = sum(map(small.norm, samples))
    return {"values": _as_pairs(samples.sum(axis=0)), "scale": scale} if scale < np.inf else None


def slope_change(then: Any, now: dict[str, Any] | None, Y: LowRank) -> float:
    """The relative change of f, or 0 if roundoff explains it."""
    if now is None:
        return np.inf
    gap, size = _gap(then["values"], now["values"])
    noise = _SAME_SLOPE[is_single(Y.dtype)] * max(float(then["scale"]), now["scale"])
    return gap / size if gap > noise else 0.0
