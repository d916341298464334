"""One trip: a single graph for all that is asked for, so that shared work runs once."""

import contextlib
from collections.abc import Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np

from portabug.backend import Array, Small
from portabug_dask import _anchors, _crew, _kept, _scheduler, _sums
from portabug_dask._submission import Submission


def run(fetched: Sequence[Array], kept: Sequence[Array]) -> tuple[list[list[Any]], list[Array]]:
    """The chunks of some arrays, and the finished form of others."""
    _scheduler.refuse_processes()
    here, client = _scheduler.place(), _scheduler.client()
    if client is not None and not _crew.is_checked(client):
        _crew.require_fit(client)
    submission = Submission([*fetched, *kept], here)
    (chunks,) = dask.persist(submission, traverse=False, optimize_graph=False)
    values = [chunks[X.name] for X in fetched]
    if client is not None:
        try:
            _scheduler.finished([future for group in chunks.values() for future in group])
        except Exception:
            with contextlib.suppress(OSError):  # The scheduler itself may be gone.
                _crew.require_fit(client)  # A worker that has just joined may be the cause.
            raise
        _crew.require_fit(client)
        for name, futures in chunks.items():
            _anchors.inherit(futures, submission.sources(name))
        values = client.gather(values)
    names = {X.name for X in kept}
    done = {
        name: _kept.finished_as(X, chunks[name], here)
        for name, X in submission.arrays.items()
        if name in names or _kept.is_deferred(X, here)
    }
    return values, [done[X.name] for X in kept]


def _whole(array: Array, chunks: list[Small]) -> Small:
    if len(chunks) == 1:
        return np.array(chunks[0])  # On threads, the chunk may be one that is kept.
    grid = np.empty(len(chunks), object)
    for i, chunk in enumerate(chunks):
        grid[i] = np.asarray(chunk)
    return np.asarray(np.block(grid.reshape(array.numblocks).tolist()))


def evaluate(smalls: Sequence[Array], talls: Sequence[Array]) -> tuple[list[Small], list[Array]]:
    here = _scheduler.place()
    talls = [_kept.defer(X) if _kept.is_kept(X, here) else X for X in talls]
    pending = {X.name: X for X in talls if not _kept.is_finished(X, here)}
    lazy = {X.name: X for X in smalls if isinstance(X, da.Array)}
    if not (lazy or pending):
        return [np.asarray(X) for X in smalls], talls

    batches = _sums.batches(lazy.values(), lambda X: X.name in pending or _kept.is_kept(X, here))
    others = [X for X in lazy.values() if _sums.summand(X) is None]
    chunks, kept_arrays = run([*others, *(batch.carrier for batch in batches)], [*pending.values()])
    values = {X.name: _whole(X, own) for X, own in zip(others, chunks, strict=False)}
    for batch, own in zip(batches, chunks[len(others) :], strict=True):
        values |= batch.values(own)
    done = dict(zip(pending, kept_arrays, strict=True))
    return (
        [values[X.name] if isinstance(X, da.Array) else np.asarray(X) for X in smalls],
        [done.get(X.name, X) for X in talls],
    )
