"""Values as a JSON tree whose large leaves are arrays in a Zarr group."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from portabug._driver.dense_output import dense_output_from, fields_of
from portabug._driver.solution import Solution, Stats, account_of
from portabug._foundations.schema import typed
from portabug._foundations.types import Array, Small, floating
from portabug._state.kind import KINDS, is_member
from portabug._storage import arrays
from portabug._storage.folders import Folder
from portabug.backend import Backend, _registry

# How deep lists, tuples, dicts and solutions may lie within each other.
DEEPEST = 100
_STATS = ("nfev", "rejected", "times", "ranks", "truncation_errors")
_OPTIONAL = "t_events", "y_events", "sol", "account"  # Format 1 lacks them.
_SOLUTION_TYPES = np.ndarray, list, object, int, int, np.ndarray, np.ndarray, np.ndarray


class Writer:
    def __init__(self, folder: Folder, first_name: int = 0) -> None:
        self._folder, self._first_name = folder, first_name
        #: The arrays that it has begun to write.
        self.names: list[str] = []
        #: Those of the metadata of the finished ones.
        self.checksums: dict[str, str] = {}
        # By id, and holding the object: the last output and `final` are usually one matrix.
        self._written: dict[int, tuple[Any, Any]] = {}

    def _array(self, array: Array) -> str:
        self.names.append(name := str(self._first_name + len(self.names)))
        self.checksums[name] = arrays.write_array(self._folder.child(name), array)
        return name

    def _member(self, value: Any) -> Any:
        """None unless a kind stores it."""
        for kind in KINDS:
            if id(value) not in self._written and (node := kind.encode(value, self._array)):
                self._written[id(value)] = value, {kind.tag: node}
        return self._written.get(id(value), (None, None))[1]

    def encode(self, value: Any, depth: int = 0) -> Any:
        def inner(item: Any) -> Any:
            if depth == DEEPEST:
                raise ValueError(f"cannot store values that are nested more than {DEEPEST} deep")
            return self.encode(item, depth + 1)

        if isinstance(value, np.generic) and value.dtype.kind in "biufc":
            return {"scalar": [value.dtype.name, self.encode(value.item())]}
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float):
            return value if math.isfinite(value) else {"float": repr(value)}
        if isinstance(value, complex):
            return {"complex": [repr(value.real), repr(value.imag)]}
        if node := self._member(value):
            return node
        if isinstance(value, Solution):
            fields = {"t": value.t, "y": value.y, "final": value.final}
            fields |= {name: getattr(value.stats, name) for name in _STATS}
            fields |= {"t_events": value.t_events, "y_events": value.y_events}
            fields["sol"] = value.sol and fields_of(value.sol)
            fields["account"] = account_of(value)
            return {"solution": {name: inner(item) for name, item in fields.items()}}
        if isinstance(value, list | tuple):
            return {"list" if isinstance(value, list) else "tuple": list(map(inner, value))}
        if isinstance(value, dict):
            return {"dict": [[inner(key), inner(item)] for key, item in value.items()]}
        if _registry.is_array(value) and _registry.owner(value).dtype(value).kind in "biufc":
            return {"array": self._array(value)}
        raise TypeError(
            f"cannot store a {type(value).__name__}: let save(t, Y) return numbers, strings, "
            "numeric arrays or LowRank matrices, or lists, tuples and dicts of them"
        )


class Reader:
    """Each array is read once, however often the tree names it."""

    def __init__(self, folder: Folder, backend: Backend, checksums: dict[str, str] | None) -> None:
        self._folder, self.backend, self._checksums = folder, backend, checksums
        self._talls: dict[tuple[str, bool], Array] = {}
        self._wholes: dict[str, Small] = {}

    def _stored(self, name: str, is_read_later: bool) -> arrays.StoredArray:
        if not arrays.NAME.fullmatch(name):
            raise ValueError(f"{name!r} is not the name of an array")
        checksum = None if self._checksums is None else self._checksums[name]
        return arrays.StoredArray(self._folder.child(name), checksum, is_read_later)

    def tall(self, name: str, conjugated: bool) -> Array:
        if (name, conjugated) not in self._talls:
            backend, array = self.backend, self._stored(name, self.backend.lazy)
            if len(array.shape) != 2 or 0 in array.shape or array.dtype != floating(array.dtype):
                raise ValueError(f"array {name} is not the factor of a matrix")
            tall = backend.generate(array.rows, array.shape, array.dtype)
            (tall,) = backend.evaluate([], [backend.conj(tall) if conjugated else tall])[1]
            self._talls[name, conjugated] = tall
        return self._talls[name, conjugated]

    def whole(self, name: str) -> Small:
        if name not in self._wholes:
            self._wholes[name] = self._stored(name, False).whole()
        return self._wholes[name]

    def decode(self, node: Any, depth: int = 0) -> Any:
        def inner(item: Any) -> Any:
            if depth == DEEPEST:
                raise ValueError(f"its values are nested more than {DEEPEST} deep")
            return self.decode(item, depth + 1)

        if not isinstance(node, dict | list):
            return node
        ((kind, content),) = typed(node, dict).items()
        match kind:
            case "float":
                return float(content)
            case "complex":
                return complex(*map(float, typed(content, list)))
            case "scalar":
                dtype, number = content
                if not arrays.NUMBERS.fullmatch(dtype):
                    raise ValueError(f"{dtype!r} is not a type of number")
                return np.dtype(dtype).type(
                    typed(self.decode(number, depth), int | float | complex)
                )
            case "array":
                return self.whole(content)
            case "list" | "tuple":
                return (list if kind == "list" else tuple)(map(inner, typed(content, list)))
            case "dict":
                return {inner(key): inner(item) for key, item in typed(content, list)}
            case "solution":
                names = zip(("t", "y", "final", *_STATS), _SOLUTION_TYPES, strict=True)
                t, y, final, *stats = (typed(inner(content[name]), kind) for name, kind in names)
                steps = (stats[2].size,)
                by_member = steps if is_member(final) else (*steps, len(typed(final, tuple | dict)))
                shapes = [x.shape for x in (t, *stats[2:])]
                if shapes != [(len(y),), steps, by_member, by_member]:
                    raise ValueError("the parts of a solution do not fit together")
                t_events, y_events, sol, account = (inner(content.get(name)) for name in _OPTIONAL)
                if [*map(len, t_events or [])] != [*map(len, y_events or [])]:
                    raise ValueError("the events of a solution do not fit together")
                sol = sol and dense_output_from(sol, final)
                return Solution(t, y, final, Stats(*stats), t_events, y_events, sol, account)
        for known in KINDS:
            if known.tag == kind:
                return known.decode(content, self)
        raise ValueError(f"unknown kind of value {kind!r}")
