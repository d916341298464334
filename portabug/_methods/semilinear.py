"""Right-hand sides whose stiff linear part is known."""

from __future__ import annotations

from typing import Any

from portabug._algebra.expression import Expression
from portabug._algebra.lowrank import as_matrix
from portabug.operators import Operator, wrap
from portabug.operators._matrices import as_operator


def _square(name: str, matrix: Any) -> Operator | None:
    if matrix is None:
        return None
    shape = as_operator(name, matrix).shape
    if shape[0] != shape[1]:
        raise ValueError(f"{name} must be square, got shape {shape}")
    return wrap(matrix)


class Semilinear:
    """The right-hand side F(t, Y) = A Y + Y B + g(t, Y).

    `A` and `B` are square operators or matrices. `g` is a function like `f`, or a constant matrix.
    Any of the three may be None. It serves as `f` for every method; `ExponentialBUG` needs it.
    """

    def __init__(self, A: Any, B: Any, g: Any = None) -> None:
        self.A, self.B = _square("A", A), _square("B", B)
        self.g = g if g is None or callable(g) else Expression(as_matrix("g", g))

    def _source(self, t: float, Y: Any) -> Any:
        if self.g is None:
            return 0 * Y
        source = self.g(t, Y) if callable(self.g) else self.g
        if source is None:
            raise TypeError("g returned None (is its return statement missing?)")
        if isinstance(source, Expression) and not isinstance(Y, Expression):
            return source.to_dense()
        return source

    def __call__(self, t: float, Y: Any) -> Any:
        F = self._source(t, Y)
        F = F if self.A is None else self.A @ Y + F
        return F if self.B is None else Y @ self.B + F

    def __repr__(self) -> str:
        return f"Semilinear({self.A!r}, {self.B!r}, {self.g!r})"
