"""The model of a run's error.

The error of a run is at most the sum of what its steps and their truncations have got wrong, less
what the flow has damped since. That sum is its *debt*, in units of the tolerance. A step may add a
share that falls to zero as the debt nears a limit, so the limit holds however long the run is.

Time enters only through damping. So the start, the end, the outputs and the unit of time change
nothing, and a step that is short because it crosses a jump in f is allowed as much as any other.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from portabug._control.tuning import TUNING


class Damping(NamedTuple):
    """What the flow was last seen to do to the error of a step."""

    #: The part that it may never forget, and the rate at which it forgets the rest.
    lasting: float = 1.0
    rate: float = 0.0
    #: The step after which that is measured again.
    due: int = 0


class Budget(NamedTuple):
    #: The debt, in a part that stays and one that is being damped.
    lasting: float = 0.0
    fading: float = 0.0
    damping: Damping = Damping()
    #: Whether the run has warned that it cannot meet the tolerance. Each step may then use it all.
    is_waived: bool = False

    @property
    def debt(self) -> float:
        return self.lasting + self.fading

    @property
    def _left(self) -> float:
        """The part of its first shares that a step gets. After k steps, it is about k^(−4/3)."""
        return 1.0 if self.is_waived else (1 - self.debt / TUNING.debt) ** 4

    @property
    def step_share(self) -> float:
        """The share of the tolerance that the next step's error may reach."""
        return 1.0 if self.is_waived else TUNING.step_share * self._left

    @property
    def truncation_share(self) -> float:
        return TUNING.truncation_share * self._left

    def needs_damping(self, step: int, is_felt: bool) -> bool:
        """Whether to measure it: while it is counted on, or if a large debt has a cost."""
        is_due = step >= (self.damping.due or TUNING.damping_interval)
        return is_due and (self.damping.rate > 0 or (is_felt and self._left < 1 / 2))

    def knowing(self, damping: Damping) -> Budget:
        """The first measurement also holds for the errors before it, up to half of the limit."""
        earlier = 0.0 if self.damping.due else min(self.lasting, TUNING.debt / 2)
        return self._replace(lasting=self.lasting - earlier, damping=damping).plus(earlier)

    def after(self, h: float) -> Budget:
        """When so much time has passed."""
        return self._replace(fading=self.fading * math.exp(-self.damping.rate * h))

    def plus(self, error: float) -> Budget:
        if self.is_waived:
            return self
        lasting = self.damping.lasting * error
        return self._replace(lasting=self.lasting + lasting, fading=self.fading + error - lasting)
