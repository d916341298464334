"""Whether a vector holds inf or NaN, which a run on a device asks only once in a step."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from contextvars import ContextVar
from typing import TypeVar

import numpy as np

from portabug._algebra.rows import is_finite
from portabug._foundations.types import Array
from portabug.backend import Backend

T = TypeVar("T")


class FiniteVectors:
    """Takes vectors on a device for finite, if those of the work before were, and checks later.

    Asking at once would make the host wait for the device at each `Y * vector`.
    """

    def __init__(self, were_finite: bool) -> None:
        self._presumes, self.were_finite = False, were_finite
        self._sums: dict[Backend, list[Array]] = defaultdict(list)

    def seems_finite(self, backend: Backend, vector: Array) -> bool:
        if self._presumes:
            self._sums[backend].append(backend.xp.sum(vector))
            return True
        self.were_finite &= (answer := is_finite(backend, vector))
        return answer

    def _during(self, work: Callable[[], T], presumes: bool) -> T:
        self._presumes, self.were_finite = presumes, True
        self._sums.clear()
        token = _CURRENT.set(self)
        try:
            return work()
        finally:
            _CURRENT.reset(token)

    def _was_right(self) -> bool:
        fetched = (backend.evaluate(sums)[0] for backend, sums in self._sums.items())
        return all(np.isfinite(sums).all() for sums in fetched)

    def checked(self, work: Callable[[], T], undo: Callable[[], None]) -> T:
        """`work()`. If it has presumed wrongly, it is undone and done again."""
        if self.were_finite:
            try:
                result = self._during(work, presumes=True)
            except Exception:
                if self._was_right():
                    raise
            else:
                if self._was_right():
                    return result
            undo()
        return self._during(work, presumes=False)


_CURRENT: ContextVar[FiniteVectors | None] = ContextVar("finite vectors", default=None)


def seems_finite(backend: Backend, vector: Array) -> bool:
    # A lazy vector would have to be kept, or computed a second time.
    if backend.is_host or backend.lazy or (vectors := _CURRENT.get()) is None:
        return is_finite(backend, vector)
    return vectors.seems_finite(backend, vector)
