"""Spreading slabs of rows over threads.

A threaded BLAS gains little on products with a few dozen columns, and loses on small ones. During
a step it is held to one thread, and as many threads as it had work on separate slabs instead.
"""

import os
import threading
from collections.abc import Callable, Sequence
from contextvars import copy_context
from functools import cache, partial
from queue import SimpleQueue
from typing import Any, TypeVar

from portabug_numpy import _blas

T = TypeVar("T")
R = TypeVar("R")


class _Local(threading.local):
    #: The threads that this one may use. They stay available while the user's function runs.
    workers = 1


_local = _Local()


class BlasLimit:
    """A context in which BLAS is held to one thread or, if not `held`, is let go again."""

    def __init__(self, held: bool) -> None:
        self._held = held

    def __enter__(self) -> None:
        self._was_held, self._workers = _blas.is_held(), _local.workers
        owed = _blas.set_held(self._held)
        if self._held:
            _local.workers = owed

    def __exit__(self, *details: object) -> None:
        _blas.set_held(self._was_held)
        _local.workers = self._workers


def let_go() -> None:
    """Leave all limits of this thread, whatever an interrupt has left of them."""
    _blas.set_held(False)
    _local.workers = 1


class _Helpers:
    """Threads that run jobs. Ctrl-C can leave a lock of `ThreadPoolExecutor` taken for ever."""

    def __init__(self) -> None:
        self._jobs: SimpleQueue[tuple[Callable[[], Any], SimpleQueue[Any]]] = SimpleQueue()
        self._count = 0

    def _serve(self) -> None:
        while True:
            job, answer = self._jobs.get()
            try:
                answer.put((job(), None))
            except BaseException as error:
                answer.put((None, error))
            del job, answer  # They refer to tall arrays.

    def start(self, jobs: Sequence[Callable[[], Any]]) -> list[SimpleQueue[Any]]:
        """For each job, where its result and its exception will arrive."""
        while self._count < len(jobs):
            threading.Thread(target=self._serve, name="portabug", daemon=True).start()
            self._count += 1
        answers: list[SimpleQueue[Any]] = [SimpleQueue() for _ in jobs]
        for pair in zip(jobs, answers, strict=True):
            self._jobs.put(pair)
        return answers


@cache
def _helpers(process: int) -> _Helpers:
    """One set for each process, because a forked child has none of its parent's threads."""
    return _Helpers()


def workers() -> int:
    """The threads that the present one may use, itself included."""
    return _local.workers


def spread(
    function: Callable[[Sequence[T]], R], items: Sequence[T], uses_blas: bool = True
) -> list[R]:
    """`function` on consecutive parts of `items`, one for each thread, at the same time."""
    count = min(_local.workers, len(items))
    if count <= 1 or (uses_blas and not _blas.is_single_threaded()):
        return [function(items)]
    first, *others = (
        items[i * len(items) // count : (i + 1) * len(items) // count] for i in range(count)
    )
    jobs = [partial(copy_context().run, function, share) for share in others]
    answers = _helpers(os.getpid()).start(jobs)
    before, _local.workers = _local.workers, 1  # The cores are taken; nested work stays here.
    try:
        results = [function(first)]
    finally:
        _local.workers = before
    for answer in answers:
        result, error = answer.get()
        if error is not None:
            raise error
        results.append(result)
    return results
