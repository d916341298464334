"""The graph of one trip.

A cluster's scheduler never forgets a group of tasks, and each name of a Dask array starts one. So
the tasks get new keys, all in one group. What a user made without portabug is submitted as it is.
"""

from __future__ import annotations

import sys
import uuid
from collections.abc import Sequence
from typing import Any

import dask.threaded
from dask.highlevelgraph import HighLevelGraph

from portabug.backend import Array, LostDataError
from portabug_dask import _kept
from portabug_dask._internals import internal

Alias, convert_legacy_graph, _ = (
    internal("dask._task_spec", name)
    for name in ("Alias", "convert_legacy_graph", "Task.substitute")
)

GROUP = "portabug"


def is_future(value: Any) -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(value, distributed.Future)


class Submission:
    """A Dask collection of the chunks of some arrays, and of the deferred ones that they need."""

    __dask_scheduler__ = staticmethod(dask.threaded.get)

    def __init__(self, arrays: Sequence[Array], here: str) -> None:
        self._here, self._token = here, uuid.uuid4().hex
        self._layers: dict[str, Any] = {}
        self._dependencies: dict[str, set[str]] = {}
        self._own: set[str] = set()
        #: By name.
        self.arrays = {X.name: X for X in arrays}
        for X in arrays:
            self._collect(X.name, X.dask)
        self._keys, self._tasks = self._renamed()

    def _collect(self, top: str, top_graph: HighLevelGraph) -> None:
        """Visit the layers, each after those that it reads."""
        stack = [(top, top_graph, False)]
        while stack:
            name, graph, is_done = stack.pop()
            if is_done:
                if _kept.is_own(name) or self._own & self._dependencies[name]:
                    self._own.add(name)
            elif name not in self._layers:
                if (array := _kept.deferred_as(name, self._here)) is not None:
                    graph = array.dask
                    if not _kept.is_finished(array, self._here):
                        self.arrays[name] = array
                self._layers[name] = graph.layers[name]
                self._dependencies[name] = graph.dependencies[name]
                stack.append((name, graph, True))
                stack += [(other, graph, False) for other in graph.dependencies[name]]

    def _renamed(self) -> tuple[list[Any], dict[Any, Any]]:
        legacy = {key: task for name in self._own for key, task in self._layers[name].items()}
        names: dict[Any, Any] = {}
        futures = {}
        for key, future in legacy.items():
            if is_future(future):
                if future.cancelled():
                    raise LostDataError(
                        "the data of this matrix were on a Dask cluster whose client has been "
                        "restarted or closed: make it again, or first move it with .to('numpy')"
                    )
                names[key], futures[future.key] = future.key, future
        users = {other for name in self._own for other in self._dependencies[name]} - self._own
        known = set(legacy).union(*(self._layers[name].get_output_keys() for name in users))
        nodes = convert_legacy_graph({k: v for k, v in legacy.items() if k not in names}, known)

        wanted = [key for X in self.arrays.values() for key in _kept.keys_of(X)]
        needed, aliases, stack = {}, {}, [key for key in wanted if key in nodes]
        while stack:
            if (key := stack.pop()) not in needed:
                needed[key], names[key] = nodes[key], (GROUP, self._token, len(names))
                stack += [other for other in nodes[key].dependencies if other in nodes]
        for key, node in needed.items():
            while isinstance(node, Alias) and node.target in names:
                aliases[key], node = node.target, needed.get(node.target)
        names |= {key: names[target] for key, target in aliases.items()}
        tasks = {
            names[key]: node.substitute(
                {other: names[other] for other in node.dependencies if other in names}, names[key]
            )
            for key, node in needed.items()
            if key not in aliases
        }
        for key in wanted:
            if key not in names:
                names[key] = GROUP, self._token, len(names)
                tasks[names[key]] = Alias(names[key], key)
        return [names[key] for key in wanted], tasks | futures

    def sources(self, name: str) -> list[Any]:
        """The futures of earlier trips that an array is computed from."""
        layers, stack = {}, [name]
        while stack:
            if (name := stack.pop()) in self._own and name not in layers:
                layers[name] = self._layers[name]
                stack += self._dependencies[name]
        return [value for layer in layers.values() for value in layer.values() if is_future(value)]

    def __dask_graph__(self) -> HighLevelGraph:
        users = {name: layer for name, layer in self._layers.items() if name not in self._own}
        dependencies = {name: self._dependencies[name] for name in users}
        return HighLevelGraph(
            {**users, self._token: self._tasks}, {**dependencies, self._token: set(users)}
        )

    def __dask_keys__(self) -> list[Any]:
        return self._keys

    def __dask_layers__(self) -> tuple[str]:
        return (self._token,)

    def __dask_tokenize__(self) -> str:
        return self._token

    def __dask_postcompute__(self) -> tuple[Any, tuple[()]]:
        return list, ()

    def __dask_postpersist__(self) -> tuple[Any, tuple[()]]:
        return self._chunks_by_name, ()

    def _chunks_by_name(self, results: Any) -> dict[str, list[Any]]:
        keys = iter(self._keys)
        return {
            name: [results[next(keys)] for _ in range(X.npartitions)]
            for name, X in self.arrays.items()
        }
