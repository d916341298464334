"""The model of a run's error.

The error of a run is at most the sum of the errors of its steps, less what the flow has damped
since. That sum is its *debt*, in units of the tolerance. A step may add a share that falls to zero
as the debt nears a limit, so the limit holds however long the run is. Time stepping and truncation
each have a debt, and their limits add up to less than the ten tolerances that are promised.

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


def _left(debt: float, limit: float) -> float:
    """The part of its first share that a step gets. After k steps, it is about k^(−4/3)."""
    return (1 - debt / limit) ** 4


class Budget(NamedTuple):
    #: The debt of time stepping, in a part that stays and one that is being damped.
    lasting: float = 0.0
    fading: float = 0.0
    truncation: float = 0.0
    damping: Damping = Damping()
    #: Whether the run has warned that it cannot meet the tolerance. Each step may then use it all.
    is_waived: bool = False

    @property
    def _left_for_steps(self) -> float:
        return _left(self.lasting + self.fading, TUNING.step_debt)

    @property
    def step_share(self) -> float:
        """The share of the tolerance that the next step's error may reach."""
        return 1.0 if self.is_waived else TUNING.step_share * self._left_for_steps

    @property
    def truncation_share(self) -> float:
        """That for its truncation. It falls with `step_share`, or it would show in the estimate."""
        left = min(_left(self.truncation, TUNING.truncation_debt), self._left_for_steps)
        return TUNING.truncation_share * (1.0 if self.is_waived else left)

    def needs_damping(self, step: int) -> bool:
        """Whether to measure it. That costs calls, which only a debt that shortens steps repays."""
        return step >= self.damping.due and self.step_share < TUNING.step_share / 2

    def after_step(self, used: float, h: float) -> Budget:
        """After a step of length h, whose error was this part of its share."""
        error, (lasting, rate, _) = 0.0 if self.is_waived else used * self.step_share, self.damping
        return self._replace(
            lasting=self.lasting + lasting * error,
            fading=self.fading * math.exp(-rate * h) + (1 - lasting) * error,
        )

    def after_truncation(self, loss: float) -> Budget:
        return self._replace(truncation=self.truncation + (0.0 if self.is_waived else loss))
