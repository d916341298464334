"""Where graphs run: on the user's `distributed.Client` if there is one, or else in this process."""

import contextlib
import sys
from concurrent.futures import CancelledError, ProcessPoolExecutor
from typing import Any

import dask
import dask.multiprocessing
import dask.system

from portabug_dask._crew import UnfitCluster, relieve_paused
from portabug_dask._internals import vanished


def client() -> Any:
    """The client that Dask would use, however it was chosen."""
    if (distributed := sys.modules.get("distributed")) is None:
        return None
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if isinstance(owner, distributed.Client) else None


def place() -> str:
    """Where results are kept. What is finished in one place is not finished in another."""
    if (current := client()) is None:
        return "local"
    if not hasattr(current, "generation"):  # It counts the restarts.
        raise vanished("Client.generation")
    return f"{current.id} {current.generation}"


def threads() -> int:
    current = client()
    local: int = dask.config.get("num_workers", None) or dask.system.CPU_COUNT
    return local if current is None else max(1, sum(current.nthreads().values()))


def refuse_processes() -> None:
    is_pool = isinstance(dask.config.get("scheduler", None), ProcessPoolExecutor)
    if is_pool or dask.base.get_scheduler() is dask.multiprocessing.get:
        raise ValueError(
            "Dask's scheduler='processes' keeps no data in its workers, so every operation would "
            "copy all chunks: use scheduler='threads', or a distributed.Client()"
        )


def lost_work() -> tuple[type[BaseException], ...]:
    if client() is None:
        return ()
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    return KilledWorker, CancelledError, CommClosedError, UnfitCluster


def finished(futures: list[Any]) -> list[Any]:
    """The futures, once they are done. If one has failed, this raises its error."""
    from distributed import wait

    while True:
        with contextlib.suppress(TimeoutError):
            wait(futures, timeout=1)
            break
        relieve_paused(futures[0].client, futures)
    for future in futures:  # `wait` is as content with a failed task as with a finished one.
        if future.status == "error":
            future.result()
    return futures
