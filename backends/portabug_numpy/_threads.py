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

_lock = threading.Lock()
_local = threading.local()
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
        _local.workers = max(_original, default=1) if change > 0 else 0


class Limit:
    """A context in which BLAS is held to one thread or, if not `held`, is let go again."""

    def __init__(self, held: bool) -> None:
        self._change = 1 if held else -1

    def __enter__(self) -> None:
        self._acts = bool(getattr(_local, "workers", 0)) == (self._change < 0)
        if self._acts:
            _hold(self._change)

    def __exit__(self, *details: object) -> None:
        if self._acts:
            _hold(-self._change)


def shares(items: Sequence[T]) -> list[Sequence[T]]:
    """Consecutive parts of `items`, one for each thread."""
    count = max(1, min(getattr(_local, "workers", 0), len(items)))
    return [items[i * len(items) // count : (i + 1) * len(items) // count] for i in range(count)]


def spread(function: Callable[[Sequence[T]], R], items: Sequence[T]) -> list[R]:
    """`function` on each of the `shares`, at the same time."""
    first, *others = shares(items)
    if not others:
        return [function(first)]
    pool = _pool(os.getpid())
    futures = [pool.submit(copy_context().run, function, share) for share in others]
    workers, _local.workers = _local.workers, 1  # The cores are taken; nested work stays here.
    try:
        return [function(first), *(future.result() for future in futures)]
    finally:
        _local.workers = workers
