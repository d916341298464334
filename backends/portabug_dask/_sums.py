"""Small results that are sums over row chunks. Those that read the same chunks share tasks."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from portabug.backend import Array, DType, Small
from portabug_dask._graphs import (
    Layer,
    Recipe,
    added,
    as_it_is,
    bounds,
    chunk_keys,
    composed,
    recipe_of,
)

# So many partial sums are added by one task, or by the client.
_FAN_IN = 32


def summed(
    part: Callable[..., Small], arrays: Sequence[Array], shape: tuple[int, int], dtype: DType
) -> Array:
    """Σ part(start, *chunks) over the row chunks of aligned arrays."""
    layer = Layer("sum", arrays)
    parts = [
        layer.task(partial(part, start), *chunk_keys(arrays, i))
        for i, (start, _) in enumerate(bounds(arrays[0].chunks[0]))
    ]
    total = layer.array([layer.total(parts)], shape[:1], shape[1], dtype)
    total.portabug_sum = total.name, Recipe(part, arrays)
    return total


def summand(array: Array) -> Recipe | None:
    name, recipe = getattr(array, "portabug_sum", (None, None))
    return recipe if name == array.name else None


def _blocks(*blocks: Small) -> tuple[Small, ...]:
    return blocks


def _parts(read: Callable[..., Any], parts: list[Any], start: int, *chunks: Small) -> Small:
    blocks = read(*chunks)
    return np.concatenate(
        [part(start, *(blocks[i] for i in places)).ravel() for part, places in parts]
    )


class Batch(NamedTuple):
    """Several sums, whose entries are laid end to end."""

    sums: list[Array]
    #: Its chunks add up to those entries.
    carrier: Array

    def values(self, chunks: Sequence[Small]) -> dict[str, Small]:
        with np.errstate(all="ignore"):
            flat = added(*chunks)
        edges = bounds(tuple(math.prod(X.shape) for X in self.sums))
        return {
            X.name: (flat if X.dtype.kind == "c" else flat.real)[a:b].reshape(X.shape).copy()
            for X, (a, b) in zip(self.sums, edges, strict=True)
        }


def _batch(members: list[tuple[Array, Recipe]], is_wanted: Callable[[Array], bool]) -> Batch:
    arrays = {X.name: X for _, recipe in members for X in recipe.arrays}
    places = {name: i for i, name in enumerate(arrays)}
    read = composed(
        _blocks, [as_it_is(X) if is_wanted(X) else recipe_of(X) for X in arrays.values()]
    )
    parts = [(part, [places[X.name] for X in used]) for _, (part, used) in members]
    layer = Layer("sums", read.arrays)
    keys = [
        layer.task(partial(_parts, read.function, parts, start), *chunk_keys(read.arrays, i))
        for i, (start, _) in enumerate(bounds(read.arrays[0].chunks[0]))
    ]
    keys_left = layer.partial_sums(keys, _FAN_IN, _FAN_IN)
    return Batch([X for X, _ in members], layer.carrier(keys_left))


def batches(smalls: Collection[Array], is_wanted: Callable[[Array], bool]) -> list[Batch]:
    """The sums among `smalls`. Arrays that are not wanted for themselves get no tasks."""
    groups: list[tuple[set[Any], list[tuple[Array, Recipe]]]] = []
    for small in smalls:
        if (recipe := summand(small)) is not None:
            sources = [*recipe.arrays, *(Y for X in recipe.arrays for Y in recipe_of(X).arrays)]
            names, members = {X.name for X in sources}, [(small, recipe)]
            for group in [group for group in groups if group[0] & names]:
                groups = [other for other in groups if other is not group]
                names, members = names | group[0], group[1] + members
            groups.append((names, members))
    return [_batch(members, is_wanted) for _, members in groups]
