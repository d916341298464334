"""Recognising the arrays that a right-hand side uses again and again."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from typing import Any

import numpy as np

from portabug.backend import Array, Small, host
from portabug_dask._kept import copied, defer
from portabug_dask._scheduler import place

_running: ContextVar[Stepping | None] = ContextVar("portabug_stepping", default=None)


class Stepping:
    """The context of a run's steps. It holds the constants that this step or the last has used."""

    def __init__(self) -> None:
        self._blas = host().stepping()  # Dask's threads and a threaded BLAS would fight for cores.
        self._now: dict[Hashable, Array] = {}
        self._before: dict[Hashable, Array] = {}
        self._outer: Stepping | None = None

    def __enter__(self) -> None:
        self._before, self._now, self._outer = self._now, {}, _running.get()
        _running.set(self)
        self._blas.__enter__()

    def __exit__(self, *details: Any) -> None:
        _running.set(self._outer)
        self._blas.__exit__(*details)

    def constant(self, key: Hashable, make: Callable[[], Array]) -> Array:
        if key not in self._now:
            self._now[key] = self._before[key] if key in self._before else defer(make())
        return copied(self._now[key])


def leave_steps() -> None:
    _running.set(None)


def constant(identify: Callable[[], Hashable], make: Callable[[], Array]) -> Array:
    """A deferred `make()`. Within a run, equal identities share one."""
    if (run := _running.get()) is None:
        return copied(defer(make()))
    return run.constant((place(), identify()), make)


def content(array: Small) -> Hashable:
    digest = hashlib.sha256(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data).digest()
    return array.shape, array.dtype, digest
