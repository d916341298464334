"""The arguments of a run that all members share, checked and completed."""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from portabug._control.budget import Budget
from portabug._control.choice import automatic_methods
from portabug._foundations import checks
from portabug._foundations.machine import host_memory
from portabug._foundations.types import Small, epsilon, is_single
from portabug._methods.method import Method
from portabug._methods.rkbug import RKBUG
from portabug._methods.scheme import Scheme, scheme_of
from portabug._methods.tableau import Tableau, as_tableau
from portabug._state.time import Instant
from portabug.backend._memory import shortfall

# What a run keeps of each step, at least.
_BYTES_FOR_A_STEP = 200
SHORTEST_STEP = 1e-300


@dataclass(frozen=True, eq=False)
class Settings:
    start: float
    end: float
    t_eval: Small
    #: The method, or those between which step control may choose.
    methods: tuple[Scheme, ...]
    dt: float | None
    seed: int
    first_step: float | None
    max_step: float | None
    #: In ascending order, and within the span.
    jumps: tuple[float, ...]
    #: False where the caller takes the steps one by one, and may stop at any.
    must_finish: bool
    sample: bool

    @property
    def method(self) -> Scheme:
        return self.methods[0]

    @property
    def direction(self) -> float:
        return math.copysign(1.0, self.end - self.start)

    @property
    def duration(self) -> float:
        return abs(self.end - self.start)

    def elapsed(self, time: Instant) -> float:
        return abs(time.since(self.start))

    def truncation_share(self, budget: Budget) -> float:
        # Only steps at the limit of stability have noise to shed, and need the whole share.
        return budget.truncation_share / (1 if self.dt is None else 2)

    def rounding(self, t: float) -> float:
        """Times this close to t are the same. Only a grid of fixed steps needs that slack."""
        return 0.0 if self.dt is None else 8 * math.ulp(max(abs(self.start), abs(t)))

    def jumps_around(self, time: Instant) -> tuple[float, float]:
        """The jumps just below and just above a step that starts at `time`, or ∓inf."""
        side = time.lag or self.direction
        i = (bisect.bisect_right if side > 0 else bisect.bisect_left)(self.jumps, time.t)
        return self.jumps[i - 1] if i else -math.inf, (*self.jumps[i : i + 1], math.inf)[0]

    def smooth_interval(self, time: Instant, h: float) -> tuple[float, float]:
        """The times at which a step of length h from `time` may evaluate f."""
        (below, above), (low, high) = self.jumps_around(time), sorted((self.start, self.end))

        def margin(jump: float) -> float:
            # f may compute the time of its jump in another way, and round it differently.
            return max(math.ulp(jump), min(8 * math.ulp(jump), 1e-9 * abs(h)))

        low = low if math.isinf(below) else below + margin(below)
        return low, high if math.isinf(above) else above - margin(above)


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
    # Times summed up in a loop, or held in single precision, miss the end by more than one ulp.
    scale = np.abs(times).max(initial=abs(start))
    slack = (4 * epsilon(given.dtype) if is_single(given.dtype) else 1e-12) * scale
    slack = min(slack, max(1e-6 * abs(end - start), 8 * math.ulp(end)))
    low, high = sorted((start, end))
    if len(outside := times[(times < low - slack) | (times > high + slack)]):
        raise ValueError(f"t_eval holds {outside[0]}, which is outside t_span = {(start, end)}")
    if (np.diff(times) * np.sign(end - start) < 0).any():
        raise ValueError("t_eval must be sorted in the direction of t_span")
    return times.clip(low, high)


def _methods(method: Any, dt: float | None) -> tuple[Method, ...]:
    if isinstance(method, Method):
        return (method,)
    if method is None:
        return automatic_methods() if dt is None else (RKBUG("rk4"),)
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"method must be an object, not a class: write {method.__name__}()")
    if not isinstance(method, str | Tableau):
        raise TypeError(f"method must be a name or an object such as RKBUG('rk4'), got {method!r}")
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
    method: Any,
    dt: Any,
    t_eval: Any,
    seed: Any,
    first_step: Any,
    max_step: Any,
    jumps: Any,
    sample: Any,
    must_finish: bool,
) -> Settings:
    start, end = _span(t_span, must_finish)
    if dt is not None:
        dt = checks.positive("dt", dt)
    seed = checks.integer("seed", seed, minimum=0)
    if not isinstance(sample, bool | np.bool_):
        raise TypeError(f"sample must be True or False, got {sample!r}")
    methods = tuple(scheme_of(each, seed, dt is None) for each in _methods(method, dt))
    times = _output_times(t_eval, start, end)
    limits = _step_limits(first_step, max_step, dt, abs(end - start))
    settings = Settings(
        start, end, times, methods, dt, seed, *limits,
        _jumps(jumps, start, end), must_finish, bool(sample),
    )  # fmt: skip
    _require_reachable_end(settings)
    return settings
