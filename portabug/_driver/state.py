"""Everything that the next step depends on."""

from typing import NamedTuple

from portabug._algebra.lowrank import LowRank


class State(NamedTuple):
    """A run after an accepted step. It is replaced as a whole, so an interrupt cannot tear it."""

    y: LowRank
    t: float
    steps: int = 0
    rejected: int = 0
    nfev: int = 0
    #: The part of the run's truncation allowance used so far, and the part that a limit forced.
    spent: float = 0.0
    forced: float = 0.0
    #: Fixed steps: the grid points passed, and the growth over the overshooting steps in a row.
    grid_index: int = 0
    overshoots: int = 0
    overshoot_growth: float = 1.0
    #: Step control: the next step to try, and the last error in units of the tolerance.
    h: float = 0.0
    last_error: float = 1.0
    #: Step control: when the present window of steps began, and how far the one before it got.
    window_start: float = 0.0
    window_length: float = 0.0
