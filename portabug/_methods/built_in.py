"""The base class of the library's own methods."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, cast

from portabug._array.matrices import LowRank, orthonormal
from portabug._equation.equation import Equation
from portabug._methods.method import Method
from portabug._methods.own import Truncate, own_scheme
from portabug._methods.scheme import Scheme
from portabug._state.layout import Layout
from portabug.backend._devices import on_own_device


class BuiltIn(Method):
    """It holds only its arguments, since users pickle it. All else is in its scheme."""

    @abstractmethod
    def _scheme(self, is_controlled: bool) -> Scheme: ...

    @on_own_device
    def step(
        self,
        f: Callable[[float, Any], Any],
        t: float,
        Y: LowRank,
        h: float,
        truncate: Callable[[Any], LowRank],
    ) -> LowRank:
        layout, members = Layout.of("y0", orthonormal("Y", Y))
        scheme, equation = self._scheme(False), Equation(f, layout)
        scheme.prepare(equation, t, members)
        rule = truncate.rule if isinstance(truncate, Truncate) else layout.kinds[0].policy.whole
        (outcome,) = scheme.step(equation, t, members, h, (rule,), False)
        if isinstance(truncate, Truncate):
            truncate.record(outcome.without_frame())
            if scheme.adapts_rank:
                return cast(LowRank, outcome.y)
        return truncate(outcome.y)


def scheme_of(method: Method, is_controlled: bool) -> Scheme:
    """A subclass of a built-in method that has a `step` of its own counts as a user's method."""
    if isinstance(method, BuiltIn) and type(method).step is BuiltIn.step:
        return method._scheme(is_controlled)  # noqa: SLF001
    return own_scheme(method)
