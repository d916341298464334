"""Right-hand sides whose stiff part is known."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial
from itertools import repeat
from typing import Any

import numpy as np

from portabug._array.matrices import Expression, as_matrix, expression
from portabug._foundations import checks
from portabug._state.layout import Container, is_system
from portabug.operators import Operator
from portabug.operators._base import is_finite
from portabug.operators._matrices import copied_operator


def _square(name: str, matrix: Any) -> Operator | None:
    if matrix is None:
        return None
    operator = copied_operator(name, matrix, keep=True)
    if operator.shape[0] != operator.shape[1]:
        raise ValueError(f"{name} must be square, got shape {operator.shape}")
    if not is_finite(operator):
        raise ValueError(f"{name} holds NaN or inf")
    return operator


class Semilinear:
    """The right-hand side F(t, Y) = A Y + Y B + g(t, Y).

    It serves as `f` for every method. `ExponentialBUG` and `ImplicitBUG` take only g explicitly.

    Parameters
    ----------
    A : Operator or matrix of shape (n, n), or None
    B : Operator or matrix of shape (m, m), or None
    g : callable or matrix, optional
        A function like `f`, or a constant.

    Examples
    --------
    >>> f = pb.Semilinear([[2.0]], [[3.0]], lambda t, Y: Y**2)
    >>> f(0, np.array([[10.0]]))
    array([[150.]])
    """

    def __init__(self, A: Any, B: Any, g: Any = None) -> None:
        self.A, self.B = _square("A", A), _square("B", B)
        self.g = function_or_constant("g", g)

    def __call__(self, t: float, Y: Any, *args: Any) -> Any:
        F = value_at("g", self.g, t, Y, *args)
        F = F if self.A is None else self.A @ Y + F
        return F if self.B is None else Y @ self.B + F

    def __repr__(self) -> str:
        return f"Semilinear({self.A!r}, {self.B!r}, {self.g!r})"


def function_or_constant(name: str, part: Any) -> Any:
    if part is None:
        return None
    # Some libraries' matrices can be called, with one argument.
    if not callable(part) or (hasattr(part, "shape") and not checks.takes(part, 2)):
        return expression(as_matrix(name, part, copy=True))
    checks.function(name, part, "t", "Y", may_take_more=True)
    return part


def value_at(name: str, part: Any, t: float, Y: Any, *args: Any) -> Any:
    """A part of a right-hand side, as an array if Y is one."""
    if part is None:
        return 0 * Y
    source = part(t, Y, *args) if callable(part) else part
    if source is None:
        raise TypeError(f"{name} returned None (is its return statement missing?)")
    if isinstance(source, Expression) and not isinstance(Y, Expression):
        return source.to_dense()
    return source


def source_of(f: Semilinear, shape: tuple[int, ...]) -> Callable[[float, Any], Any]:
    """g as a function, for a state of this shape."""
    for name, operator, n in ("A", f.A, shape[0]), ("B", f.B, shape[1]):
        if operator is not None and operator.shape[0] != n:
            raise ValueError(f"{name} has shape {operator.shape}, but y0 has shape {shape}")
    return partial(value_at, "g", f.g)


class Split:
    """The right-hand side F(t, Y) = stiff(t, Y) + rest(t, Y).

    `ImplicitBUG` takes `stiff` implicitly and `rest` explicitly. It serves as `f` for every other
    method too.

    Parameters
    ----------
    stiff : callable
        A function like `f`.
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
        stiff: Callable[..., Any],
        rest: Any = None,
        solve: Callable[..., Any] | None = None,
    ) -> None:
        checks.function("stiff", stiff, "t", "Y", may_take_more=True)
        if solve is not None:
            checks.function("solve", solve, "t", "gamma", "R", may_take_more=True)
        self.stiff, self.solve = stiff, solve
        self.rest = copy.deepcopy(rest) if is_system(rest) else function_or_constant("rest", rest)

    def __call__(self, t: float, Y: Any, *args: Any) -> Any:
        F = value_at("stiff", self.stiff, t, Y, *args)
        if self.rest is None:
            return F
        G = value_at("rest", self.rest, t, Y, *args)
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
