"""Telling from a function's code that it cannot depend on t, which saves looking at it in time."""

import dis
import inspect
from typing import Any

from portabug._equation.parts import recognised

# These can read a variable that the code does not name, as numexpr's `evaluate` does.
_INTROSPECTION = {"_getframe", "currentframe", "eval", "evaluate", "exec", "locals", "vars"}


def ignores_time(f: Any) -> bool:
    """True only if f never reads its first argument. False means that it may."""
    linear, split = recognised(f)
    if linear is not None:
        return not callable(f.g) or ignores_time(f.g)
    if split is not None:
        return all(ignores_time(part) for part in (f.stiff, f.rest, f.solve) if callable(part))
    function, position = (f.__func__, 1) if inspect.ismethod(f) else (f, 0)
    if not inspect.isfunction(function):
        return False
    code = function.__code__
    if code.co_argcount <= position or _INTROSPECTION.intersection(code.co_names):
        return False
    name = code.co_varnames[position]
    for instruction in dis.get_instructions(code):
        operand = instruction.argval
        if name in (operand if isinstance(operand, tuple) else (operand,)):
            return False
    return name not in code.co_cellvars
