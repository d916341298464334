"""The numbers that step control is tuned by. `budget.py` has the model that they belong to."""

from typing import NamedTuple


class Tuning(NamedTuple):
    # The shares of the tolerance that y0 and the first step may take.
    start_share: float = 0.07
    step_share: float = 0.2
    truncation_share: float = 0.04
    # The debts that the steps and their truncations approach, and how early the shares fall.
    step_debt: float = 4.5
    truncation_debt: float = 5.0
    step_thrift: float = 4.0
    truncation_thrift: float = 4.0

    #: The error that a step aims at, as a part of its share.
    target: float = 0.5
    #: Below this part of the target, something else than the error has set the step.
    slight: float = 0.05
    #: The least that a step's error is taken to be, as a part of its estimate.
    least_discount: float = 0.05
    #: The longest step, as a part of the run. It is off a tenth, since periods tend to be round.
    longest_step: float = 0.0955

    #: How many steps ahead f is scanned, and how many steps may lie between two looks.
    window: float = 10.0
    look_spacing: float = 1.5
    #: The steps between two measurements of damping, as long as there is some.
    damping_interval: int = 24


TUNING = Tuning()
