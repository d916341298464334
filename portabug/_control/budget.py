"""How the tolerance of a whole run is shared among its steps.

Each step may make an error of some share of the tolerance. The share falls with k, the number of
steps before it, each counted by the part of its own allowance that it used. It falls as
(1 + k/45)^(−4/3), so all shares add up to 135 times the first, however long the run is. With the
first shares below, that is just under ten tolerances, and short runs stay far from it.

Time does not enter. So the start, the end, the outputs and the unit of time change nothing, and a
step that is short because it crosses a jump in f is allowed as much as any other.
"""

from __future__ import annotations

from typing import NamedTuple

FIRST_STEP_SHARE = 0.03
FIRST_TRUNCATION_SHARE = 0.04
START_SHARE = 0.07  # For truncating y0.


def _decline(steps: float) -> float:
    return float((1 + steps / 45) ** (-4 / 3))


class Budget(NamedTuple):
    """The allowances that time stepping and truncation have used, in steps."""

    stepping: float = 0.0
    truncation: float = 0.0
    #: Whether the run has warned that it cannot meet the tolerance. Each step may then use it all.
    is_waived: bool = False

    @property
    def step_share(self) -> float:
        """The share of the tolerance that the next step's estimated error may reach."""
        return 1.0 if self.is_waived else FIRST_STEP_SHARE * _decline(self.stepping)

    @property
    def truncation_share(self) -> float:
        """The share of the tolerance that the next step may truncate.

        It falls with `step_share`, because truncation far above that would show in the estimate.
        """
        steps = 0.0 if self.is_waived else max(self.truncation, self.stepping)
        return FIRST_TRUNCATION_SHARE * _decline(steps)

    def after(self, stepping: float = 0.0, truncation: float = 0.0) -> Budget:
        """The budget after a step that used these parts of its two allowances."""
        return Budget(self.stepping + stepping, self.truncation + truncation, self.is_waived)
