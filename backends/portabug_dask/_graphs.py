"""Task graphs over row chunks.

They are written out task by task, because dask.array's own slicing and joining fragment chunks.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph

from portabug.backend import Array, DType
from portabug_dask import _kept
from portabug_dask._scheduler import place

Key: TypeAlias = tuple[Any, ...]
Chunks: TypeAlias = tuple[int, ...]

_FAN_IN = 8


def quietly(function: Callable[..., Any], *arguments: Any) -> Any:
    with np.errstate(all="ignore"):  # The client reports NaN and inf.
        return function(*arguments)


def added(first: Array, *others: Array) -> Array:
    return sum(others, first)


def same(value: Any) -> Any:
    return value


class Layer:
    """Tasks that read the chunks of some collections and end in one array."""

    def __init__(self, label: str, sources: Sequence[Any]) -> None:
        self._name, self._sources = _kept.new_name(label), sources
        self._tasks: dict[Key, Any] = {}

    def task(self, function: Callable[..., Any], *keys: Any) -> Key:
        """An intermediate result. Constants belong in `function`, where Dask does not look."""
        key = (f"part-{self._name}", len(self._tasks))
        self._tasks[key] = (partial(quietly, function), *keys)
        return key

    def partial_sums(self, keys: Sequence[Key], most: int, fan_in: int) -> Sequence[Key]:
        while len(keys) > most:
            keys = [self.task(added, *keys[i : i + fan_in]) for i in range(0, len(keys), fan_in)]
        return keys

    def total(self, keys: Sequence[Key]) -> Key:
        return self.partial_sums(keys, 1, _FAN_IN)[0]

    def grid(self, keys: Sequence[Key], chunks: tuple[Chunks, Chunks], dtype: DType) -> Array:
        """The array whose chunks are the given tasks, which no other task may read."""
        for key, index in zip(keys, np.ndindex(*map(len, chunks)), strict=True):
            self._tasks[self._name, *index] = self._tasks.pop(key)
        graph = HighLevelGraph.from_collections(self._name, self._tasks, self._sources)
        return da.Array(graph, self._name, chunks, meta=np.empty((0, 0), dtype))

    def array(self, keys: Sequence[Key], rows: Chunks, width: int, dtype: DType) -> Array:
        """The same with row chunks alone."""
        return self.grid(keys, (rows, (width,)), dtype)

    def carrier(self, keys: Sequence[Key]) -> Array:
        """An array that only holds the tasks together. Their results may be anything."""
        return self.array(keys, (1,) * len(keys), 1, np.dtype(float))


def bounds(chunks: Chunks) -> Iterator[tuple[int, int]]:
    return itertools.pairwise(itertools.accumulate(chunks, initial=0))


def chunk_keys(arrays: Sequence[Array], i: int) -> list[Key]:
    return [(array.name, i, 0) for array in arrays]


def rechunked(array: Array, rows: Chunks) -> Array:
    """A kept array is rechunked once."""
    chunks = (rows, (array.shape[1],))
    if array.chunks == chunks:
        return array
    if not _kept.is_kept(array, here := place()):
        return array.rechunk(chunks, method="tasks")
    layouts, key = _kept.relatives(_kept.defer(array)), (here, array.name, rows)
    if key not in layouts:
        layouts[key] = _kept.defer(array.rechunk(chunks, method="tasks"))
    return layouts[key]


def aligned(arrays: Sequence[Array]) -> list[Array]:
    """The arrays with the row chunks of the first, and no column chunks."""
    rows = tuple(filter(None, arrays[0].chunks[0]))
    return [rechunked(array, rows) for array in arrays]


class Recipe(NamedTuple):
    """A function of the same rows of some aligned arrays."""

    function: Callable[..., Any]
    arrays: Sequence[Array]

    def array(self, width: int, dtype: DType) -> Array:
        layer, rows = Layer("rowwise", self.arrays), self.arrays[0].chunks[0]
        keys = [layer.task(self.function, *chunk_keys(self.arrays, i)) for i in range(len(rows))]
        array = layer.array(keys, rows, width, dtype)
        array.portabug_recipe = array.name, self
        return array


def as_it_is(array: Array) -> Recipe:
    return Recipe(same, [array])


def recipe_of(array: Array) -> Recipe:
    """How a task can make a chunk of an unfinished array for itself, which saves a task."""
    name, recipe = getattr(array, "portabug_recipe", None) or (None, None)
    return recipe if name == array.name and recipe is not None else as_it_is(array)


def _nested(outer: Callable[..., Any], inner: list[Any], *blocks: Any) -> Any:
    return outer(*(function(*(blocks[i] for i in places)) for function, places in inner))


def composed(function: Callable[..., Any], recipes: Sequence[Recipe]) -> Recipe:
    """`function` of the results of several recipes, which read each array once."""
    arrays = {X.name: X for recipe in recipes for X in recipe.arrays}
    places = {name: i for i, name in enumerate(arrays)}
    inner = [(recipe.function, [places[X.name] for X in recipe.arrays]) for recipe in recipes]
    return Recipe(partial(_nested, function, inner), list(arrays.values()))


def sent(values: Sequence[Any]) -> Array:
    """A carrier whose chunks are arbitrary objects, which go to the workers once."""
    layer = Layer("constants", [])
    keys = [layer.task(partial(same, value)) for value in values]
    return _kept.defer(layer.carrier(keys))


def by_columns(array: Array) -> Array:
    """The array in chunks of as many whole columns as make up one of its row chunks."""
    n, width = array.shape
    return array.rechunk((n, max(1, width // array.numblocks[0])), method="tasks")
