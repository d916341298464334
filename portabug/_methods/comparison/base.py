"""What these methods share: they take one matrix, and have no error estimate."""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, TypeAlias, cast

from portabug._algebra.lazy_sum import LazySum
from portabug._array.matrices import LowRank
from portabug._equation.equation import Equation
from portabug._kinds.matrix.frame import MatrixRule
from portabug._methods.built_in import BuiltIn
from portabug._methods.scheme import Scheme
from portabug._state.kind import Members
from portabug._state.outcome import Outcome, Outcomes
from portabug._state.truncation import Rules

Function: TypeAlias = Callable[[float, LowRank], LazySum]


class ForOneMatrix(BuiltIn):
    _adapts_rank: ClassVar[bool] = True

    @abstractmethod
    def _step(self, f: Function, t: float, Y: LowRank, h: float, rule: MatrixRule) -> Outcome: ...

    def _scheme(self, is_controlled: bool) -> Scheme:
        def step(f: Equation, t: float, Y: Members, h: float, rules: Rules, _: bool) -> Outcomes:
            return (self._step(f.of_one, t, cast(LowRank, Y[0]), h, cast(MatrixRule, rules[0])),)

        return Scheme(self, self.order, step, adapts_rank=self._adapts_rank)
