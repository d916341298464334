"""The arguments of a run, checked and completed."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from portabug import _checks
from portabug._algebra.compress import ROUNDOFF
from portabug._driver.ranks import AdaptiveRank, RankPolicy
from portabug._methods.base import Method
from portabug._methods.rkbug import RKBUG
from portabug._methods.tableau import Tableau, as_tableau
from portabug._stepping.probe import Probe
from portabug._stepping.truncation import Truncation
from portabug._types import DType, Small, epsilon, is_single

# Truncation errors are made in full, whereas a step's estimate bounds a cruder solution's error.
_TRUNCATION_SHARE = 0.5
_SMALLEST_RTOL = 8  # In units of the machine epsilon.


@dataclass(frozen=True, eq=False)
class Settings:
    start: float
    end: float
    t_eval: Small
    method: Method
    dt: float | None
    rank: int | AdaptiveRank
    rtol: float
    atol: float
    seed: int

    @property
    def direction(self) -> float:
        return math.copysign(1.0, self.end - self.start)

    @property
    def duration(self) -> float:
        return abs(self.end - self.start)

    @property
    def rounding(self) -> float:
        """Times closer than this are the same."""
        return 8 * math.ulp(max(abs(self.start), abs(self.end)))

    def rank_policy(
        self, shape: tuple[int, int], dtype: DType, conserved: int, probe: Probe
    ) -> RankPolicy:
        rank, room = self.rank, min(shape[0], shape[1] - conserved)
        low, high = (rank, rank) if isinstance(rank, int) else (rank.min_rank, rank.max_rank)
        if (low or 1) > room:
            raise ValueError(
                f"rank {low or 1} and the {conserved} independent columns of conserve "
                f"exceed the {shape[1]} columns of y0"
            )
        limits, duration = (low or 1, min(high or room, room)), self.duration or 1.0
        roundoff = ROUNDOFF * epsilon(dtype)
        if isinstance(rank, AdaptiveRank) and rank.alpha is not None:
            whole = Truncation(
                *limits,
                roundoff=max(rank.beta, roundoff / 2),
                conserved=conserved,
                probe=None if low else probe,
            )
            return RankPolicy(whole, duration, (rank.alpha, self.method.order, self.dt))
        whole = Truncation(
            *limits,
            absolute=_TRUNCATION_SHARE * self.atol,
            relative=_TRUNCATION_SHARE * self.rtol,
            roundoff=roundoff,
            conserved=conserved,
            probe=probe if self.rtol or self.atol else None,
        )
        return RankPolicy(whole, duration)


def _span(t_span: Any) -> tuple[float, float]:
    try:
        start, end = t_span
    except (TypeError, ValueError):
        raise ValueError(
            f"t_span must be a pair (start, end), got {t_span!r}; output times go in t_eval"
        ) from None
    return _checks.finite("t_span", start), _checks.finite("t_span", end)


def _output_times(t_eval: Any, start: float, end: float) -> Small:
    if t_eval is None:
        return np.array([start, end])
    given = np.asarray(t_eval)
    if given.ndim != 1 or given.dtype.kind not in "iuf" or not np.isfinite(given).all():
        raise ValueError(f"t_eval must be a vector of finite times, got {t_eval!r}")
    times = given.astype(float)
    # Times summed up in a loop, or held in single precision, miss the end by more than one ulp.
    slack = (4 * epsilon(given.dtype) if is_single(given.dtype) else 1e-12) * max(
        abs(start), abs(end)
    )
    slack = min(slack, max(1e-6 * abs(end - start), 8 * math.ulp(end)))
    low, high = sorted((start, end))
    if len(outside := times[(times < low - slack) | (times > high + slack)]):
        raise ValueError(f"t_eval holds {outside[0]}, which is outside t_span = {(start, end)}")
    if (np.diff(times) * (end - start) < 0).any():
        raise ValueError("t_eval must be sorted in the direction of t_span")
    return times.clip(low, high)


def _method(method: Any, dt: float | None) -> Method:
    if isinstance(method, Method):
        return method
    if method is None:
        return RKBUG("dopri5" if dt is None else "rk4")
    if not isinstance(method, str | Tableau):
        raise TypeError(f"method must be a name or an object such as RKBUG('rk4'), got {method!r}")
    return RKBUG(as_tableau("method", method))


def _rank(rank: Any, shape: tuple[int, int], method: Method) -> int | AdaptiveRank:
    if rank is not None and not isinstance(rank, AdaptiveRank):
        return _checks.rank_within("rank", rank, shape)
    if not method._adapts_rank:
        raise ValueError(f"{method!r} cannot adapt its rank: pass an integer as rank")
    adaptive = rank or AdaptiveRank()
    if adaptive.min_rank is not None:
        _checks.rank_within("min_rank", adaptive.min_rank, shape)
    return adaptive


def _tolerances(rtol: Any, atol: Any, dtype: DType, needed: bool) -> tuple[float, float]:
    if rtol is None and atol is None and not needed:
        return 0.0, 0.0
    default = 1e-4 if is_single(dtype) else 1e-6
    relative = default if rtol is None else _checks.non_negative("rtol", rtol)
    absolute = 0.0 if atol is None else _checks.non_negative("atol", atol)
    smallest = _SMALLEST_RTOL * epsilon(dtype)
    if relative >= 1:
        raise ValueError(f"rtol must be below 1, got {rtol}")
    if relative < smallest and not absolute:
        raise ValueError(f"rtol={rtol} is below {smallest:.1e}, the least that {dtype} can meet")
    return max(relative, smallest), absolute


def checked_settings(
    t_span: Any,
    shape: tuple[int, int],
    dtype: DType,
    *,
    method: Any,
    dt: Any,
    rank: Any,
    rtol: Any,
    atol: Any,
    t_eval: Any,
    seed: Any,
) -> Settings:
    start, end = _span(t_span)
    if dt is not None:
        dt = _checks.positive("dt", dt)
    method = _method(method, dt)
    rank = _rank(rank, shape, method)
    by_tolerance = isinstance(rank, AdaptiveRank) and rank.alpha is None
    if (
        dt is not None
        and not (by_tolerance or isinstance(rank, int))
        and (rtol, atol) != (None, None)
    ):
        raise ValueError("rtol and atol have no effect when dt and alpha are both given")
    rtol, atol = _tolerances(rtol, atol, dtype, needed=dt is None or by_tolerance)
    times, seed = _output_times(t_eval, start, end), _checks.integer("seed", seed, minimum=0)
    settings = Settings(start, end, times, method, dt, rank, rtol, atol, seed)
    if dt is not None and dt <= 2 * settings.rounding:
        raise ValueError(f"dt={dt} is lost in the rounding of t_span = {(start, end)}")
    return settings
