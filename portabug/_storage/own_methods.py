"""What a checkpoint keeps of a user's own method beyond its repr, which may show little of it."""

from __future__ import annotations

import inspect
import math
import numbers
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from portabug._foundations.random import Stream, gaussian
from portabug._foundations.types import Small, double, epsilon
from portabug._methods.method import Method
from portabug._state.kind import kind_of
from portabug._storage.checksums import checksum
from portabug._storage.fingerprints import SAME_START, as_pairs, gap
from portabug.backend import _registry
from portabug.operators import Operator

_DEEPEST, _MOST_ENTRIES, _MOST_NUMBERS = 4, 1000, 2**23
# Compiled code differs between versions of Python. Entries that only one side has are not compared.
_CODE = f"code for Python {sys.version_info.major}.{sys.version_info.minor}"


def _instructions(code: CodeType, docstring: str | None = None) -> list[Any]:
    constants = [
        _instructions(c) if isinstance(c, CodeType)
        else sorted(map(repr, c)) if isinstance(c, frozenset)
        else repr(c)
        for c in code.co_consts
        if c is None or c is not docstring
    ]  # fmt: skip
    return [code.co_code.hex(), code.co_names, constants]


def _directions(n: int) -> Small:
    return np.asarray(gaussian(_registry.host(), n, 2, np.dtype(float), (0, Stream.FINGERPRINT)))


def _projections(value: Any) -> list[Any] | None:
    """Of an array or a matrix, with the precision: another machine may round it differently."""
    if isinstance(value, Operator) or kind_of(value).has_rank:
        value = value @ _directions(value.shape[1])[:, 0]
    if not (_registry.is_array(value) or isinstance(value, float | complex)):
        return None
    array = _registry.numeric("it", value)
    if (stride := math.prod(array.shape) // _MOST_NUMBERS) > 1:
        array = array[::stride, ...]
    entries = _registry.move(array, _registry.host()).ravel()
    # So that all are finite, and none hides the others.
    flat = np.arcsinh(np.nan_to_num(entries.astype(double(entries.dtype))).view(float))
    return [epsilon(entries.dtype), as_pairs(flat @ _directions(len(flat)))]


def _is_parameter(value: Any) -> bool:
    """Among private attributes and globals, counts and containers are likely bookkeeping."""
    return not isinstance(value, numbers.Integral | dict | list | set | None)


def _members(value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, list | tuple | dict):
        pairs = value.items() if isinstance(value, dict) else enumerate(value)
        yield from ((f"[{key!r}]", item) for key, item in pairs)
    elif isinstance(value, FunctionType):
        code, cells = value.__code__, value.__closure__ or ()
        # Not the functions of other modules, which change with each release of a library.
        named = ((name, value.__globals__.get(name)) for name in code.co_names)
        seen = {
            k: v
            for k, v in named
            if not callable(v) or inspect.getmodule(v) is inspect.getmodule(value)
        }
        seen |= {
            name: cell.cell_contents for name, cell in zip(code.co_freevars, cells, strict=True)
        }
        yield from ((f".{name}", item) for name, item in seen.items() if _is_parameter(item))
        yield ".defaults", value.__defaults__
    elif isinstance(value, Method):
        owners = [kind for kind in type(value).__mro__ if not _is_built_in(kind)]
        attributes = {k: v for owner in [*owners[::-1], value] for k, v in vars(owner).items()}
        for name, item in attributes.items():
            if not name.startswith("__") and (name[0] != "_" or _is_parameter(item)):
                yield f".{name}", item


def _is_built_in(value: Any) -> bool:
    return str(value.__module__).partition(".")[0] in ("portabug", "abc", "builtins")


def _described(path: str, value: Any, depth: int) -> Iterator[tuple[str, Any]]:
    if isinstance(value, ModuleType | type) or depth > _DEEPEST:
        return
    if isinstance(value, FunctionType):
        if _is_built_in(value):
            return
        yield f"{path} ({_CODE})", checksum(_instructions(value.__code__, value.__doc__))
    elif isinstance(value, numbers.Integral | str):
        yield path, str(value)
    elif (projections := _projections(value)) is not None:
        yield path, projections
    for _, (name, item) in zip(range(_MOST_ENTRIES), _members(value), strict=False):
        yield from _described(path + name, item, depth + 1)


def fingerprint(method: Any) -> dict[str, Any]:
    """Its attributes, its code and the values that this reads. A built-in one has only its repr."""
    found: dict[str, Any] = {}
    if isinstance(method, Method) and not _is_built_in(type(method)):
        for name, item in _members(method):
            try:
                found.update(_described(name[1:], item, 1))
            except Exception:  # An attribute may be anything, and must not stop the run.
                continue
    return found


def _is_same(then: Any, now: Any) -> bool:
    if isinstance(then, str) or isinstance(now, str):
        return bool(then == now)
    distance, size = gap(then[1], now[1])
    return bool(distance <= SAME_START * max(then[0], now[0]) * size)


def changes(then: dict[str, Any], now: dict[str, Any]) -> list[str]:
    return [name for name in now if name in then and not _is_same(then[name], now[name])][:5]
