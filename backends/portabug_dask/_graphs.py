"""Task graphs over row chunks.

They are written out task by task, because dask.array's own slicing and joining fragment chunks.
Every name is new, so that no key can be mistaken for stale data.
"""

import itertools
import uuid
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph

from portabug.backend import Array, DType

Key: TypeAlias = tuple[Any, ...]
Chunks: TypeAlias = tuple[int, ...]

_FAN_IN = 8


def quietly(function: Callable[..., Any], *arguments: Any) -> Any:
    with np.errstate(all="ignore"):  # The client reports NaN and inf.
        return function(*arguments)


def _added(first: Array, *others: Array) -> Array:
    return sum(others, first)


def new_name(label: str) -> str:
    return f"{label}-{uuid.uuid4().hex}"


class Layer:
    """Tasks that read the chunks of some collections and end in one array."""

    def __init__(self, label: str, sources: Sequence[Any]) -> None:
        self._name, self._sources = new_name(label), sources
        self._tasks: dict[Key, Any] = {}

    def task(self, function: Callable[..., Any], *keys: Any) -> Key:
        """An intermediate result. Constants belong in `function`, where Dask does not look."""
        key = (f"part-{self._name}", len(self._tasks))
        self._tasks[key] = (partial(quietly, function), *keys)
        return key

    def total(self, keys: Sequence[Key]) -> Key:
        while len(keys) > 1:
            keys = [self.task(_added, *keys[i : i + _FAN_IN]) for i in range(0, len(keys), _FAN_IN)]
        return keys[0]

    def array(self, keys: Sequence[Key], rows: Chunks, width: int, dtype: DType) -> Array:
        """The array whose row chunks are the given tasks, which no other task may read."""
        for i, key in enumerate(keys):
            self._tasks[self._name, i, 0] = self._tasks.pop(key)
        graph = HighLevelGraph.from_collections(self._name, self._tasks, self._sources)
        return da.Array(graph, self._name, (rows, (width,)), meta=np.empty((0, 0), dtype))


def bounds(chunks: Chunks) -> Iterator[tuple[int, int]]:
    return itertools.pairwise(itertools.accumulate(chunks, initial=0))


def chunk_keys(arrays: Sequence[Array], i: int) -> list[Key]:
    return [(array.name, i, 0) for array in arrays]


def rechunked(array: Array, rows: Chunks) -> Array:
    chunks = (rows, (array.shape[1],))
    return array if array.chunks == chunks else array.rechunk(chunks, method="tasks")


def aligned(arrays: Sequence[Array]) -> list[Array]:
    """The arrays with the row chunks of the first, and no column chunks."""
    rows = tuple(filter(None, arrays[0].chunks[0]))
    return [rechunked(array, rows) for array in arrays]


def by_columns(array: Array) -> Array:
    """The array in chunks of as many whole columns as make up one of its row chunks."""
    n, width = array.shape
    return array.rechunk((n, max(1, width // array.numblocks[0])), method="tasks")
