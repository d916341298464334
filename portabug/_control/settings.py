"""The arguments of a run that all members share."""

import math
from dataclasses import dataclass

from portabug._control.budget import Budget
from portabug._foundations.types import Small
from portabug._methods.scheme import Scheme
from portabug._state.time import Span

SHORTEST_STEP = 1e-300
# To interpolate in a step whose stages give no polynomial takes up to so many more steps. A
# step that has ended on an output must be able to grow past so many.
FEW_OUTPUTS = 4


@dataclass(frozen=True, eq=False)
class Settings(Span):
    #: The method, or those between which step control may choose.
    methods: tuple[Scheme, ...]
    t_eval: Small
    seed: int
    sample: bool
    first_step: float | None = None
    max_step: float | None = None
    #: False where the caller takes the steps one by one, and may stop at any.
    must_finish: bool = False

    @property
    def method(self) -> Scheme:
        return self.methods[0]

    @property
    def nominal_step(self) -> float:
        """It stands for the first, which a rule for truncation may need before it is known."""
        return self.dt or 1e-3 * (self.duration if 0 < self.duration < math.inf else 1.0)

    @property
    def interpolates(self) -> bool:
        """Whether a step may pass outputs."""
        return self.must_finish and self.dt is None

    def truncation_share(self, budget: Budget) -> float:
        # Only steps at the limit of stability have noise to shed, and need the whole share.
        return budget.truncation_share / (1 if self.dt is None else 2)
