"""Saving and loading results."""

from __future__ import annotations

import os
import shutil
import uuid
from typing import Any

from portabug._array.matrices import LowRank
from portabug._driver.solution import Solution
from portabug._storage.checkpoint import checkpointed_solution
from portabug._storage.stores import as_path, is_unused, read_header, read_store, write_store
from portabug.backend import Backend, _registry


def save(path: str | os.PathLike[str], obj: LowRank | Solution) -> None:
    """Write a `LowRank` or a `Solution` to a Zarr folder. Needs the extra `io`.

    A store that `save` wrote before is replaced once the new one is whole. Anything else at
    `path` is left alone, and raises `FileExistsError`. Dask workers write their own chunks.
    """
    target = as_path("path", path)
    if not isinstance(obj, LowRank | Solution):
        raise TypeError(f"obj must be a LowRank or a Solution, got {type(obj).__name__}")
    if not is_unused(target):
        try:
            kind = read_header(target)["kind"]
        except ValueError as error:
            raise FileExistsError(f"will not overwrite path: {error}") from None
        strangers = [
            e.name for e in target.iterdir() if not (e.name.isdigit() or e.name == "zarr.json")
        ]
        if kind != "value" or strangers:
            found = (
                "a checkpoint" if kind != "value" else f"{strangers[0]}, which save did not write"
            )
            raise FileExistsError(f"will not overwrite path: {target} holds {found}")

    new, old = (
        target.with_name(f"{target.name}.{age}-{uuid.uuid4().hex[:8]}") for age in ("new", "old")
    )
    try:
        write_store(new, obj)
        if target.exists():
            target.rename(old)
        new.rename(target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        for leftover in new, old:
            shutil.rmtree(leftover, ignore_errors=True)


def load(path: str | os.PathLike[str], backend: str | Backend = "numpy") -> Any:
    """Read what `save` wrote, or the `Solution` so far from a checkpoint. Needs the extra `io`.

    The factors go to `backend`. A damaged store or a newer format raises `ValueError`.
    """
    source, target = as_path("path", path), _registry.named(backend)
    if read_header(source)["kind"] == "checkpoint":
        return checkpointed_solution(source, target)
    return read_store(source, target)
