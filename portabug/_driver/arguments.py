"""The arguments of a run, checked and completed."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from portabug._control.choice import automatic_methods
from portabug._control.settings import SHORTEST_STEP, Settings
from portabug._foundations import checks
from portabug._foundations.errors import naming_faults
from portabug._foundations.machine import host_memory
from portabug._foundations.types import DType, Small, default_rtol, epsilon, is_single
from portabug._methods.built_in import scheme_of
from portabug._methods.method import Method
from portabug._methods.rkbug import RKBUG
from portabug._methods.scheme import Scheme
from portabug._methods.tableau import Tableau, as_tableau
from portabug._state.kind import Request
from portabug._state.layout import Layout
from portabug._state.time import time_slack
from portabug._state.truncation import AdaptiveRank
from portabug.backend import Backend
from portabug.backend._memory import shortfall

_BYTES_FOR_A_STEP = 200  # What a run keeps of each step, at least.
_SMALLEST_RTOL = 8  # In units of the machine epsilon.
_FOR_SCIPYS = {
    "RK23": "method='bs3', which is the same pair",
    "RK45": "method='dopri5', which is the same pair",
    "DOP853": "method='tsit5', or a Tableau of a higher order",
    **dict.fromkeys(["RADAU", "BDF", "LSODA"], "method=ImplicitBUG()"),
}


def _span(t_span: Any, must_finish: bool) -> tuple[float, float]:
    try:
        start, end = checks.flattened(t_span) if isinstance(t_span, np.ndarray) else t_span
    except (TypeError, ValueError):
        raise ValueError(
            f"t_span must be a pair (start, end), got {t_span!r}; output times go in t_eval"
        ) from None
    start, end = checks.finite("t_span", start), checks.real("t_span", end)
    if not math.isinf(end):
        checks.finite("the length of t_span", checks.finite("t_span", end) - start)
    elif must_finish:
        raise ValueError(f"t_span must be finite, got {end}: for an open end, loop over steps()")
    return start, end


def _times(name: str, value: Any) -> Small:
    try:
        times: Small = checks.flattened(checks.converted(name, value))
    except ValueError:  # Ragged lists.
        times = np.asarray(None)
    if times.ndim != 1 or times.dtype.kind not in "iuf" or not np.isfinite(times).all():
        raise ValueError(f"{name} must be a vector of finite times, got {value!r:.200}")
    return times


def _jumps(jumps: Any, start: float, end: float) -> tuple[float, ...]:
    if jumps is None:
        return ()
    times = np.unique(_times("jumps", jumps).astype(float))
    return tuple(times[(times >= min(start, end)) & (times <= max(start, end))].tolist())


def _step_limits(
    first_step: Any, max_step: Any, dt: float | None, duration: float
) -> tuple[float | None, float | None]:
    for name, value in ("first_step", first_step), ("max_step", max_step):
        if dt is not None and value is not None:
            raise ValueError(f"{name} has no effect when dt fixes the step: drop one of them")
    if first_step is not None:
        first_step = checks.positive("first_step", first_step)
        if first_step < SHORTEST_STEP:
            raise ValueError(f"first_step={first_step} is too short: the least is {SHORTEST_STEP}")
        if first_step > duration:
            raise ValueError(f"first_step={first_step} is longer than t_span, which is {duration}")
    if max_step is not None and checks.real("max_step", max_step) == math.inf:
        return first_step, math.inf
    return first_step, None if max_step is None else checks.positive("max_step", max_step)


def _output_times(t_eval: Any, start: float, end: float) -> Small:
    if t_eval is None:
        return np.array([start, end])
    given = _times("t_eval", t_eval)
    times = given.astype(float)
    farthest = end if math.isfinite(end) else float(max(times, key=abs, default=start))
    slack = time_slack(start, farthest, is_single(given.dtype))
    low, high = sorted((start, end))
    if len(outside := times[(times < low - slack) | (times > high + slack)]):
        raise ValueError(f"t_eval holds {outside[0]}, which is outside t_span = {(start, end)}")
    if (np.diff(times) * np.sign(end - start) < 0).any():
        raise ValueError("t_eval must be sorted in the direction of t_span")
    return times.clip(low, high)


def _methods(method: Any, dt: float | None) -> tuple[Method, ...]:
    if str(getattr(method, "__module__", "")).startswith("scipy.integrate"):
        method = getattr(method, "__name__", method)
    if isinstance(method, Method):
        return (method,)
    if method is None:
        return automatic_methods() if dt is None else (RKBUG("rk4"),)
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"method must be an object, not a class: write {method.__name__}()")
    if not isinstance(method, str | Tableau):
        raise TypeError(f"method must be a name or an object such as RKBUG('rk4'), got {method!r}")
    if isinstance(method, str) and (ours := _FOR_SCIPYS.get(method.upper())):
        raise ValueError(
            f"method={method!r} is SciPy's. Leave method out to have one chosen, for stiff "
            f"problems too, or pass {ours}"
        )
    return (RKBUG(as_tableau("method", method)),)


def _require_reachable_end(settings: Settings) -> None:
    """Refuse a bound on the step under which the run could never end."""
    start, end = span = settings.start, settings.end
    name, h = ("max_step", settings.max_step) if settings.dt is None else ("dt", settings.dt)
    if h is None:
        return
    if h <= 2 * settings.rounding(end if math.isfinite(end) else start):
        raise ValueError(f"{name}={h} is lost in the rounding of t_span = {span}")
    steps = settings.duration / h if settings.must_finish else 0
    if missing := shortfall(steps * _BYTES_FOR_A_STEP, host_memory()):
        raise ValueError(
            f"{name}={h} needs {steps:.1e} steps for t_span = {span}. Their record alone takes "
            f"{missing}: check the units of both, or raise {name}"
        )


def checked_settings(
    t_span: Any,
    *,
    method: Any = None,
    dt: Any = None,
    t_eval: Any = None,
    seed: Any = 0,
    first_step: Any = None,
    max_step: Any = None,
    jumps: Any = None,
    sample: Any = True,
    must_finish: bool = False,
) -> Settings:
    """Those that all members share."""
    start, end = _span(t_span, must_finish)
    if dt is not None:
        dt = checks.positive("dt", dt)
    seed = checks.integer("seed", seed, minimum=0)
    sample = checks.flag("sample", sample)
    methods = tuple(scheme_of(each, dt is None) for each in _methods(method, dt))
    times = _output_times(t_eval, start, end)
    limits = _step_limits(first_step, max_step, dt, abs(end - start))
    settings = Settings(
        start, end, dt, _jumps(jumps, start, end), methods, times, seed, sample, *limits,
        must_finish,
    )  # fmt: skip
    _require_reachable_end(settings)
    return settings


@contextmanager
def _naming(label: str) -> Iterator[None]:
    """Say which member an argument was wrong for."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if label != "y0" and label not in str(error):
            error.args = (f"for the member {label}, {error}",)
        raise


