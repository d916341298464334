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
    """Write a `LowRank` or a `Solution` to a Zarr folder. It needs the extra `io`.

    Dask workers write their own chunks.

    Parameters
    ----------
    path : path
        A store that `save` wrote there before is replaced once the new one is whole.
    obj : LowRank or Solution

    Raises
    ------
    FileExistsError
        If anything else is at `path`. It is left alone.

    Examples
    --------
    >>> pb.save("state", pb.LowRank.from_dense(np.eye(3)))
    >>> pb.load("state").rank
    3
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
    """Read what `save` wrote, or the solution so far from a checkpoint. It needs the extra `io`.

    Parameters
    ----------
    path : path
    backend : str or Backend, default "numpy"
        Where the factors go.

    Returns
    -------
    LowRank or Solution

    Raises
    ------
    ValueError
        If the store is damaged, or has a newer format.

    Examples
    --------
    >>> _ = pb.solve(lambda t, Y: -Y, (0, 1), [[1.0]], checkpoint="run")
    >>> pb.load("run").t
    array([0., 1.])
    """
    source, target = as_path("path", path), _registry.named(backend)
    if read_header(source)["kind"] == "checkpoint":
        return checkpointed_solution(source, target)
    return read_store(source, target)
