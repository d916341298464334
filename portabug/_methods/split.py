"""Right-hand sides whose stiff part is chosen by the user."""

from __future__ import annotations

import copy
from collections.abc import Callable
from itertools import repeat
from typing import Any

import numpy as np

from portabug._foundations import checks
from portabug._methods.layout import Container, is_system
from portabug._methods.semilinear import function_or_constant, value_at


class Split:
    """The right-hand side F(t, Y) = stiff(t, Y) + rest(t, Y).

    `ImplicitBUG` takes `stiff` implicitly and `rest` explicitly. It serves as `f` for every other
    method too.

    Parameters
    ----------
    stiff : callable
        A function like `f`. Without `solve`, it must be affine in Y: linear, plus a source.
    rest : callable or matrix, optional
        A function like `f`, or a constant.
    solve : callable, optional
        `solve(t, gamma, R)` returns the Y with Y − gamma·stiff(t, Y) = R, for a `LowRank` R.
        For a system, it takes and returns all members, which it may couple.

    Examples
    --------
    A fast nonlinear decay, whose implicit equation is a quadratic in each entry.

    >>> def solve(t, gamma, R):
    ...     return 2 * R / (1 + np.sqrt(1 + 4e8 * gamma * R))
    >>> f = pb.Split(lambda t, Y: -1e8 * Y**2, [[4e8]], solve=solve)
    >>> pb.solve(f, (0, 1), [[1.0]], method=pb.ImplicitBUG(1), dt=0.5).final.to_dense().round(6)
    array([[2.]])
    """

    def __init__(
        self,
        stiff: Callable[[float, Any], Any],
        rest: Any = None,
        solve: Callable[[float, float, Any], Any] | None = None,
    ) -> None:
        checks.function("stiff", stiff, "t", "Y")
        if solve is not None:
            checks.function("solve", solve, "t", "gamma", "R")
        self.stiff, self.solve = stiff, solve
        self.rest = copy.deepcopy(rest) if is_system(rest) else function_or_constant("rest", rest)

    def __call__(self, t: float, Y: Any) -> Any:
        F = value_at("stiff", self.stiff, t, Y)
        if self.rest is None:
            return F
        G = value_at("rest", self.rest, t, Y)
        if not is_system(Y):
            return F + G
        container = Container.of(Y)
        parts = container.unpacked("stiff", F), container.unpacked("rest", G)
        return container.packed(list(map(_sum, range(len(Y)), repeat(container), *parts)))

    def __repr__(self) -> str:
        return f"Split({self.stiff!r}, {self.rest!r}, solve={self.solve!r})"


def _sum(index: int, container: Container, stiff: Any, rest: Any) -> Any:
    stiff, rest = (np.asarray(x) if isinstance(x, list | tuple) else x for x in (stiff, rest))
    shapes = [tuple(getattr(x, "shape", ())) for x in (stiff, rest)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"stiff returned shape {shapes[0]} for the member {container.label(index)}, "
            f"but rest returned shape {shapes[1]}"
        )
    return stiff + rest
