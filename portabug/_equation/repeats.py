"""Noticing an f that gives something else when it is called again with the same arguments.

A method that calls f once in a step never depends on that: with fresh noise, Euler's method is
Euler–Maruyama. So it is a step's second call that is repeated, in ever fewer of the steps.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from portabug._control.settings import Settings
from portabug._driver.demands import Demands
from portabug._foundations.errors import warn
from portabug._foundations.types import Small
from portabug._kinds.matrix.probe import DIRECTIONS, Probe, samples_between
from portabug._kinds.matrix.structure import slack
from portabug._state.members import Members, Slopes
from portabug.backend import small

_SPACING = 4  # Steps whose number is a power of this are watched.
_PROMISE = 10  # Tolerances.


def _sampled(F: Any, probe: Probe | None) -> tuple[Small, float]:
    """Numbers that are linear in a slope and have about its norm, and the size of its terms."""
    if probe is None:
        return F.entries, F.norm()
    terms = samples_between(F, probe.left_directions, probe.right_directions) / DIRECTIONS
    return terms.sum(axis=0), float(np.linalg.norm(terms, axis=(1, 2)).sum())


class RepeatWatch:
    def __init__(self, settings: Settings, demands: tuple[Demands, ...]) -> None:
        self._settings, self._demands, self._has_warned = settings, demands, False
        #: Whether the noise is such that no step is short enough for the tolerance.
        self.is_hopeless = False
        # The calls of each function in the present step, if that is watched.
        self._calls: Counter[str] | None = None

    @contextmanager
    def watching(self, number: int) -> Iterator[None]:
        """The context of the step with this number, counted from 1."""
        is_due = number == _SPACING ** round(math.log(number, _SPACING))
        self._calls = Counter() if is_due else None
        try:
            yield
        finally:
            self._calls = None

    def follow(
        self, name: str, Y: Members, F: Slopes, again: Callable[[], Slopes], t: float
    ) -> None:
        """Take note of a call at Y that gave F."""
        if self._calls is None:
            return
        self._calls[name] += 1
        if self._calls[name] != 2:
            return
        duration = self._settings.duration
        duration = duration if math.isfinite(duration) else abs(t - self._settings.start)
        first = list(map(_sampled, F, (demands.probe for demands in self._demands)))
        for demands, X, (before, scale), slope in zip(
            self._demands, Y, first, again(), strict=True
        ):
            change = small.norm(_sampled(slope, demands.probe)[0] - before)
            tolerance = demands.tolerance_or_default(X.norm(), X.dtype)
            # Threads and iterative solvers may differ in the last digits.
            if change > slack(X.dtype) * scale and change * duration > tolerance:
                self.is_hopeless |= change * duration > _PROMISE * tolerance
                self._warn(name, demands, t)

    def _warn(self, name: str, demands: Demands, t: float) -> None:
        if not self._has_warned:
            self._has_warned = True
            warn(
                f"{name} returned something else when it was called again with the same t = {t:g} "
                f"and the same state{demands.suffix}, so the result is unreliable. It must depend "
                "on its arguments alone: draw any noise beforehand, and look it up by the time",
                RuntimeWarning,
            )
