"""From the `rank` argument and the tolerances to the truncation rule of each step."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, replace

from portabug._foundations import checks
from portabug._stepping.truncation import Truncation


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
    #: For the paper's rule, which ignores shares: α, the order, and the fixed step if there is one.
    paper: tuple[float, int, float | None] | None = None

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
