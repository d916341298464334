"""Holding OpenBLAS to one thread during a step, in a way that nobody else can notice.

The count of threads belongs to the process. So the runs of all threads share the hold, and the last
one out lifts it. Any other BLAS, and an OpenBLAS that runs on OpenMP, is left alone.
"""

import itertools
import os
import threading
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import threadpoolctl

_lock = threading.RLock()
# The threads that are in a step, and the count that each held library is owed, by its file.
_holders: set[int] = set()
_owed: dict[str, int] = {}


class _Library(NamedTuple):
    path: str
    get: Callable[[], int]
    set: Callable[[int], None]


def _functions(controller: Any) -> _Library | None:
    # threadpoolctl's own setter would reserve the library for this thread, or ignore the call.
    if controller.internal_api == "openblas" and controller.threading_layer != "openmp":
        for prefix, suffix in itertools.product(["", "scipy_"], ["", "64_", "_64"]):
            names = [f"{prefix}openblas_{verb}_num_threads{suffix}" for verb in ("get", "set")]
            if all(hasattr(controller.dynlib, name) for name in names):
                return _Library(
                    controller.filepath, *(getattr(controller.dynlib, n) for n in names)
                )
    return None


@cache
def _controllers() -> list[Any]:
    return list(threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers)


@cache
def _libraries() -> list[_Library]:
    """All BLAS libraries, or none if one of them cannot be held."""
    found = [library for library in map(_functions, _controllers()) if library]
    return found if len(found) == len(_controllers()) else []


@cache
def _hide_from_threadpoolctl() -> None:
    """Let threadpoolctl read and set the count that is owed, and not the one of the hold.

    A `threadpool_limits` in another thread would otherwise take our 1 for the original, and put it
    back after we have gone. Outside a hold, both methods do what they did.
    """
    kind = threadpoolctl.OpenBLASController
    get, set_ = kind.get_num_threads, kind.set_num_threads

    def get_num_threads(self: Any) -> Any:
        with _lock:
            return _owed.get(self.filepath) or get(self)

    def set_num_threads(self: Any, num_threads: int) -> Any:
        with _lock:
            _give_back()
            try:
                return set_(self, num_threads)
            finally:
                _settle()

    kind.get_num_threads, kind.set_num_threads = get_num_threads, set_num_threads


def _give_back() -> None:
    for library in _libraries() if _owed else ():
        if library.path in _owed:
            if library.get() == 1:  # Any other count was set by someone else since.
                library.set(_owed[library.path])
            del _owed[library.path]


def _settle() -> None:
    """Make the counts fit the holders. This also completes a call that Ctrl-C has cut short."""
    if not _holders:
        _give_back()
        return
    for library in _libraries():
        if (count := library.get()) > 1:
            _hide_from_threadpoolctl()
            _owed[library.path] = count
            library.set(1)


@cache
def _threads_without_blas() -> int:
    """The count where threadpoolctl sees no BLAS, as with Apple's Accelerate."""
    names = "VECLIB_MAXIMUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"
    asked = [os.environ.get(name, "").partition(",")[0].strip() for name in names]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min((int(n) for n in asked if n.isdecimal() and int(n)), default=cores or 1)


def is_held() -> bool:
    """Whether this thread is among the holders."""
    return threading.get_ident() in _holders


def is_single_threaded() -> bool:
    """Whether a hold of this thread is in effect."""
    return is_held() and bool(_libraries())


def set_held(held: bool) -> int:
    """Join or leave the holders. The result is the count of BLAS threads without a hold."""
    with _lock:
        (_holders.add if held else _holders.discard)(threading.get_ident())
        _settle()
        if not _libraries():
            counts = [controller.num_threads for controller in _controllers()]
            return max(counts) if counts else _threads_without_blas()
        return max(_owed.values(), default=1)


def _after_fork() -> None:
    """The child has only the thread that forked, so no other will ever let go."""
    _holders.intersection_update([threading.get_ident()])
    _settle()
    _lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_after_fork
    )
