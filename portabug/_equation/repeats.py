"""Noticing an f that gives something else when it is called again with the same arguments.

A method that calls f once in a step never depends on that: with fresh noise, Euler's method is
Euler–Maruyama. So it is a step's second call that is repeated, in ever fewer of the steps.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable

from portabug._foundations.errors import warn
from portabug._foundations.types import slack
from portabug._state.kind import AnyKind, Members, Slopes
from portabug._state.time import Span
from portabug._state.truncation import PROMISE
from portabug.backend import small

_SPACING = 4  # Steps whose number is a power of this are watched.


class RepeatWatch:
    """For the step with a certain number, counted from 1."""

    def __init__(self, kinds: tuple[AnyKind, ...], span: Span, step: int, has_warned: bool) -> None:
        self._kinds, self._span, self._has_warned = kinds, span, has_warned
        #: Whether the noise is such that no step is short enough for the tolerance.
        self.is_hopeless = False
        is_due = step == _SPACING ** round(math.log(step, _SPACING))
        self._calls = Counter[str]() if is_due else None

    def close(self) -> bool:
        """Stop watching, and tell whether the run has warned."""
        self._calls = None
        return self._has_warned

    def is_due(self, name: str) -> bool:
        """Count a call of this function, and tell whether it is to be repeated."""
        if self._calls is None:
            return False
        self._calls[name] += 1
        return self._calls[name] == 2

    def compare(
        self, name: str, Y: Members, F: Slopes, again: Callable[[], Slopes], t: float
    ) -> None:
        duration = self._span.duration
        duration = duration if math.isfinite(duration) else abs(t - self._span.start)
        first = [kind.sketch(G, by_terms=True) for kind, G in zip(self._kinds, F, strict=True)]
        for kind, X, terms, G in zip(self._kinds, Y, first, again(), strict=True):
            change = small.norm(kind.sketch(G, by_terms=True).sum(axis=0) - terms.sum(axis=0))
            tolerance = kind.tolerance_or_default(X.norm(), X.dtype)
            # Threads and iterative solvers may differ in the last digits.
            is_real = change > slack(X.dtype) * sum(map(small.norm, terms))
            if is_real and change * duration > tolerance:
                self.is_hopeless |= change * duration > PROMISE * tolerance
                self._warn(name, kind, t)

    def _warn(self, name: str, kind: AnyKind, t: float) -> None:
        if not self._has_warned:
            self._has_warned = True
            warn(
                f"{name} returned something else when it was called again with the same t = {t:g} "
                f"and the same state{kind.suffix}, so the result is unreliable. It must depend "
                "on its arguments alone: draw any noise beforehand, and look it up by the time",
                RuntimeWarning,
            )
