"""The right-hand side as a method sees it."""

from collections.abc import Callable
from typing import Any, TypeAlias

from portabug._equation.parts import Semilinear, Split, source_of
from portabug._state.kind import Members, Slopes
from portabug._state.layout import Layout

UsersFunction: TypeAlias = Callable[[float, Any], Any]
SystemCall: TypeAlias = Callable[[float, Members], Slopes]


def recognised(f: Any) -> tuple[Semilinear | None, Split | None]:
    """f as one of the two. A subclass that has its own `__call__` may be any function."""
    call = type(f).__call__
    return f if call is Semilinear.__call__ else None, f if call is Split.__call__ else None


class Equation:
    """The user's `f`, from members to checked slopes. `RunningEquation` adds what a run needs."""

    #: The time from which `t` counts.
    start_time = 0.0

    def __init__(self, f: UsersFunction, layout: Layout) -> None:
        self.given, self.layout, self.kinds = f, layout, layout.kinds
        self.reset()

    def reset(self) -> None:
        """Evaluate all of f, as before any `leave_out`."""
        self._evaluated = self.given
        self.linear, self.split = recognised(self.given)

    def leave_out(self, linear: Semilinear) -> None:
        """Evaluate only g from now on, for a method that applies A and B itself."""
        self.linear, self._evaluated = linear, source_of(linear, self.kinds[0].shape)

    def __call__(self, t: float, Y: Members) -> Slopes:
        return self._value("f", self._evaluated, t, Y)

    def of_one(self, t: float, Y: Any) -> Any:
        """The slope of a state that is a single member."""
        return self(t, (Y,))[0]

    def part(self, name: str, function: UsersFunction) -> SystemCall:
        """Another function of the user's, treated as `f` is."""
        return lambda t, Y: self._value(name, function, t, Y)

    def _value(self, name: str, function: UsersFunction, t: float, Y: Members) -> Slopes:
        return self.layout.slopes(name, function(t, self.layout.given(Y)), Y)
