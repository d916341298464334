"""Arrays that are computed or sent once, and then kept where the work is done.

A *deferred* array has no trip of its own. The first graph that needs it computes it, and from then
on the array stands for the result, also in graphs that were built from it before.
"""

from __future__ import annotations

import uuid
import weakref
from collections.abc import Sequence
from typing import Any

import dask.array as da
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph

from portabug.backend import Array
from portabug_dask._scheduler import place

_PREFIX = "portabug_"

# By place and name.
_deferred: weakref.WeakValueDictionary[tuple[str, str], Array] = weakref.WeakValueDictionary()


def new_name(label: str) -> str:
    return f"{_PREFIX}{label}-{uuid.uuid4().hex}"


def is_own(name: str) -> bool:
    return name.startswith(_PREFIX)


def is_users(array: Array) -> bool:
    """Whether it was made without portabug, so that it does not depend on a state."""
    return not any(map(is_own, array.dask.layers))


def keys_of(array: Array) -> list[Any]:
    return list(flatten(array.__dask_keys__()))


def is_finished(array: Array, here: str) -> bool:
    return bool(getattr(array, "portabug_finished", None) == (array.name, here))


def deferred_as(name: str, here: str) -> Array | None:
    array = _deferred.get((here, name))
    return array if array is not None and array.name == name else None


def is_deferred(array: Array, here: str) -> bool:
    return deferred_as(array.name, here) is array


def is_kept(array: Array, here: str) -> bool:
    return is_finished(array, here) or deferred_as(array.name, here) is not None


def with_chunks(like: Array, values: Sequence[Any]) -> Array:
    """A new array of that layout. Each of `values` is a chunk, a future, or a key of `like`."""
    name = new_name("kept")
    layer = {(name, *key[1:]): value for key, value in zip(keys_of(like), values, strict=True)}
    sources = [like] if isinstance(values[0], tuple) else []
    graph = HighLevelGraph.from_collections(name, layer, sources)
    return da.Array(graph, name, like.chunks, like.dtype)


def finished_as(array: Array, values: Sequence[Any], here: str) -> Array:
    """The array of these results. A deferred array becomes that itself."""
    if is_deferred(array, here):
        layer = dict(zip(keys_of(array), values, strict=True))
        array.dask = HighLevelGraph.from_collections(array.name, layer)
        array.portabug_recipe = None
    else:
        array = with_chunks(array, values)
    array.portabug_finished = array.name, here
    return array


def copied(array: Array) -> Array:
    """A copy that may be changed, and that keeps the original's results alive."""
    copy = array.copy()
    copy.portabug_original = deferred_as(array.name, place())
    copy.portabug_finished = getattr(array, "portabug_finished", None)
    return copy


def relatives(array: Array) -> dict[Any, Array]:
    """Arrays made from this one that should live as long as it does."""
    found: dict[Any, Array] = array.__dict__.setdefault("portabug_relatives", {})
    return found


def defer(array: Array) -> Array:
    """A deferred array of the same value. `array` itself is left as it is, for other places."""
    here = place()
    if is_finished(array, here):
        return array
    if (known := deferred_as(array.name, here)) is not None:
        return known
    copies, key = relatives(array), (here, array.name)
    if key not in copies:
        # Dask's own names may depend on a path alone, and so outlast the data that they stood for.
        copy = array.copy() if is_own(array.name) else with_chunks(array, keys_of(array))
        copy.portabug_recipe = getattr(array, "portabug_recipe", None)
        copies[key] = _deferred[here, copy.name] = copy
    return copies[key]
