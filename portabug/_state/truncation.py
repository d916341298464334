"""How a rank is chosen: the rule of one step, and that of a whole run."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from portabug._foundations import checks
from portabug._foundations.types import Small
from portabug.backend.small import rank_for

# A run's error stays within so many tolerances.
PROMISE = 10
# Below this share of what a step may truncate, a direction is not followed at all.
NEGLIGIBLE = 0.01
# A step never has to hold h·F more closely than so many ε of its size.
PROBE_FLOOR = 256
_FAR = 0.1  # A step moves the state far if it does so by this part of its norm.
_MARGIN = 1e-9  # It puts a tolerance on one side of a tail, whatever the rounding.
_ABOVE_ROUNDOFF, _FELT, _SPARE_DIRECTIONS = 16, 1e5, 2


class Leeway(NamedTuple):
    """When a step may lose several times the tolerance of its rule."""

    #: If it moves the state far, since such steps are few.
    far: float
    #: If the rank would else be above the promised one.
    crowded: float
    #: The rule's tolerance, over that of the run.
    share: float

    def for_motion(self, motion: float, tails: Small, rank: int) -> float:
        """`tails` are in units of the rule's tolerance, and the step began with this `rank`.

        That rank is not lowered, since a weak direction may grow, or outlast all others.
        """
        weakest = tails[min(rank, len(tails) - 1) - 1] * (1 - _MARGIN)
        return max(1.0, min(weakest, 1 + (self.far - 1) * min(1.0, motion / _FAR)))

    def for_rank(self, tails: Small) -> float:
        needed = rank_for(tails, 1 / self.share / PROMISE)
        highest = int(1.5 * needed) + 3 - _SPARE_DIRECTIONS
        return max(1.0, min(self.crowded, tails[min(highest, len(tails) - 1)] * (1 + _MARGIN)))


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
    #: Whether a frame is enlarged until it holds each F to within the tolerance.
    is_probing: bool = False
    leeway: Leeway | None = None
    #: Whether a solve will damp the slopes, so that h·F says nothing of the state's size.
    is_damped: bool = False

    @property
    def is_fixed(self) -> bool:
        return self.min_rank == self.max_rank

    def scaled(self, share: float) -> Self:
        """The same rule with a share of the tolerance."""
        if not (self.absolute or self.relative):
            return self
        return replace(self, absolute=share * self.absolute, relative=share * self.relative)

    def for_a_part(self, share: float) -> Self:
        """The rule for a part of a step that is extrapolated."""
        return self.scaled(share)

    def tolerance(self, norm: float, share: float = 1.0) -> float:
        return max(share * self.absolute, share * self.relative * norm, self.roundoff * norm)

    def feels_roundoff(self, norm: float) -> bool:
        """Whether the roundoff of many steps could add up to the tolerance."""
        return self.is_probing and self.tolerance(norm) < _FELT * self.roundoff * norm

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


@dataclass(frozen=True)
class AdaptiveRank:
    """A rank that follows the solution, between two limits.

    A low rank can be blind to a source in new directions. The paper's remedy is a generous
    `min_rank`. Unless both `alpha` and `min_rank` are given, `f` is probed for such directions.

    Parameters
    ----------
    alpha : float, optional
        It selects the paper's rule: a method of order p drops at most max(`alpha`·hᵖ⁺¹,
        `beta`·‖Y‖) at each stage. Without it, `rtol` and `atol` decide.
    beta : float, default 1e-14
    min_rank, max_rank : int, optional

    Examples
    --------
    >>> rule = pb.AdaptiveRank(min_rank=3)
    >>> pb.solve(lambda t, Y: -Y, (0, 1), np.ones((9, 9)), rank=rule).final.rank
    3
    """

    alpha: float | None = None
    beta: float = 1e-14
    _: KW_ONLY
    min_rank: int | None = None
    max_rank: int | None = None

    def __post_init__(self) -> None:
        optional = {
            "alpha": checks.non_negative,
            "min_rank": checks.integer,
            "max_rank": checks.integer,
        }
        for name, check in optional.items():
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check(name, getattr(self, name)))
        object.__setattr__(self, "beta", checks.non_negative("beta", self.beta))
        if self.min_rank and self.max_rank and self.min_rank > self.max_rank:
            raise ValueError(f"min_rank={self.min_rank} is above max_rank={self.max_rank}")


@dataclass(frozen=True)
class RankPolicy:
    """`whole` is the rule for the tolerance of the whole run, of which each step gets a share."""

    whole: Truncation
    #: The argument `rank`, completed.
    asked: int | AdaptiveRank | None = None
    #: For the paper's rule, which ignores shares: α, the order, and the fixed step if there is one.
    paper: tuple[float, int, float | None] | None = None

    @staticmethod
    def of(rank: int | AdaptiveRank, rule: Truncation, order: int, dt: float | None) -> RankPolicy:
        """`rule` has the run's tolerances, and the highest rank that there is room for."""
        low, high = (rank, rank) if isinstance(rank, int) else (rank.min_rank, rank.max_rank)
        rule = replace(rule, min_rank=low or 1, max_rank=min(high or rule.max_rank, rule.max_rank))
        if isinstance(rank, AdaptiveRank) and rank.alpha is not None:
            roundoff = max(rank.beta, rule.roundoff / 2)
            rule = replace(rule, absolute=0.0, relative=0.0, roundoff=roundoff, is_probing=not low)
            return RankPolicy(rule, rank, (rank.alpha, order, dt))
        spare = 0 if rule.is_fixed else _SPARE_DIRECTIONS
        is_probing = bool(rule.relative or rule.absolute)
        return RankPolicy(replace(rule, spare=spare, is_probing=is_probing), rank)

    def rule(self, h: float, share: float) -> Truncation:
        """The rule for a step of length h."""
        if self.paper is not None:
            return replace(self.whole, absolute=self._rate(h) * h)
        return self.whole.scaled(share)

    def tolerance(self, h: float, share: float, norm: float) -> float:
        """What that rule lets a matrix of this norm lose."""
        if self.paper is not None:
            return self.rule(h, share).tolerance(norm)
        return self.whole.tolerance(norm, share)

    def _rate(self, h: float) -> float:
        assert self.paper is not None
        alpha, order, dt = self.paper
        # A step cut short to reach an output time need not be more accurate than the others.
        return alpha * (dt or h) ** order

    def fraction(self, lost: float, norm: float, h: float, duration: float) -> float:
        """A loss in units of the whole run's tolerance, or 0 if the run has none."""
        if self.paper is not None:
            # The paper's rule bounds the loss itself, which is half of a tolerance.
            tolerance = 2 * max(self._rate(h), self.whole.roundoff * norm / h) * duration
        elif self.whole.absolute or self.whole.relative:
            tolerance = self.whole.tolerance(norm)
        else:
            return 0.0
        return lost / tolerance if tolerance else math.inf if lost else 0.0
