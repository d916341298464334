"""Right-hand sides whose stiff part is chosen by the user."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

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
        if not callable(stiff):
            raise TypeError(f"stiff must be callable as stiff(t, Y), got {stiff!r}")
        if solve is not None and not callable(solve):
            raise TypeError(f"solve must be callable as solve(t, gamma, R), got {solve!r}")
        self.stiff, self.rest, self.solve = stiff, function_or_constant("rest", rest), solve

    def __call__(self, t: float, Y: Any) -> Any:
        F = value_at("stiff", self.stiff, t, Y)
        return F if self.rest is None else F + value_at("rest", self.rest, t, Y)

    def __repr__(self) -> str:
        return f"Split({self.stiff!r}, {self.rest!r}, solve={self.solve!r})"
