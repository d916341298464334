"""The right-hand side as the built-in methods see it."""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol, TypeAlias

from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.operands import from_array, operand
from portabug._algebra.traced_arrays import traced_form
from portabug._array.matrices import Expression, LowRank, backend_of, value_of
from portabug._state.layout import Layout, as_plain
from portabug._state.members import Members, Slopes
from portabug._stiff.linear_map import LinearMaps

Call: TypeAlias = Callable[[float, LowRank], LazySum]
SystemCall: TypeAlias = Callable[[float, Members], Slopes]


class SystemFunction(Protocol):
    """A right-hand side whose results are checked, and in their cheapest form."""

    #: What the user passed as `f`.
    given: Any
    #: The time from which `t` counts, which is the start of the driver's step.
    start_time: float
    ignores_time: bool
    #: For each member: the operators that have been read from it, with their factorisations.
    maps: tuple[LinearMaps, ...]
    #: For each member: whether it has a structure.
    is_hermitian: tuple[bool, ...]

    def __call__(self, t: float, Y: Members, /) -> Slopes: ...

    def part(self, name: str, function: Callable[[float, Any], Any]) -> SystemCall:
        """Another function of the user's, on the same clock, and counted and checked too."""


class Function:
    """A `SystemFunction` of one matrix, for the methods that take no systems."""

    def __init__(self, system: SystemFunction) -> None:
        self._system, self.given, self.start_time = system, system.given, system.start_time

    def __call__(self, t: float, Y: LowRank, /) -> LazySum:
        F: LazySum = self._system(t, (Y,))[0]
        return F

    def part(self, name: str, function: Callable[[float, Any], Any]) -> Call:
        call = self._system.part(name, function)
        return lambda t, Y: call(t, (Y,))[0]


def _wrong_shape(name: str, label: str, found: Any, wanted: Any) -> ValueError:
    member = "" if label == "y0" else f" for the member {label}"
    return ValueError(
        f"{name} returned shape {tuple(found)}{member}, but {label} has shape {wanted}"
    )


def checked_result(
    value: Any,
    Y: LowRank,
    name: str = "f",
    label: str = "y0",
    sampled: Callable[[LazySum], LazySum] = lambda F: F,
) -> LazySum:
    if value is None:
        expected = ": it must return X'" if name == "f" else ""
        raise TypeError(f"{name} returned None{expected} (is its return statement missing?)")
    if isinstance(value, Expression):
        F = value_of(value)
    else:
        member = "" if label == "y0" else f" for {label}"
        F = operand(f"the result of {name}{member}", traced_form(value), Y.dtype)
    if tuple(F.shape) != Y.shape:
        raise _wrong_shape(name, label, F.shape, Y.shape)
    if not isinstance(F, LazySum):
        return from_array(F, backend_of(Y), Y.shape)
    return sampled(F.moved(backend_of(Y))).resolved().deferred()


def checked_results(
    value: Any, Y: Members, layout: Layout, name: str, sampled: Callable[[int, LazySum], LazySum]
) -> Slopes:
    """`sampled` is given the number of each matrix member, and its slope."""
    if not layout.is_system:
        return (checked_result(value, Y[0], name, sampled=partial(sampled, 0)),)
    slopes: list[Any] = []
    for i, item in enumerate(layout.container.unpacked(name, value)):
        label, form = layout.container.label(i), layout.forms[i]
        if form is None:
            slopes.append(checked_result(item, Y[i], name, label, partial(sampled, i)))
            continue
        if isinstance(item, Expression) and item.shape != form.shape:
            raise _wrong_shape(name, label, item.shape, form.shape)
        F, found = as_plain(f"the result of {name} for {label}", item, Y[i].dtype)
        if found.shape != form.shape:
            raise _wrong_shape(name, label, found.shape, form.shape)
        slopes.append(F)
    return tuple(slopes)
