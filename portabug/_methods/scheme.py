"""What the driver asks of a method, and how a `Method` answers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from portabug._array.matrices import LowRank
from portabug._equation.parts import Semilinear, Split, source_of, value_at
from portabug._foundations import checks
from portabug._kinds.matrix.probe import Gauge, PlainGauge, Probe
from portabug._methods.advice import Advice
from portabug._methods.built_in import DISTORTION_LIMIT, MOST_GROWTH, BuiltIn
from portabug._methods.function import Function, SystemFunction
from portabug._methods.method import Method
from portabug._methods.own import InAbsoluteTime, Truncate
from portabug._state.members import Members, Slopes
from portabug._state.outcome import Outcome, Outcomes
from portabug._state.truncation import Rules, Truncation


class Scheme(ABC):
    #: The order of convergence.
    order: int
    #: The order of its own error estimate, or None if it has none.
    error_order: int | None = None
    #: Whether F at the very start and at the very end of a step are known to enter it.
    has_nodes_at_both_ends = False
    conserves = keeps_structure = takes_systems = False
    adapts_rank = True
    #: The estimated relative error in weak directions above which a step would feed them.
    distortion_limit = DISTORTION_LIMIT
    #: The roundoff in its error estimate, in units of that of one plain step.
    roundoff_gain = 1.0
    #: The largest ratio of a step to the one before.
    most_growth = MOST_GROWTH
    advice = Advice()

    def watched(self, f: SystemFunction, Y: Members, h: float) -> Callable[[float], Slopes]:
        """The slopes at Y in which the driver looks for changes, during a step from there."""
        return lambda t: f(t, Y)

    def gauge(self, f: SystemFunction, h: float, probe: Probe) -> Gauge:
        """What a slope, as `f` gives it, does to a matrix in one step."""
        return Gauge(h, probe)

    def prepared(self, f: Any, t: float, Y: LowRank, is_hermitian: bool) -> Any:
        """The `f` of a single matrix in the form that the method needs, for a start at (t, Y)."""
        return f

    def evaluated(self, f: Any, shape: tuple[int, int]) -> Any:
        """The function that `step` is given, where that is only a part of the user's `f`."""
        return f

    @abstractmethod
    def step(
        self, f: SystemFunction, t: float, Y: Members, h: float, rules: Rules, estimate: bool
    ) -> Outcomes:
        """One step from orthonormal members. With `estimate`, it checks its error if it can."""


class _BuiltInScheme(Scheme):
    def __init__(self, method: BuiltIn) -> None:
        self._method, self.order, self.error_order = method, method.order, method._error_order
        self.has_nodes_at_both_ends = method._has_nodes_at_both_ends
        self.conserves, self.adapts_rank = method._conserves, method._adapts_rank
        self.distortion_limit, self.most_growth = method._distortion_limit, method._most_growth
        self.keeps_structure, self.takes_systems = method._keeps_structure, method._takes_systems
        self.advice = method._advice

    def watched(self, f: SystemFunction, Y: Members, h: float) -> Callable[[float], Slopes]:
        return self._method._watched(f, Y, h)

    def gauge(self, f: SystemFunction, h: float, probe: Probe) -> Gauge:
        return self._method._gauge(f, h, probe)

    def prepared(self, f: Any, t: float, Y: LowRank, is_hermitian: bool) -> Any:
        return self._method._prepared(f, t, Y, is_hermitian)

    def evaluated(self, f: Any, shape: tuple[int, int]) -> Any:
        return self._method._evaluated(f, shape)

    def step(
        self, f: SystemFunction, t: float, Y: Members, h: float, rules: Rules, estimate: bool
    ) -> Outcomes:
        return self._method._step_all(f, t, Y, h, rules, estimate)

    def __repr__(self) -> str:
        return repr(self._method)


class _UserScheme(Scheme):
    def __init__(self, method: Method, seed: int) -> None:
        name = f"{type(method).__name__}.order"
        self._method, self._seed = method, seed
        self.order = checks.integer(name, getattr(method, "order", None))
        checks.function("step", method.step, "f", "t", "Y", "h", "truncate")

    def evaluated(self, f: Any, shape: tuple[int, int]) -> Any:
        return source_of(f, shape) if type(f) is Semilinear else f

    def step(
        self, f: SystemFunction, t: float, Y: Members, h: float, rules: Rules, estimate: bool
    ) -> Outcomes:
        return (self._step(Function(f), t, Y[0], h, rules[0]),)

    def _step(self, f: Function, t: float, Y: LowRank, h: float, rule: Truncation) -> Outcome:
        given, truncate = f.given, Truncate(Y, rule, self._seed)
        called = partial(InAbsoluteTime, f, t, h, Y.shape)
        whole: Any = called(f)
        if type(given) is Semilinear:
            whole = Semilinear(given.A, given.B, whole)
        elif type(given) is Split:
            parts = {"stiff": given.stiff, "rest": given.rest}
            stiff, rest = (called(f.part(k, partial(value_at, k, v))) for k, v in parts.items())
            whole = Split(stiff, rest, given.solve)
        return truncate.outcome(self._method.step(whole, f.start_time + t, Y, h, truncate))

    def __repr__(self) -> str:
        return repr(self._method)


def gauges(
    method: Scheme, f: SystemFunction, h: float, probes: Sequence[Probe | None]
) -> list[Any]:
    """A `Gauge` for each matrix, and a `PlainGauge` for each array, which has no probe."""
    return [PlainGauge(h) if probe is None else method.gauge(f, h, probe) for probe in probes]


def scheme_of(method: Method, seed: int, is_controlled: bool) -> Scheme:
    """A subclass of a built-in method that has a `step` of its own counts as a user's method."""
    if isinstance(method, BuiltIn) and type(method).step is BuiltIn.step:
        return _BuiltInScheme(method._under_control() if is_controlled else method)
    return _UserScheme(method, seed)
