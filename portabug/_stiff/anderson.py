"""Anderson's acceleration, for an iteration whose derivative has missed a few directions."""

from __future__ import annotations

from collections import deque
from functools import reduce
from typing import Any

import numpy as np

from portabug._kinds.array import Vector
from portabug._kinds.matrix.hermitian_sums import hermitian_part
from portabug._state.kind import AnyKind, Members
from portabug._state.truncation import Rules

_DEPTH = 6
_RESOLUTION = 1e-10


class Anderson:
    def __init__(self, kinds: tuple[AnyKind, ...], rules: Rules) -> None:
        self._kinds, self._rules = kinds, rules
        self._history: deque[tuple[Members, list[Any]]] = deque(maxlen=_DEPTH)

    def record(self, Z: Members, image: Members) -> None:
        pairs = zip(self._kinds, Z, image, strict=True)
        changes = [kind.sketch(kind.change(X, kind.as_slope(W))).ravel() for kind, X, W in pairs]
        self._history.append((image, changes))

    def mixed(self, units: list[float]) -> Members:
        """The mean of the images whose changes cancel best, with each member in its unit."""
        images, changes = zip(*self._history, strict=True)
        rows = [np.concatenate(list(map(np.divide, each, units))) for each in changes]
        E = np.array([np.concatenate([row.real, row.imag]) for row in rows]).T
        differences = E[:, -1:] - E[:, :-1]
        sizes = np.linalg.norm(differences, axis=0) + 1e-300
        others = np.linalg.lstsq(differences / sizes, E[:, -1], rcond=_RESOLUTION)[0] / sizes
        weights, members = [*others.tolist(), 1 - float(others.sum())], []
        for i, (kind, rule) in enumerate(zip(self._kinds, self._rules, strict=True)):
            parts = (kind.as_slope(Z[i]).scaled(w) for Z, w in zip(images, weights, strict=True))
            X = reduce(lambda a, b: a.plus(b), parts)
            members.append(
                X
                if isinstance(X, Vector)
                else kind.start(hermitian_part(X) if kind.guard else X, rule).y
            )
        return tuple(members)
