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


class PulseWatch:
    def __init__(self, stepper: Stepper, f: UsersFunction) -> None:
        self._stepper, self._uses_time = stepper, may_use_time(f)
        self._has_arrays = not all(kind.has_rank for kind in stepper.kinds)

    def taken(self, stop: float, outputs_before: Callable[[State], Small]) -> Taken:
        """Toward `stop`, or else to the last output up to which all is clear, or to the first."""
        stepper, exposure = self._stepper, Exposure()
        taken = exposure.during(partial(stepper.taken, stepper.state, stop, with_course=True))
        is_exposed, passed = exposure.is_found or self._has_arrays, outputs_before(taken.state)
        if not (len(passed) and (is_exposed or self._uses_time)):
            return taken
        before, clear = taken.origin, 0.0  # It has learnt how long a step may be.
        if is_exposed:  # The state may be the trigger, so the looks must follow it.
            taken = Passage(stepper, taken).in_one_piece()
        if taken.piece is not None or not is_exposed:
            taken, clear = stepper.clear_at(taken, passed)
        if clear == abs(before.time.until(taken.state.time)):
            return taken
        note("rejections", "pulse")
        safe = [t for t in passed[1:] if abs(before.time.since(t)) <= clear]
        spent, stop = taken.state, float(safe[-1] if safe else passed[0])
        before = before._replace(nfev=spent.nfev, rejected=spent.rejected + 1, warned=spent.warned)
        return stepper.taken(before, stop, with_course=True)
