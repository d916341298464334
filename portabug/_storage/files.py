"""Saving and loading results."""

from __future__ import annotations

import os
from functools import partial
from typing import Any

from portabug._driver.solution import Solution
from portabug._state.kind import is_member
from portabug._state.layout import is_system
from portabug._storage import arrays, stores
from portabug._storage.checkpoint import checkpointed_solution, newest_state
from portabug._storage.folders import Folder, as_folder
from portabug._storage.locks import Lock
from portabug._storage.values import Writer
from portabug.backend import Backend, _registry
from portabug.backend._devices import on_own_device

_ROOM_FOR_A_STALLED_SAVE = 10**9


def _replaceable_arrays(folder: Folder) -> list[str]:
    """The arrays in a folder that holds nothing but what `save` wrote."""
    try:
        names = set(stores.contents(folder))
        has_header = arrays.METADATA in names or (names and stores.UNFINISHED not in names)
        kind = stores.read_header(folder)["kind"] if has_header else "value"
    except ValueError as error:
        raise FileExistsError(f"will not overwrite path: {error}") from None
    own = [name for name in names if arrays.NAME.fullmatch(name)]
    strangers = sorted(names - {*own, arrays.METADATA, stores.UNFINISHED})
    if kind != "value" or strangers:
        found = "a checkpoint" if kind != "value" else f"{strangers[0]}, which save did not write"
        raise FileExistsError(f"will not overwrite path: {folder} holds {found}")
    return own


def _replace(folder: Folder, obj: Any, lock: Lock) -> None:
    old, is_new = _replaceable_arrays(folder), not stores.contents(folder)
    # The last holder may only have stalled. Its arrays must not land on these, and its header must
    # still find its own. The next save removes them.
    gap, superseded = (_ROOM_FOR_A_STALLED_SAVE, []) if lock.has_taken_over else (0, old)
    writer = Writer(folder, max(map(int, old), default=-1) + 1 + gap)
    try:
        if is_new:
            folder.write(stores.UNFINISHED, b"")
        tree = writer.encode(obj)
    except BaseException:
        lock.check()
        for name in writer.names + [stores.UNFINISHED] * is_new:
            folder.remove(name)
        raise
    lock.check()
    stores.write_header(folder, "value", value=tree, arrays=writer.checksums)
    for name in [*superseded, stores.UNFINISHED]:
        folder.remove(name)


def save(path: str | os.PathLike[str], obj: Any) -> None:
    """Write a `LowRank`, the state of a system or a `Solution` to a Zarr folder.

    It needs the extra `io`. Dask workers write their own chunks.

    Parameters
    ----------
    path : path or URL
        A store that `save` wrote there before is replaced once the new one is whole.
    obj : LowRank, tuple, dict or Solution

    Raises
    ------
    FileExistsError
        If anything else is at `path`. It is left alone. Also if another process is writing there.
    ValueError
        If the URL names a place where a store cannot be replaced safely.

    Examples
    --------
    >>> pb.save("state", pb.LowRank.from_dense(np.eye(3)))
    >>> pb.load("state").rank
    3
    """
    folder = as_folder("path", path)
    if not (isinstance(obj, Solution) or is_member(obj) or is_system(obj)):
        raise TypeError(
            f"obj must be a LowRank or a Solution, or a tuple or dict, got {type(obj).__name__}"
        )
    arrays.zarr()
    _replaceable_arrays(folder)  # Not even a lock is put into a folder of someone else's.
    existed = folder.exists()
    try:
        with Lock(folder) as lock:
            _replace(folder, obj, lock)
    finally:
        if not existed:
            folder.remove_if_empty()


@on_own_device
def load(path: str | os.PathLike[str], backend: str | Backend = "numpy") -> Any:
    """Read what `save` wrote, or the solution so far from a checkpoint. It needs the extra `io`.

    Parameters
    ----------
    path : path or URL
        It may be a checkpoint that is being written.
    backend : str or Backend, default "numpy"
        Where the factors go.

    Returns
    -------
    LowRank, tuple, dict or Solution
        The arrays of a system are NumPy's, and a named tuple comes back as a plain one.

    Raises
    ------
    ValueError
        If the store is damaged, exceeds the limits of the format, or has a newer version of it.

    Examples
    --------
    >>> _ = pb.solve(lambda t, Y: -Y, (0, 1), [[1.0]], checkpoint="run")
    >>> pb.load("run").t
    array([0., 1.])
    """
    folder, target = as_folder("path", path), _registry.named(backend)

    def read(header: dict[str, Any]) -> Any:
        if header["kind"] == "checkpoint":
            return checkpointed_solution(folder, header, target)
        if "value" not in header:
            raise ValueError(f"the store at {folder} is damaged, or its first save is not finished")
        return stores.value_in(folder, header, target)

    return stores.consistently(folder, read, partial(newest_state, folder))
