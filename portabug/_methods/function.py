"""The right-hand side as the built-in methods see it."""

from typing import Any, Protocol

from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.operands import from_array, operand
from portabug._array.matrices import Expression, LowRank, backend_of, value_of


class Function(Protocol):
    """A right-hand side whose results are checked, and in their cheapest form."""

    #: What the user passed as `f`.
    given: Any
    #: The time from which `t` counts, which is the start of the driver's step.
    start_time: float

    def __call__(self, t: float, Y: LowRank, /) -> LazySum: ...


def checked_result(value: Any, Y: LowRank) -> LazySum:
    if value is None:
        raise TypeError("f returned None: it must return X' (is its return statement missing?)")
    F = (
        value_of(value)
        if isinstance(value, Expression)
        else operand("the result of f", value, Y.dtype)
    )
    if tuple(F.shape) != Y.shape:
        raise ValueError(f"f returned shape {tuple(F.shape)}, but y0 has shape {Y.shape}")
    if not isinstance(F, LazySum):
        return from_array(F, backend_of(Y), Y.shape)
    return F.moved(backend_of(Y)).resolved().deferred()