def _follows_tolerance(rank: Any) -> bool:
    return rank is None or (isinstance(rank, AdaptiveRank) and rank.alpha is None)


def _tolerances(rtol: Any, atol: Any, dtype: DType, needed: bool) -> tuple[float, float]:
    if rtol is None and atol is None and not needed:
        return 0.0, 0.0
    relative = default_rtol(dtype) if rtol is None else checks.non_negative("rtol", rtol)
    absolute = 0.0 if atol is None else checks.non_negative("atol", atol)
    smallest = _SMALLEST_RTOL * epsilon(dtype)
    if relative >= 1:
        raise ValueError(f"rtol must be below 1, got {rtol}")
    if relative < smallest and not absolute:
        raise ValueError(f"rtol={rtol} is below {smallest:.1e}, the least that {dtype} can meet")
    return max(relative, smallest), absolute


def _require_support(method: Scheme, rank: Any, conserve: Any, structure: Any) -> None:
    if not method.adapts_rank and (rank is None or isinstance(rank, AdaptiveRank)):
        raise ValueError(f"{method!r} cannot adapt its rank: pass an integer as rank")
    if structure is not None and not method.keeps_structure:
        raise ValueError(
            f"{method!r} does not support structure: use RKBUG, ImplicitBUG or ExponentialBUG"
        )
    if conserve is not None and not method.conserves:
        raise ValueError(f"{method!r} does not support conserve: use RKBUG or ImplicitBUG")


def _by_member(layout: Layout, name: str, value: Any) -> list[Any]:
    """One value stands for all members that can have it."""
    # A list of numbers, or of lists, is one array of weights.
    is_weights = isinstance(value, list | tuple) and all(
        np.isscalar(item) or (isinstance(item, list) and isinstance(value, list)) for item in value
    )
    values = None if name == "conserve" and is_weights else layout.container.options(name, value)
    takers = [kind.has_rank or name == "atol" for kind in layout.kinds]
    if values is None:
        if value is not None and not any(takers):
            raise ValueError(f"{name} has no effect, since no member of y0 is a LowRank")
        return [value if takes else None for takes in takers]
    for kind, item, takes in zip(layout.kinds, values, takers, strict=True):
        if item is not None and not takes:
            raise ValueError(f"{name} must be None for {kind.label}, which is not a LowRank")
    return values


def configured(
    layout: Layout,
    starts: tuple[Any, ...],
    settings: Settings,
    backend: Backend,
    rtol: Any,
    **options: Any,
) -> tuple[Layout, tuple[Any, ...]]:
    """The members with what is asked of each, and their starts on the backend."""
    method, dt = settings.method, settings.dt
    values = {name: _by_member(layout, name, value) for name, value in options.items()}
    ranks = [rank for rank, kind in zip(values["rank"], layout.kinds, strict=True) if kind.has_rank]
    by_paper = [isinstance(rank, AdaptiveRank) and rank.alpha is not None for rank in ranks]
    has_tolerance = rtol is not None or options["atol"] is not None
    if dt is not None and has_tolerance and ranks and all(by_paper):
        raise ValueError("rtol and atol have no effect when dt and alpha are both given")
    lowest, found = max((X.dtype for X in starts), key=epsilon), []
    for i, kind in enumerate(layout.kinds):
        asked = values["rank"][i], values["conserve"][i], values["structure"][i]
        needed = dt is None or any(map(_follows_tolerance, asked[:1] if kind.has_rank else ranks))
        request = Request(*asked, backend, settings.seed, method.order, dt, lowest)
        with _naming(kind.label), naming_faults(kind.label):
            _require_support(method, *asked)
            relative, absolute = _tolerances(rtol, values["atol"][i], lowest, needed)
            found.append(replace(kind, rtol=relative, atol=absolute).configured(starts[i], request))
    kinds, starts = zip(*found, strict=True)
    return layout._replace(kinds=kinds), starts
