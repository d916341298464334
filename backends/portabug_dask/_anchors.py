"""Letting a cluster forget how a state was computed, and still survive the loss of a worker.

Dask keeps every task behind a result, to run it again if need be. An anchor ends that chain. It is
two copies of a chunk, on different workers, and a root task that fetches either. None of the three
depends on another task as far as Dask knows, so it can forget all that came before. A lost copy is
run again like any task, and then fetches its twin.
"""

from __future__ import annotations

import contextlib
import time
import uuid
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

from portabug.backend import Array, LostDataError, Small
from portabug_dask import _crew, _kept, _scheduler
from portabug_dask._graphs import same
from portabug_dask._submission import GROUP

_ATTEMPTS = 3
_FETCHES = 8
# With only one worker, the scheduler holds a state of up to so many bytes.
_LARGEST_ON_SCHEDULER = 2**28


class _Anchor:
    """The futures of the copies. Every future that stems from them holds on to this."""

    def __init__(self, twins: list[tuple[Any, Any]], workers: Iterable[str]) -> None:
        #: `workers` are those among which the chunks were shared out.
        self.twins, self.workers = twins, frozenset(workers)

    def is_at_risk(self, client: Any) -> bool:
        """Whether both copies of some chunk have ended up on one worker, and need not stay so."""
        holders = client.who_has([future for pair in self.twins for future in pair])
        counts = [len({*holders.get(a.key, ()), *holders.get(b.key, ())}) for a, b in self.twins]
        return min(counts) < 2 and len(_crew.running(client)) > 1


def _anchors_of(futures: Iterable[Any]) -> frozenset[_Anchor]:
    return frozenset().union(*{getattr(future, "portabug_anchors", ()) for future in futures})


def inherit(results: Iterable[Any], sources: Iterable[Any]) -> None:
    """Only true sources may be named. Through a constant, anchors would pile up for ever."""
    anchors = _anchors_of(sources)
    for future in results:
        future.portabug_anchors = anchors


def _fetched(keys: Sequence[Any]) -> Small:
    """On a worker: the result of any of these tasks that is in some worker's memory."""
    from distributed import get_worker
    from distributed.utils import sync
    from distributed.worker import get_data_from_worker

    worker = get_worker()

    async def holders() -> Any:
        return await worker.scheduler.who_has(keys=keys)

    for attempt in range(_FETCHES):
        for key in keys:
            with contextlib.suppress(KeyError):
                return worker.data[key]  # type: ignore[no-any-return]
        places = [(key, at) for key, found in sync(worker.loop, holders).items() for at in found]
        for key, address in places:
            with contextlib.suppress(OSError, KeyError):  # That worker is gone, or busy.
                answer = sync(worker.loop, get_data_from_worker, worker.rpc, [key], address)
                return answer["data"][key]  # type: ignore[no-any-return]
        if not places:
            break
        time.sleep(0.1 * 2**attempt)
    raise LostDataError("the workers that held both copies of a recent state are gone")


def _partners(workers: list[str]) -> dict[str, str]:
    """For each worker another one, on another machine if there is any."""
    hosts = [address.rpartition(":")[0] for address in workers]
    shift = max(map(hosts.count, set(hosts))) if len(set(hosts)) > 1 else 1
    return {address: workers[(i + shift) % len(workers)] for i, address in enumerate(workers)}


def _placed(client: Any, tasks: dict[Any, tuple[Any, str]]) -> list[Any] | None:
    """Futures of tasks that ran on the given workers, or None if one has gone or paused."""
    from distributed import wait

    futures = [
        client.submit(task, key=key, workers=[address]) for key, (task, address) in tasks.items()
    ]
    while True:
        with contextlib.suppress(TimeoutError):
            wait(futures, timeout=1)
            break
        if not {address for _, address in tasks.values()} <= set(_crew.running(client)):
            return None
    # They may run again anywhere. Had that been allowed from the start, they might be stolen.
    client.sync(client.scheduler.set_restrictions, worker=dict.fromkeys(tasks))
    is_whole = all(future.status == "finished" for future in futures)
    return futures if is_whole else None


