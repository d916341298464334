"""Adding up what each matrix loses, and warning if the tolerance has not decided that."""

from __future__ import annotations

import math

from portabug._driver.demands import Demands
from portabug._driver.settings import Settings
from portabug._driver.state import Ledger
from portabug._foundations.errors import RankWarning, warn
from portabug._stepping.outcome import Outcome

# Losses are added up as if none decayed, so a warning leaves a margin.
_FORCED_TOLERANCES = 2.0
# In a run without a tolerance, this share of the norm stands for one, for what a structure removes.
_TOLERANCE_IF_NONE = 0.05


class Losses:
    """Of one member."""

    def __init__(self, demands: Demands, settings: Settings) -> None:
        self._demands, self._settings, self._warned = demands, settings, False
        #: Whether the member has a tolerance or a structure, without which no loss is too large.
        self.are_judged = bool(demands.rtol or demands.policy.paper or demands.structure)

    def allowed(self, ledger: Ledger, norm: float, h: float, share: float) -> float:
        """What a step may truncate."""
        return self._demands.policy.tolerance(h, share * ledger.strictness, norm)

    def added(self, ledger: Ledger, outcome: Outcome, t: float, h: float, share: float) -> Ledger:
        """Add what the rank limit and the structure have forced out of a step that ends at t."""
        demands, settings, norm = self._demands, self._settings, outcome.y.norm()
        policy, lost, removed = demands.policy, outcome.missed, 0.0
        allowed = self.allowed(ledger, norm, h, share)
        if outcome.removal is not None and outcome.removal.size > allowed:
            removed = outcome.removal.size
        if (
            demands.rank_of(outcome.y) == policy.whole.max_rank
            and outcome.truncation_error > allowed
        ):
            lost += max(0.0, outcome.truncation_error - removed)
        duration = settings.duration or 1.0
        if math.isinf(duration):
            duration = max(abs(t - settings.start), 1e3 * h)
        by_rank = policy.fraction(lost, norm, h, duration) / ledger.strictness
        by_structure = policy.fraction(removed, norm, h, duration)
        if removed and norm and not by_structure:
            by_structure = removed / (_TOLERANCE_IF_NONE * norm)
        return ledger._replace(
            forced=ledger.forced + by_rank + by_structure,
            by_structure=ledger.by_structure + by_structure,
        )

    def warn_if_due(self, ledger: Ledger, t: float) -> None:
        if self.is_due(ledger):
            self._warned = True
            warn(self._message(ledger, t), RankWarning)

    def is_due(self, ledger: Ledger) -> bool:
        return ledger.forced > _FORCED_TOLERANCES and not self._warned

    def _message(self, ledger: Ledger, t: float) -> str:
        demands = self._demands
        name = "rank" if isinstance(demands.rank, int) else "max_rank"
        if demands.structure is not None and ledger.by_structure >= ledger.forced / 2:
            remedy = "tighten the tolerance" if self._settings.dt is None else "lower dt"
            return (
                f"structure={demands.structure.name!r}{demands.suffix} has removed so much that it "
                f"limits the accuracy from t = {t:g} on: {remedy}, or raise a limit on the rank"
            )
        whose = " of the other members" if ledger.strictness < 1 else ""
        return (
            f"{name}={demands.policy.whole.max_rank}{demands.suffix}, not the tolerance, limits "
            f"the accuracy{whose} from t = {t:g} on: raise {name}, or loosen the tolerance"
        )
