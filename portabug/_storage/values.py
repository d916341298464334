"""Values as a JSON tree whose large leaves are arrays in a Zarr group."""

from __future__ import annotations

import itertools
import math
from types import ModuleType
from typing import Any

import numpy as np

from portabug._algebra.terms import FactoredTerm
from portabug._array.matrices import Expression, LowRank, backend_of, from_term, term_of, value_of
from portabug._driver.solution import Solution, Stats
from portabug._foundations.errors import import_extra
from portabug._foundations.types import Array, Small
from portabug.backend import Backend, _registry

_CHUNK_ENTRIES = 2**20
_STATS = ("nfev", "rejected", "times", "ranks", "truncation_errors")


def zarr() -> ModuleType:
    return import_extra("zarr", "io", "saving and loading")


class Writer:
    def __init__(self, group: Any) -> None:
        self._group, self._names = group, map(str, itertools.count())
        # By id, and holding the object: the last output and `final` are usually one matrix.
        self._written: dict[int, tuple[LowRank, Any]] = {}

    def _array(self, array: Array) -> str:
        backend, name = _registry.owner(array), next(self._names)
        shape = tuple(array.shape)
        if (
            len(shape) != 2
            or 0 in shape
            or not backend.xp.isdtype(array.dtype, ("real floating", "complex floating"))
        ):
            array, backend = backend.to_numpy(array), _registry.host()
        chunks = [max(1, length) for length in shape]
        if chunks:
            chunks[0] = min(chunks[0], max(1, _CHUNK_ENTRIES // math.prod(chunks[1:])))
        target = self._group.create_array(
            name,
            shape=shape,
            dtype=backend.dtype(array),
            chunks=tuple(chunks),
            compressors=[zarr().codecs.Crc32cCodec()],
            # Zarr reads a missing chunk as zeros. With all written, a missing one is damage.
            config={"write_empty_chunks": True},
        )
        if isinstance(array, np.ndarray):
            target[...] = array
        else:
            backend.store(array, target)
        return name

    def _lowrank(self, Y: LowRank) -> Any:
        if id(Y) not in self._written:
            U, core, W = term_of(Y)
            arrays = {"U": U, "S": core, "V": backend_of(Y).conj(W)}
            node: dict[str, Any] = {name: self._array(X) for name, X in arrays.items()}
            self._written[id(Y)] = Y, {**node, "orthonormal": value_of(Y).is_orthonormal}
        return self._written[id(Y)][1]

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufc":
            return {"scalar": [value.dtype.name, self.encode(value.item())]}
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float):
            return value if math.isfinite(value) else {"float": repr(value)}
        if isinstance(value, complex):
            return {"complex": [repr(value.real), repr(value.imag)]}
        if isinstance(value, Expression):
            return {
                "lowrank": self._lowrank(value if isinstance(value, LowRank) else value.truncate())
            }
        if isinstance(value, Solution):
            fields = {"t": value.t, "y": value.y, "final": value.final}
            fields |= {name: getattr(value.stats, name) for name in _STATS}
            return {"solution": {name: self.encode(item) for name, item in fields.items()}}
        if isinstance(value, list | tuple):
            return {"list" if isinstance(value, list) else "tuple": list(map(self.encode, value))}
        if isinstance(value, dict):
            return {"dict": [[self.encode(key), self.encode(item)] for key, item in value.items()]}
        if _registry.is_array(value) and _registry.owner(value).dtype(value).kind in "biufc":
            return {"array": self._array(value)}
        raise TypeError(
            f"cannot store a {type(value).__name__}: let save(t, Y) return numbers, strings, "
            "numeric arrays or LowRank matrices, or lists, tuples and dicts of them"
        )


class Reader:
    def __init__(self, group: Any, backend: Backend) -> None:
        self._group, self._backend = group, backend
        self._matrices: dict[str, LowRank] = {}

    def _stored(self, name: str) -> Any:
        array = self._group[name]
        if array.size and array.nchunks_initialized != array.nchunks:
            raise ValueError(f"array {name} lacks some of its chunks")
        return array

    def _tall(self, name: str) -> Array:
        array = self._stored(name)
        return self._backend.generate(
            lambda start, stop: array[start:stop], array.shape, array.dtype
        )

    def _whole(self, name: str) -> Small:
        return np.asarray(self._stored(name)[...])

    def _lowrank(self, node: Any) -> LowRank:
        if node["U"] not in self._matrices:
            backend, core = self._backend, self._whole(node["S"])
            _, (U, W) = backend.evaluate(
                [], [self._tall(node["U"]), backend.conj(self._tall(node["V"]))]
            )
            if core.shape != (U.shape[1], W.shape[1]):
                raise ValueError("the factors of a matrix do not fit together")
            self._matrices[node["U"]] = from_term(
                backend, FactoredTerm(U, core, W), node["orthonormal"]
            )
        return self._matrices[node["U"]]

    def decode(self, node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        ((kind, content),) = node.items()
        match kind:
            case "float":
                return float(content)
            case "complex":
                return complex(*map(float, content))
            case "scalar":
                return np.dtype(content[0]).type(self.decode(content[1]))
            case "array":
                return self._whole(content)
            case "lowrank":
                return self._lowrank(content)
            case "list" | "tuple":
                return (list if kind == "list" else tuple)(map(self.decode, content))
            case "dict":
                return {self.decode(key): self.decode(item) for key, item in content}
            case "solution":
                t, y, final, *stats = (
                    self.decode(content[name]) for name in ("t", "y", "final", *_STATS)
                )
                return Solution(t, y, final, Stats(*stats))
        raise ValueError(f"unknown kind of value {kind!r}")
