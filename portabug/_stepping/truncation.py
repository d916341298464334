"""How one step chooses its rank."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from portabug._algebra.compress import rank_for
from portabug._foundations.types import Small
from portabug._stepping.probe import Probe
from portabug._stepping.structure import Structure

# Below this share of what a step may truncate, a direction is not followed at all.
NEGLIGIBLE = 0.01
_ABOVE_ROUNDOFF, _FELT = 16, 1e5


@dataclass(frozen=True)
class Truncation:
    """Keep the lowest rank within the limits whose error is at most max(absolute, relative·‖Y‖)."""

    min_rank: int
    max_rank: int
    absolute: float = 0.0
    relative: float = 0.0
    #: Up to this many directions below the tolerance are kept while they outlast the others.
    spare: int = 0
    #: This many directions below the tolerance are kept in any case, unless they are roundoff.
    reserve: int = 0
    #: A share of the norm that is always dropped, because it is roundoff.
    roundoff: float = 0.0
    #: The number of leading columns of V that span the conserved moments.
    conserved: int = 0
    #: If given, the bases are enlarged until they hold each F to within the tolerance.
    probe: Probe | None = None
    structure: Structure | None = None

    @property
    def is_fixed(self) -> bool:
        return self.min_rank == self.max_rank

    def scaled(self, share: float) -> Truncation:
        """The same rule with a share of the tolerance."""
        if not (self.absolute or self.relative):
            return self
        return replace(self, absolute=share * self.absolute, relative=share * self.relative)

    def tolerance(self, norm: float, share: float = 1.0) -> float:
        return max(share * self.absolute, share * self.relative * norm, self.roundoff * norm)

    def feels_roundoff(self, norm: float) -> bool:
        """Whether the roundoff of many steps could add up to the tolerance."""
        return self.probe is not None and self.tolerance(norm) < _FELT * self.roundoff * norm

    def spare_rank(self, rank: int, sigma: Small, norm: float) -> int:
        """The highest rank that spare directions may bring `rank` to."""
        if not self.spare:
            return rank
        felt = np.count_nonzero(sigma > self.tolerance(norm, NEGLIGIBLE))
        return max(rank, min(rank + self.spare, self.max_rank, int(felt)))

    def rank(self, tails: Small, tolerance: float) -> int:
        wanted = 0 if self.is_fixed else rank_for(tails, tolerance)
        if self.reserve:
            significant = rank_for(tails, _ABOVE_ROUNDOFF * self.roundoff * tails[0])
            wanted = max(wanted, min(wanted + self.reserve, significant))
        return min(max(wanted, self.min_rank), self.max_rank, len(tails) - 1)


# One for each member. An array ignores its own.
Rules: TypeAlias = tuple[Truncation, ...]
