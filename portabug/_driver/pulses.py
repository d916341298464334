"""A step that passes outputs, and misses no pulse that steps to each of them would have met."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from portabug._control.state import State
from portabug._driver.passage import Passage
from portabug._driver.stepper import Stepper, Taken
from portabug._equation.arguments import may_use_time
from portabug._equation.equation import UsersFunction
from portabug._foundations.account import note
from portabug._foundations.exposure import Exposure
from portabug._foundations.types import Small

_PATIENCE = 24  # After a step that no polynomial follows, so many end on outputs.


class PulseWatch:
    def __init__(self, stepper: Stepper, f: UsersFunction) -> None:
        self._stepper = stepper
        self._always_looks = may_use_time(f) or not all(kind.has_rank for kind in stepper.kinds)

    def taken(self, stop: float, outputs_before: Callable[[State], Small]) -> Taken:
        """Toward `stop`, or else to the last output up to which all is clear, or to the first."""
        stepper, exposure = self._stepper, Exposure(self._always_looks)
        taken = exposure.during(partial(stepper.taken, stepper.state, stop, with_course=True))
        if not len(passed := outputs_before(taken.state)):
            return taken
        if exposure.ranges and not exposure.is_found:
            try:
                taken = exposure.during(partial(stepper.called_at_ends, taken))
            except Exception:  # If the run goes on from there, a step reports it.
                exposure.is_found = True
        if not exposure.is_found:
            return taken
        before, clear = taken.origin, 0.0  # It has learnt how long a step may be.
        taken = Passage(stepper, taken).in_one_piece()
        if taken.piece is None:  # The state may be the trigger, so the looks must follow it.
            before = before._replace(landing=before.steps + _PATIENCE)
        else:
            taken, clear = stepper.clear_at(taken, passed)
        if clear == abs(before.time.until(taken.state.time)):
            return taken
        note("rejections", "pulse")
        safe = [t for t in passed[1:] if abs(before.time.since(t)) <= clear]
        spent, stop = taken.state, float(safe[-1] if safe else passed[0])
        before = before._replace(nfev=spent.nfev, rejected=spent.rejected + 1, warned=spent.warned)
        return stepper.taken(before, stop, with_course=True)
