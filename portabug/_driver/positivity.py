"""Telling an f that leaves the positive matrices, or changes the trace, from errors of the steps.

Both make a structure remove something. So f is examined whenever the total removed has doubled.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from portabug._algebra.lazy_sum import LazySum
from portabug._driver.demands import Demands
from portabug._driver.function import RightHandSide
from portabug._driver.settings import Settings
from portabug._driver.state import Ledger, State
from portabug._foundations.types import Tall, epsilon
from portabug._stepping.hermitian_states import trace_of
from portabug._stepping.outcome import Outcome, Removal
from portabug._stepping.structure import slack

_ROUNDOFF = 100  # In units of the machine epsilon.
# A trace up to this many times the roundoff of f is that roundoff, which is sampled so often.
_MARGIN, _SAMPLES = 30, 3
# f is to blame for a negative eigenvalue if it accounts for this share of it.
_EXPLAINED = 0.25


def _along(F: LazySum, z: Tall) -> float:
    """zᴴ F z."""
    (value,), _ = F.backend.evaluate([F.backend.gram([z], [F.times(z)])])
    return float(value[0, 0].real)


class PositivityWatch(NamedTuple):
    f: RightHandSide
    settings: Settings
    demands: Demands
    member: int

    def followed(
        self, ledger: Ledger, state: State, outcome: Outcome, h: float, is_urgent: bool
    ) -> Ledger:
        """Take note of the step that has led to `state`, and raise if f lacks the structure."""
        removal, norm = outcome.removal, outcome.y.norm()
        if not state.steps:  # A method may not have evaluated f at any state but zero.
            self.f.stay(state.time, state.y)
            self.f.whole(0.0, state.y)
        if removal is None:
            return ledger
        # An f that is positive only along its solution, as a manufactured one is, may take from
        # the state as much as the run has got wrong.
        error = state.budget.step_share * self.demands.tolerance(norm)
        if self.settings.dt is not None:
            pace = removal.change / max(norm, removal.change, 5e-324)
            error = removal.change * pace**self.settings.method.order
        error += max(0.0, outcome.truncation_error - removal.size) + outcome.missed
        before, removed = ledger.removed, ledger.removed + removal.size
        ledger = ledger._replace(removed=removed, excused=ledger.excused + 2 * error)
        is_due = is_urgent or not before or math.frexp(removed)[1] > math.frexp(before)[1]
        if is_due and removal.size > _ROUNDOFF * epsilon(outcome.y.dtype) * norm:
            self.f.stay(state.time, state.y)
            self._check_trace(state, h)
            if (
                removed
                > ledger.excused + self.demands.tolerance(norm) + slack(outcome.y.dtype) * norm
            ):
                self._check_sign(state, removal, h)
        return ledger

    def _check_trace(self, state: State, h: float) -> None:
        assert self.demands.structure is not None
        if (trace := self.demands.structure.trace) is None:
            return
        F = self.f.whole(0.0, state.y)[self.member]
        rate, dtype = trace_of(F), state.y[self.member].dtype
        if (
            not abs(rate) * h > _ROUNDOFF * epsilon(dtype) * trace
            or abs(rate) <= slack(dtype) * F.norm()
        ):
            return
        for seed in range(_SAMPLES):
            other = trace_of(self.f.whole(0.0, self.f.jittered(state.y, seed))[self.member])
            if abs(rate) <= _MARGIN * abs(rate - other):
                return
        raise ValueError(
            f"structure='density'{self.demands.suffix} needs an f that keeps the trace, but at "
            f"t = {state.t:g} its result has the trace {rate:.1e}. Check that each loss has its "
            "gain, or use structure='positive'"
        )

    def _check_sign(self, state: State, removal: Removal, h: float) -> None:
        assert self.demands.structure is not None
        if not removal.negative:
            return
        rate = _along(self.f.whole(0.0, state.y)[self.member], removal.direction())
        if -self.settings.direction * h * rate >= _EXPLAINED * removal.negative:
            raise ValueError(
                f"structure={self.demands.structure.name!r}{self.demands.suffix} needs an f that "
                f"keeps the state positive semidefinite, but at t = {state.t:g} it drives an "
                f"eigenvalue below zero, at the rate {abs(rate):.1e}. Check the signs in f, or use "
                "structure='hermitian'"
            )
