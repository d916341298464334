"""What `structure=` asks of a state, and how its eigenvalues are made to comply."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from portabug._foundations.errors import NonFiniteError, NotConverged
from portabug._foundations.types import Small
from portabug.backend import small
from portabug.backend.small import tail_norms


class Structure(NamedTuple):
    name: str = "hermitian"
    #: For "density", the trace to keep.
    trace: float | None = None
    #: The absolute and relative distance from it up to which a start is mended, and not refused.
    leeway: tuple[float, float] = 0.0, 0.0

    def excuses(self, distance: float, norm: float) -> bool:
        return distance <= self.leeway[0] + self.leeway[1] * norm

    @property
    def is_positive(self) -> bool:
        return self.name != "hermitian"


# A stage keeps its negative eigenvalues. They are of order h², so removing them would cost the
# method its order. Removing those of the result brings it closer to the solution.
HERMITIAN = Structure()


class Spectrum:
    """The eigenvalues of a small Hermitian matrix, the most important first."""

    def __init__(self, S: Small, structure: Structure) -> None:
        if not np.isfinite(S).all():
            raise NonFiniteError
        values, vectors = np.linalg.eigh(S / 2 + small.adjoint(S) / 2)
        allowed = np.maximum(values, 0) if structure.is_positive else values
        order = np.argsort(-np.abs(allowed), kind="stable")
        self._trace, self._allowed = structure.trace, allowed[order]
        self.values, self.vectors, self.sizes = (
            values[order],
            vectors[:, order],
            abs(allowed[order]),
        )
        if self._trace is not None and not self.sizes[0]:
            raise NotConverged("a step leaves no positive eigenvalue")

    def tails(self) -> Small:
        """What keeping 0, 1, …, all of the eigenvalues changes, beyond `removed`."""
        tails = tail_norms(self.sizes)
        if self._trace is not None:  # The others grow, to make up the trace.
            lost = np.cumsum(self.sizes[::-1])[-2::-1]
            growth = lost / np.cumsum(self.sizes)[:-1] * np.hypot.accumulate(self.sizes)[:-1]
            tails[1:-1] = np.minimum(np.hypot(tails[1:-1], growth), tails[0])
        return tails

    def kept(self, rank: int) -> Small:
        values: Small = self._allowed[:rank]
        return values if self._trace is None else values / values.sum() * self._trace

    def distance(self, rank: int) -> float:
        """From the matrix to what is kept of it."""
        change = small.norm(self.values[:rank] - self.kept(rank))
        return math.hypot(change, small.norm(self.values[rank:]))

    @property
    def removed(self) -> float:
        """What the structure changes at any rank."""
        return self.distance(len(self.values))
