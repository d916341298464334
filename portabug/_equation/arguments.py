"""The arguments of a user's functions: the further ones of `args`, and whether t is used."""

from __future__ import annotations

import copy
import dis
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from portabug._equation.equation import UsersFunction, recognised
from portabug._foundations import checks

# Through these, a function can read its variables without naming them. The last is numexpr's.
_BY_REFLECTION = {"locals", "vars", "eval", "exec", "currentframe", "_getframe", "evaluate"}


class Arguments:
    """Those of `args`. The functions that they are bound to see a later change."""

    def __init__(self) -> None:
        self.values: tuple[Any, ...] = ()
        self._takers: list[tuple[str, Any, tuple[str, ...]]] = []

    def assign(self, args: Any) -> None:
        if not isinstance(args, tuple | list | None):
            raise TypeError(f"args must be a tuple, such as args=(value,), got {args!r:.60}")
        values = tuple(args or ())
        for name, function, own in self._takers:
            try:
                checks.signature(name, function, *own, *(f"args[{i}]" for i in range(len(values))))
            except TypeError as error:
                raise TypeError(f"{error}, or give its further arguments as args") from None
        self.values = values

    def bound(self, name: str, function: Any, *own: str) -> Bound:
        """`own` are the names of the arguments that come first."""
        self._takers.append((name, function, own))
        return Bound(function, self)

    def bound_to_parts(self, f: Any) -> UsersFunction:
        """A `Semilinear` or a `Split` stays one."""
        if not (parts := _functions_in(f)) and not any(recognised(f)):
            checks.function("f", f, "t", "Y", may_take_more=True)
            return self.bound("f", f, "t", "Y")
        bound: UsersFunction = copy.copy(f)
        for name, part in parts.items():
            own = ("t", "gamma", "R") if name == "solve" else ("t", "Y")
            vars(bound)[name] = self.bound(name, part, *own)  # A subclass may be frozen.
        return bound


class Bound:
    def __init__(self, function: Callable[..., Any], arguments: Arguments) -> None:
        self.__wrapped__, self.__arguments = function, arguments

    def __call__(self, *own: Any) -> Any:
        return self.__wrapped__(*own, *self.__arguments.values)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__wrapped__, name)


def unbound(f: Any) -> Any:
    return f.__wrapped__ if isinstance(f, Bound) else f


def _functions_in(f: Any) -> dict[str, Any]:
    linear, split = recognised(f)
    names = ["g"] if linear else ["stiff", "rest", "solve"] if split else []
    return {name: part for name in names if callable(part := getattr(f, name))}


def may_use_time(f: Any, place: int = 0) -> bool:
    """False only if its code never mentions the argument at this place."""
    if any(recognised(f)):
        return any(map(may_use_time, _functions_in(f).values()))
    if type(f) is partial:
        return may_use_time(f.func, place + len(f.args))
    if inspect.ismethod(f):
        return may_use_time(f.__func__, place + 1)
    if not inspect.isfunction(f):
        return not inspect.ismethod(f.__call__) or may_use_time(f.__call__, place)
    code = f.__code__
    if place >= code.co_argcount or _BY_REFLECTION.intersection(code.co_names):
        return True
    mentioned = (step.argval for step in dis.get_instructions(code))
    name = code.co_varnames[place]
    return any(name in (each if isinstance(each, tuple) else [each]) for each in mentioned)
