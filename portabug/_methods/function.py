"""The right-hand side as the built-in methods see it."""

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.operands import from_array, operand
from portabug._algebra.traced_arrays import traced_form
from portabug._array.matrices import Expression, LowRank, backend_of, value_of
from portabug._implicit.linear_map import LinearMaps

Call: TypeAlias = Callable[[float, LowRank], LazySum]


class Function(Protocol):
    """A right-hand side whose results are checked, and in their cheapest form."""

    #: What the user passed as `f`.
    given: Any
    #: The time from which `t` counts, which is the start of the driver's step.
    start_time: float
    ignores_time: bool
    #: The operators that have been read from it, with their factorisations.
    maps: LinearMaps

    def __call__(self, t: float, Y: LowRank, /) -> LazySum: ...

    def part(self, name: str, function: Callable[[float, Any], Any]) -> Call:
        """Another function of the user's, on the same clock, and counted and checked too."""


def checked_result(value: Any, Y: LowRank, name: str = "f") -> LazySum:
    if value is None:
        expected = ": it must return X'" if name == "f" else ""
        raise TypeError(f"{name} returned None{expected} (is its return statement missing?)")
    F = (
        value_of(value)
        if isinstance(value, Expression)
        else operand(f"the result of {name}", traced_form(value), Y.dtype)
    )
    if tuple(F.shape) != Y.shape:
        raise ValueError(f"{name} returned shape {tuple(F.shape)}, but y0 has shape {Y.shape}")
    if not isinstance(F, LazySum):
        return from_array(F, backend_of(Y), Y.shape)
    return F.moved(backend_of(Y)).resolved().deferred()
