"""Counting the roundoff of the steps against the tolerance.

A step is never held to less than the roundoff of its state. But steps that are alike round alike,
so what they lose in that way adds up, as any other error does.
"""

from __future__ import annotations

from portabug._driver.demands import Demands
from portabug._driver.state import Ledger, State
from portabug._foundations.errors import warn
from portabug._foundations.types import epsilon, is_single
from portabug._stepping.frame import PROBE_FLOOR
from portabug._stepping.outcome import Outcome

_STORING = 0.5  # What storing a state may lose, in units of ε‖Y‖.
# The sum assumes the worst of every step, so a warning leaves a margin.
_MOST_TOLERANCES = 5.0


def charged(ledger: Ledger, demands: Demands, outcome: Outcome, share: float) -> Ledger:
    """Add what a step has lost beyond its shares, of which `share` is the one for truncation."""
    norm = outcome.y.norm()
    if not (tolerance := demands.tolerance(norm)):
        return ledger
    unit = epsilon(outcome.y.dtype) * norm
    lost = _STORING * unit + outcome.roundoff
    # A step may drop so much, and neglect so much more. At a limit, the rank answers for that.
    rule = demands.policy.whole
    floor = rule.roundoff * norm + PROBE_FLOOR * unit * (demands.rank_of(outcome.y) < rule.max_rank)
    dropped = min(outcome.truncation_error, floor) + min(outcome.left_out, PROBE_FLOOR * unit)
    lost += max(0.0, dropped + outcome.sampling - share * tolerance)
    return ledger._replace(roundoff=ledger.roundoff + lost / tolerance)


def warned(demands: tuple[Demands, ...], state: State) -> bool:
    """Warn if it is too much for some member."""
    for member, Y, ledger in zip(demands, state.y, state.ledgers, strict=True):
        if ledger.roundoff > _MOST_TOLERANCES:
            remedy = "use double precision, " * is_single(Y.dtype)
            warn(
                f"the roundoff of {state.steps} steps in {Y.dtype}, not the tolerance, may limit "
                f"the accuracy{member.suffix} from t = {state.t:g} on: {remedy}take fewer steps, "
                "or loosen the tolerance",
                RuntimeWarning,
            )
            return True
    return False
