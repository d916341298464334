"""The `f` and `truncate` that `Method.step` is given."""

from __future__ import annotations

import math
from typing import Any

from portabug._algebra.components import astype
from portabug._array.matrices import (
    Expression,
    LowRank,
    as_matrix,
    backend_of,
    expression,
    orthonormal,
)
from portabug._foundations.types import absorbing
from portabug._kinds.matrix.start import as_state
from portabug._methods.function import Call, Function
from portabug._state.outcome import Outcome
from portabug._state.truncation import Truncation


class Truncate:
    """Applies the rule of one step from Y, and adds up what is lost."""

    def __init__(self, Y: LowRank, rule: Truncation, seed: int) -> None:
        self.rule, self._start, self._seed = rule, Y, seed
        self._outcomes: list[Outcome] = []

    def __call__(self, expression: Any) -> LowRank:
        return self._truncated("the argument of truncate", expression)

    def _truncated(self, name: str, value: Any) -> LowRank:
        X, Y = as_matrix(name, value), self._start
        if X.shape != Y.shape:
            raise ValueError(f"{name} has shape {X.shape}, but y0 has shape {Y.shape}")
        X = astype(X.moved(backend_of(Y)), absorbing(Y.dtype, X.dtype))
        return self.recorded(Outcome(*as_state(X, self.rule, None, self._seed)))

    def recorded(self, outcome: Outcome) -> LowRank:
        self._outcomes.append(outcome)
        result: LowRank = outcome.y
        return result

    def outcome(self, result: Any) -> Outcome:
        """The end of the step, from what `step` returned."""
        if result is None:
            raise TypeError("step returned None (is its return statement missing?)")
        if not any(result is outcome.y for outcome in self._outcomes):
            result = self._truncated("the result of step", result)
        return Outcome(
            result,
            sum(outcome.truncation_error for outcome in self._outcomes),
            sum(outcome.missed for outcome in self._outcomes),
            left_out=sum(outcome.left_out for outcome in self._outcomes),
            unresolved=max(outcome.unresolved for outcome in self._outcomes),
        )


class InAbsoluteTime:
    """A part of a `Function` as a user expects it, for a step of length h from `offset`."""

    def __init__(
        self, f: Function, offset: float, h: float, shape: tuple[int, int], part: Call
    ) -> None:
        self._f, self._offset, self._h, self._shape, self._part = f, offset, h, shape, part
        self._t = f.start_time + offset

    def __call__(self, t: float, Y: Any) -> Expression:
        Y = Y if isinstance(Y, LowRank) else orthonormal("the argument of f", Y)
        if Y.shape != self._shape:
            raise ValueError(f"f was given shape {Y.shape}, but y0 has shape {self._shape}")
        elapsed = float(t) - self._t
        # Rounding must not carry t + h over a jump, or over the end of the run.
        if elapsed and abs(elapsed - self._h) <= 2 * math.ulp(abs(self._t) + abs(self._h)):
            elapsed = self._h
        return expression(self._part(self._offset + elapsed, Y))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._f.given, name)
