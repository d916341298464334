"""Running graphs: on the user's `distributed.Client` if there is one, or else on local threads."""

import os
import sys
from collections.abc import Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np

from portabug.backend import Array, Small


def client() -> Any:
    distributed = sys.modules.get("distributed")
    if distributed is None or dask.config.get("scheduler", None) != "dask.distributed":
        return None
    try:
        return distributed.get_client()
    except ValueError:
        return None


def place() -> str:
    """Where results are kept. What is finished in one place is not finished in another."""
    current = client()
    return "local" if current is None else str(current.id)


def threads() -> int:
    current = client()
    local: int = dask.config.get("num_workers", None) or os.cpu_count() or 1
    return local if current is None else max(1, sum(current.nthreads().values()))


def lost_work() -> tuple[type[BaseException], ...]:
    if client() is None:
        return ()
    from concurrent.futures import CancelledError

    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    return KilledWorker, CancelledError, CommClosedError


def _finished(array: Array, here: str) -> bool:
    return bool(getattr(array, "portabug_finished", None) == (array.name, here))


def _run(arrays: Sequence[Array], fetched: int) -> tuple[list[Small], list[Array]]:
    """One graph for all, so that shared work runs once. The first `fetched` come to the client."""
    kept = list(dask.persist(*arrays, optimize_graph=False))
    current = client()
    if current is None:
        values = dask.compute(*kept[:fetched], scheduler="synchronous", optimize_graph=False)
        return list(values), kept[fetched:]
    from distributed import futures_of, wait

    futures = futures_of(kept)
    wait(futures)
    for future in futures:  # `wait` is as content with a failed task as with a finished one.
        if future.status == "error":
            future.result()
    return current.gather([futures_of(small)[0] for small in kept[:fetched]]), kept[fetched:]


def evaluate(smalls: Sequence[Array], talls: Sequence[Array]) -> tuple[list[Small], list[Array]]:
    here = place()
    lazy = [X if X.npartitions == 1 else X.rechunk(-1) for X in smalls if isinstance(X, da.Array)]
    pending = {X.name: X for X in talls if not _finished(X, here)}
    values, kept = _run([*lazy, *pending.values()], len(lazy)) if lazy or pending else ([], [])
    for X in kept:
        X.portabug_finished = X.name, here
    done, fetched = dict(zip(pending, kept, strict=True)), iter(values)
    return (
        [np.asarray(next(fetched) if isinstance(X, da.Array) else X) for X in smalls],
        [done.get(X.name, X) for X in talls],
    )
