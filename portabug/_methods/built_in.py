"""What the library's own methods can do beyond `Method.step`."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

from portabug._algebra.compress import ROUNDOFF
from portabug._array.matrices import LowRank, orthonormal
from portabug._foundations.types import epsilon
from portabug._kinds.matrix.probe import Gauge, Probe
from portabug._methods.advice import Advice
from portabug._methods.function import Function, SystemCall, SystemFunction, checked_result
from portabug._methods.method import Method
from portabug._methods.own import Truncate
from portabug._state.members import Members, Slopes
from portabug._state.outcome import Outcome, Outcomes
from portabug._state.truncation import Rules, Truncation
from portabug._stiff.linear_map import LinearMaps
from portabug.backend._devices import on_own_device

DISTORTION_LIMIT, MOST_GROWTH = 0.02, 5.0


class _OutsideARun:
    """A `SystemFunction` for a call of `step`."""

    start_time, ignores_time = 0.0, False
    is_hermitian: tuple[bool, ...] = (False,)

    def __init__(self, given: Any, evaluated: Callable[[float, Any], Any]) -> None:
        self.given, self._evaluated = given, evaluated
        self.maps: tuple[LinearMaps, ...] = (LinearMaps(),)

    def __call__(self, t: float, Y: Members, /) -> Slopes:
        return self.part("f", self._evaluated)(t, Y)

    def part(self, name: str, function: Callable[[float, Any], Any]) -> SystemCall:
        return lambda t, Y: (checked_result(function(t, Y[0]), Y[0], name),)


class BuiltIn(Method):
    """A method that works in a `Frame`. `Scheme` explains the hooks."""

    _conserves: ClassVar[bool] = False
    _keeps_structure: ClassVar[bool] = False
    _takes_systems: ClassVar[bool] = True
    _adapts_rank: ClassVar[bool] = True
    _error_order: int | None = None
    _has_nodes_at_both_ends = False
    _distortion_limit = DISTORTION_LIMIT
    _most_growth = MOST_GROWTH
    _advice = Advice()

    def _under_control(self) -> BuiltIn:
        """The method that takes the steps of a run without `dt`."""
        return self

    def _watched(self, f: SystemFunction, Y: Members, h: float) -> Callable[[float], Slopes]:
        return lambda t: f(t, Y)

    def _gauge(self, f: SystemFunction, h: float, probe: Probe) -> Gauge:
        return Gauge(h, probe)

    def _prepared(self, f: Any, t: float, Y: LowRank, is_hermitian: bool) -> Any:
        return f

    def _evaluated(self, f: Any, shape: tuple[int, int]) -> Any:
        return f

    @abstractmethod
    def _step_all(
        self, f: SystemFunction, t: float, Y: Members, h: float, rules: Rules, estimate: bool
    ) -> Outcomes: ...

    @on_own_device
    def step(
        self,
        f: Callable[[float, Any], Any],
        t: float,
        Y: LowRank,
        h: float,
        truncate: Callable[[Any], LowRank],
    ) -> LowRank:
        Y = orthonormal("Y", Y)
        f = self._prepared(f, t, Y, False)
        function = _OutsideARun(f, self._evaluated(f, Y.shape))
        if not isinstance(truncate, Truncate):
            exact = Truncation(1, min(Y.shape), roundoff=ROUNDOFF * epsilon(Y.dtype))
            return truncate(self._step_all(function, t, (Y,), h, (exact,), False)[0].y)
        (outcome,) = self._step_all(function, t, (Y,), h, (truncate.rule,), False)
        result = truncate.recorded(outcome.without_frame())
        return result if self._adapts_rank else truncate(result)


class ForOneMatrix(BuiltIn):
    """A built-in method that takes no systems."""

    _takes_systems = False

    @abstractmethod
    def _step(
        self, f: Function, t: float, Y: LowRank, h: float, rule: Truncation, estimate: bool
    ) -> Outcome: ...

    def _step_all(
        self, f: SystemFunction, t: float, Y: Members, h: float, rules: Rules, estimate: bool
    ) -> Outcomes:
        return (self._step(Function(f), t, Y[0], h, rules[0], estimate),)
