"""Spreading slabs of rows over threads.

A threaded BLAS gains little on products with a few dozen columns, and loses on small ones. During
a step it is held to one thread, and as many threads as it had work on separate slabs instead.
"""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

import threadpoolctl

T = TypeVar("T")
R = TypeVar("R")


class _Local(threading.local):
    #: The threads that this one may use. They stay available while the user's function runs.
    workers = 1
    held = False


_lock = threading.Lock()
_local = _Local()
# The limit belongs to the process, so concurrent runs share it: the last one out lifts it.
_holders = 0
_original: list[int] = []


@cache
def _libraries() -> list[Any]:
    return list(threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, because a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(thread_name_prefix="portabug")


def _hold(change: int) -> None:
    global _holders
    with _lock:
        if _holders == 0:
            _original[:] = [library.num_threads for library in _libraries()]
        _holders += change
        if _holders == max(change, 0):
            for library, threads in zip(_libraries(), _original, strict=True):
                if threads > 1:
                    library.set_num_threads(1 if _holders else threads)
        _local.held = change > 0


class BlasLimit:
    """A context in which BLAS is held to one thread or, if not `held`, is let go again."""

    def __init__(self, held: bool) -> None:
        self._change = 1 if held else -1

    def __enter__(self) -> None:
        self._acts, self._workers = _local.held == (self._change < 0), _local.workers
        if self._acts:
            _hold(self._change)
            _local.workers = max(_original, default=1)

    def __exit__(self, *details: object) -> None:
        if self._acts:
            _hold(-self._change)
            _local.workers = self._workers


def spread(
    function: Callable[[Sequence[T]], R], items: Sequence[T], uses_blas: bool = True
) -> list[R]:
    """`function` on consecutive parts of `items`, one for each thread, at the same time."""
    count = min(_local.workers, len(items))
    if count <= 1 or (uses_blas and not _local.held):
        return [function(items)]
    first, *others = (
        items[i * len(items) // count : (i + 1) * len(items) // count] for i in range(count)
    )
    pool = _pool(os.getpid())
    futures = [pool.submit(copy_context().run, function, share) for share in others]
    workers, _local.workers = _local.workers, 1  # The cores are taken; nested work stays here.
    try:
        return [function(first), *(future.result() for future in futures)]
    finally:
        _local.workers = workers
