"""A user's own method: the `f` and `truncate` that its `step` is given."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, cast

from portabug._algebra.components import astype
from portabug._algebra.lazy_sum import LazySum
from portabug._array.matrices import (
    Expression,
    LowRank,
    as_matrix,
    backend_of,
    expression,
    orthonormal,
)
from portabug._equation.equation import Equation, SystemCall
from portabug._equation.parts import Semilinear, Split, value_at
from portabug._foundations import checks
from portabug._foundations.types import absorbing
from portabug._kinds.matrix.frame import MatrixRule
from portabug._kinds.matrix.start import as_state
from portabug._methods.method import Method
from portabug._methods.scheme import Scheme
from portabug._state.kind import Members
from portabug._state.outcome import Outcome, Outcomes
from portabug._state.truncation import Rules


class Truncate:
    """Applies the rule of one step from Y, and adds up what is lost."""

    def __init__(self, Y: LowRank, rule: MatrixRule) -> None:
        self.rule, self._start, self._outcomes = rule, Y, list[Outcome]()
        self.record = self._outcomes.append

    def __call__(self, expression: Any) -> LowRank:
        return self._truncated("the argument of truncate", expression)

    def _truncated(self, name: str, value: Any) -> LowRank:
        X, Y = as_matrix(name, value), self._start
        if X.shape != Y.shape:
            raise ValueError(f"{name} has shape {X.shape}, but y0 has shape {Y.shape}")
        X = astype(X.moved(backend_of(Y)), absorbing(Y.dtype, X.dtype))
        result, lost = as_state(X, self.rule, None, self.rule.probe.seed)
        self.record(Outcome(result, lost))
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


class _InAbsoluteTime:
    """A part of an `Equation` as a user expects it, for a step of length h from `offset`."""

    def __init__(self, f: Equation, offset: float, h: float, part: SystemCall) -> None:
        self._f, self._offset, self._h, self._part = f, offset, h, part
        self._t, self._shape = f.start_time + offset, f.kinds[0].shape

    def __call__(self, t: float, Y: Any) -> Expression:
        Y = Y if isinstance(Y, LowRank) else orthonormal("the argument of f", Y)
        if Y.shape != self._shape:
            raise ValueError(f"f was given shape {Y.shape}, but y0 has shape {self._shape}")
        elapsed = float(t) - self._t
        # Rounding must not carry t + h over a jump, or over the end of the run.
        if elapsed and abs(elapsed - self._h) <= 2 * math.ulp(abs(self._t) + abs(self._h)):
            elapsed = self._h
        return expression(cast(LazySum, self._part(self._offset + elapsed, (Y,))[0]))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._f.given, name)


def _is_taken_apart(f: Equation) -> bool:
    """A subclass is not, since the method may read its attributes as the user has set them."""
    return type(f.given) in (Semilinear, Split)


def _given(f: Equation, t: float, h: float) -> Any:
    """A `Semilinear` or a `Split` stays one, whose parts are counted and checked."""
    called = partial(_InAbsoluteTime, f, t, h)
    if not _is_taken_apart(f):
        return called(f)
    if f.linear is not None:
        return Semilinear(f.linear.A, f.linear.B, called(f))
    assert f.split is not None
    parts = {"stiff": f.split.stiff, "rest": f.split.rest}
    stiff, rest = (called(f.part(k, partial(value_at, k, part))) for k, part in parts.items())
    return Split(stiff, rest, f.split.solve)


def own_scheme(method: Method) -> Scheme:
    def step(f: Equation, t: float, Y: Members, h: float, rules: Rules, estimate: bool) -> Outcomes:
        start = cast(LowRank, Y[0])
        truncate = Truncate(start, cast(MatrixRule, rules[0]))
        return (
            truncate.outcome(method.step(_given(f, t, h), f.start_time + t, start, h, truncate)),
        )

    def prepare(f: Equation, t: float, Y: Members) -> None:
        if f.linear is not None and _is_taken_apart(f):
            f.leave_out(f.linear)

    order = checks.integer(f"{type(method).__name__}.order", getattr(method, "order", None))
    checks.function("step", method.step, "f", "t", "Y", "h", "truncate")
    return Scheme(method, order, step, prepare=prepare)
