"""Copying what a function refers to, so that it means later what it means now."""

from __future__ import annotations

import dis
from collections.abc import Iterator
from functools import lru_cache, partial
from types import CellType, CodeType, FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np

# Whatever is larger or lies deeper stays shared, and a change in it is found by its effect.
_DEPTH = 4
_LARGEST_ARRAY = 2**16
_LONGEST_CONTAINER = 256


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


@lru_cache(256)
def _names(code: CodeType) -> tuple[set[str], ...]:
    """The globals that the code reads, those that it sets, and the outer variables that it sets."""
    used = list(_instructions(code))
    kinds = "LOAD_GLOBAL", "STORE_GLOBAL", "STORE_DEREF"
    return tuple({i.argval for i in used if i.opname == kind} for kind in kinds)


def _frozen_cell(cell: CellType, depth: int) -> CellType:
    try:
        return CellType(frozen(cell.cell_contents, depth))
    except ValueError:  # The variable has no value yet.
        return cell


def _frozen_function(function: FunctionType, depth: int) -> FunctionType:
    code, scope = function.__code__, function.__globals__
    read, set_globals, set_variables = _names(code)
    if not set_globals:
        # The functions of other modules are taken to depend on their arguments alone.
        own = (
            name
            for name in read & scope.keys()
            if getattr(scope[name], "__globals__", scope) is scope
        )
        scope = scope | {name: frozen(scope[name], depth) for name in own}
    cells = tuple(
        cell if name in set_variables else _frozen_cell(cell, depth)
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True)
    )
    copy = FunctionType(code, scope, function.__name__, frozen(function.__defaults__, depth), cells)
    copy.__kwdefaults__ = frozen(function.__kwdefaults__, depth)
    vars(copy).update(vars(function))
    return copy


def _holds_parameters(items: Any) -> bool:
    """A container without them, such as a counter or a log, is left for the function to fill."""
    kinds = float | complex | np.ndarray
    return len(items) <= _LONGEST_CONTAINER and any(isinstance(item, kinds) for item in items)


def _is_plain_object(value: Any) -> bool:
    kind: Any = type(value)
    is_simple = kind.__new__ is object.__new__ and not (
        hasattr(kind, "__del__") or hasattr(kind, "__slots__")
    )
    return (is_simple or kind is SimpleNamespace) and hasattr(value, "__dict__")


def frozen(value: Any, depth: int = _DEPTH) -> Any:
    """A copy of a function, or of a parameter of one, as far as that is cheap and safe."""
    if type(value) is np.ndarray:
        return value.copy() if value.size <= _LARGEST_ARRAY else value
    if not depth:
        return value
    inner = partial(frozen, depth=depth - 1)
    if isinstance(value, FunctionType):
        return _frozen_function(value, depth - 1)
    if isinstance(value, MethodType):
        return MethodType(value.__func__, inner(value.__self__))
    if type(value) is partial:
        return partial(inner(value.func), *map(inner, value.args), **inner(value.keywords))
    if type(value) in (list, tuple) and _holds_parameters(value):
        return type(value)(map(inner, value))
    if type(value) is dict and _holds_parameters(value.values()):
        return {key: inner(item) for key, item in value.items()}
    if _is_plain_object(value) and _holds_parameters(vars(value).values()):
        kind: Any = type(value)
        copy = kind.__new__(kind)
        vars(copy).update({key: inner(item) for key, item in vars(value).items()})
        return copy
    return value