def _homes(holders: list[Sequence[str]], workers: dict[str, int]) -> list[str]:
    """A worker for each chunk of an array: one that holds it, unless that has more than its share.

    Tasks follow their data, so this is what brings work to a worker that has joined late.
    """
    share, counts = len(holders) / sum(workers.values()), Counter[str]()
    kept: list[str | None] = []
    for addresses in holders:
        fitting = (at for at in addresses if counts[at] < max(int(share * workers[at]), 1))
        kept.append(next(fitting, None))
        counts.update(filter(None, kept[-1:]))
    homes = []
    for home in kept:
        if home is None:
            counts[home := min(workers, key=lambda at: counts[at] / workers[at])] += 1
        homes.append(home)
    return homes


def _anchored(client: Any, arrays: list[list[Any]], workers: dict[str, int]) -> list[Any] | None:
    chunks = [chunk for array in arrays for chunk in array]
    token, holders, partners = uuid.uuid4().hex, client.who_has(chunks), _partners(list(workers))
    if not all(holders.get(chunk.key) for chunk in chunks):
        return None
    homes: list[str] = []
    for array in arrays:
        homes += _homes([[at for at in holders[X.key] if at in workers] for X in array], workers)
    copies, roots = {}, {}
    for i, (chunk, home) in enumerate(zip(chunks, homes, strict=True)):
        first, second, root = ((GROUP, token, 3 * i + j) for j in range(3))
        copies[first] = partial(_fetched, [chunk.key, second]), home
        copies[second] = partial(_fetched, [chunk.key, first]), partners[home]
        roots[root] = partial(_fetched, [first, second]), home
    if (twins := _placed(client, copies)) is None or (futures := _placed(client, roots)) is None:
        return None
    anchors = frozenset([_Anchor(list(zip(twins[::2], twins[1::2], strict=True)), workers)])
    for future in futures:
        future.portabug_anchors = anchors
    return futures


def _on_scheduler(client: Any, chunks: list[Any]) -> list[Any]:
    token = uuid.uuid4().hex
    return _scheduler.finished(
        [
            client.submit(partial(same, chunk.result()), key=(GROUP, token, i))
            for i, chunk in enumerate(chunks)
        ]
    )


def _leaves_newcomers_idle(client: Any, arrays: list[list[Any]]) -> bool:
    """Whether a worker holds no chunk and has never been offered one, though there are enough."""
    chunks = [chunk for array in arrays for chunk in array]
    offered = {address for anchor in _anchors_of(chunks) for address in anchor.workers}
    if max(map(len, arrays)) == 1 or offered.issuperset(client.nthreads()):
        return False
    holders = {address for found in client.who_has(chunks).values() for address in found}
    has_spare = max(map(len, arrays)) > len(holders)
    return has_spare and not (offered | holders).issuperset(_crew.running(client))


def settled(talls: list[Array], detach: bool) -> list[Array]:
    """Finished arrays, with a new anchor if that is asked for or the old one no longer serves."""
    if (client := _scheduler.client()) is None:
        return talls
    arrays = [[X.dask[key] for key in _kept.keys_of(X)] for X in talls]
    chunks = [chunk for array in arrays for chunk in array]
    risks = (anchor.is_at_risk(client) for anchor in _anchors_of(chunks))
    if not (detach or any(risks) or _leaves_newcomers_idle(client, arrays)):
        return talls
    for _ in range(_ATTEMPTS):  # Each fails only if a worker dies or pauses meanwhile.
        _scheduler.finished(chunks)
        workers = _crew.running(client)
        if len(workers) == 1 and sum(X.nbytes for X in talls) <= _LARGEST_ON_SCHEDULER:
            futures: list[Any] | None = _on_scheduler(client, chunks)
        else:
            futures = _anchored(client, arrays, workers) if workers else None
        if futures is not None:
            remaining, here = iter(futures), _scheduler.place()
            return [
                _kept.finished_as(X.copy(), [next(remaining) for _ in range(X.npartitions)], here)
                for X in talls
            ]
    return talls
