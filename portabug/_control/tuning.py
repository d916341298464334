"""What step control is tuned by. `budget.py` and `error.py` have the model that this belongs to."""

from typing import NamedTuple


class Tuning(NamedTuple):
    # The shares of the tolerance that y0 and the first step may take.
    start_share: float = 0.07
    step_share: float = 0.45
    truncation_share: float = 0.04
    #: The shares that a step may truncate if it moves far, and if its rank is as high as promised.
    far_shares: float = 7.0
    crowded_shares: float = 32.0
    #: The shares that a step may err by where the next steps damp that, so that it is no debt.
    fleeting_shares: float = 4.0
    #: The tolerances that a value between the ends of a step may err by. That is no debt.
    between_steps: float = 2.0
    #: The debt that a run approaches. Stored debts are below it, so lowering it needs a migration.
    debt: float = 6.0

    #: What a step aims at, as parts of what is allowed. Distortion comes suddenly, and needs room.
    target: float = 0.52
    distortion_target: float = 0.3
    #: Below this part of the target, something else than the error has set the step.
    idle: float = 0.0025
    #: The change of an estimate counts as at least this part of the last change, because a mode
    #: near instability comes and goes.
    turn_memory: float = 0.7
    #: Directions below so many times what is truncated are judged as if they had that size.
    weakest: float = 4.0
    #: A step across a jump that nothing has announced may err by so many of its shares.
    jump_shares: float = 14.0

    #: The longest step, as a part of the run. It is off a tenth, since periods tend to be round.
    longest_step: float = 0.0955
    #: A run with no method starts with the fifth order if its tolerance is below this.
    fifth_order_below: float = 5e-5

    #: How many steps ahead f is scanned.
    window: float = 12.0
    #: A pulse that lasts this part of the longest step is found, by the stages or else by looks.
    sure_pulse: float = 0.41
    #: The steps between two measurements of damping, as long as there is some.
    damping_interval: int = 24


TUNING = Tuning()
