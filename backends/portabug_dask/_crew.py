"""The processes of a cluster: which of them take work, and whether they run this portabug."""

import weakref
from collections.abc import Callable
from functools import cache
from typing import Any

from portabug_dask._internals import internal, vanished

# By client: the addresses of those that have passed the check.
_checked: weakref.WeakKeyDictionary[Any, set[str]] = weakref.WeakKeyDictionary()
_SCHEDULER = "the scheduler"


class UnfitCluster(RuntimeError):
    """A process of the cluster cannot run this portabug's tasks."""


def running(client: Any) -> dict[str, int]:
    """The threads of each worker that takes tasks. One that is short of memory pauses."""
    workers = client.scheduler_info(n_workers=-1)["workers"]
    return {
        address: worker["nthreads"]
        for address, worker in sorted(workers.items())
        if worker["status"] == "running"
    }


def _move_from_paused(keys: list[Any], dask_scheduler: Any) -> None:
    """On the scheduler: have the tasks that these wait for given to workers that run."""
    stack, seen = [dask_scheduler.tasks[key] for key in keys if key in dask_scheduler.tasks], set()
    while stack and dask_scheduler.running:
        if (task := stack.pop()) in seen:
            continue
        seen.add(task)
        stack += task.waiting_on or ()
        if (worker := task.processing_on) is not None and worker.status.name == "paused":
            reschedule = dask_scheduler.stream_handlers["reschedule"]
            reschedule(key=task.key, worker=worker.address, stimulus_id="portabug-paused")


def relieve_paused(client: Any, futures: list[Any]) -> None:
    """Dask gives a paused worker no new task, but leaves it those that it has not begun."""
    if len(running(client)) < len(client.nthreads()):
        client.run_on_scheduler(_move_from_paused, [future.key for future in futures])


def _inspector() -> Callable[[], str]:
    # A nested function travels as code, so it runs where portabug cannot be imported.
    def installed() -> str:
        import hashlib
        import importlib
        import importlib.resources

        digest = hashlib.sha256()
        try:
            importlib.import_module("portabug_dask")
        except Exception as error:
            return f"cannot import portabug ({error!r})"
        # Tasks are pickles of private names, so only the same source will do.
        paths = [importlib.resources.files("portabug" + end) for end in ("", "_dask", "_numpy")]
        while paths:
            if (path := paths.pop()).is_dir():
                paths += sorted(path.iterdir(), key=lambda entry: entry.name)
            elif path.name.endswith(".py"):
                digest.update(path.read_text("utf-8").encode())
        return f"has portabug with the source {digest.hexdigest()[:8]}"

    return installed


@cache
def _own() -> str:
    return _inspector()()


def _require_internals(client: Any) -> None:
    internal("distributed.utils", "sync")
    internal("distributed.worker", "get_data_from_worker")
    handlers = client.run_on_scheduler(
        lambda dask_scheduler: [*dask_scheduler.handlers, *dask_scheduler.stream_handlers]
    )
    for name in {"reschedule", "set_restrictions"}.difference(handlers):
        raise vanished(f"the scheduler's {name}")


def is_checked(client: Any) -> bool:
    return client in _checked


def require_fit(client: Any) -> None:
    """Check the scheduler and the workers that have not been checked yet."""
    known, found = _checked.get(client, set()), {}
    if not known:
        _require_internals(client)
        found[_SCHEDULER] = client.run_on_scheduler(_inspector())
    # One that does not run yet may still be installing packages.
    if set(client.nthreads()) - known and (new := sorted(set(running(client)) - known)):
        # One that has left meanwhile gives no answer.
        found |= client.run(_inspector(), workers=new, on_error="ignore")
    if unfit := [name for name, answer in found.items() if answer != _own()]:
        first = unfit[0] if unfit[0] == _SCHEDULER else f"the worker {unfit[0]}"
        others = f", and {len(unfit) - 1} more processes differ too" * (len(unfit) > 1)
        raise UnfitCluster(
            f"{first} {found[unfit[0]]}, but this process {_own()}{others}: install the same "
            "version of portabug for the scheduler and all workers"
        )
    _checked[client] = known | set(found)
