"""Everything that the next step depends on."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

from portabug._control.budget import Budget
from portabug._control.forcing import Surprise
from portabug._foundations.types import Small
from portabug._sampling.sample import Accuracy
from portabug._sampling.sampler import Record
from portabug._state.members import Members
from portabug._state.time import Instant


class Choice(NamedTuple):
    """Which of the run's methods takes the next step, and how near a change is."""

    method: int = 0
    #: The number of steps that favour a change, and the number that is needed for one.
    votes: int = 0
    wait: int = 2
    #: After a change: the steps left until it is judged, the other method's time per work, and the
    #: product of this one's ratios to that.
    trial: int = 0
    rival: float = 0.0
    margin: float = 1.0
    #: The steps in a row in which the weak directions were quiet, less those still to wait.
    quiet: int = 0


class Control(NamedTuple):
    """What step control remembers. It starts afresh after a jump."""

    #: The next step to try, or 0 if there has been none.
    h: float = 0.0
    #: The last error, in units of what was allowed.
    last_error: float = 1.0
    #: The last step's length, samples of each member's error in it, and their relative change.
    last_h: float = 0.0
    last_samples: tuple[Small, ...] | None = None
    last_turn: float = 0.0
    #: Whether that error was too small to have set the step.
    is_unchecked: bool = True
    #: Whether its norm set the step, and the weak directions were far from doing so.
    is_smooth: bool = False
    #: The time of which a step may take a tenth at first.
    horizon: float = 0.0
    choice: Choice = Choice()
    surprise: Surprise = Surprise()


class Ledger(NamedTuple):
    """What a run remembers of one member."""

    #: What a limit on the rank and a structure have forced out, in units of the tolerance, and the
    #: structure's part of that.
    forced: float = 0.0
    by_structure: float = 0.0
    #: The norm of all that a structure has removed, and how much of it errors would explain.
    removed: float = 0.0
    excused: float = 0.0
    #: In a system: the share of its own tolerance that it may use, for the sake of the others.
    strictness: float = 1.0
    #: In a system: a bound on the roundoff that the others put into its slope.
    noise: float = 0.0
    #: The examinations in a row at which that roundoff was too much for its tolerance.
    swamped: int = 0
    #: In a system: the last elapsed time at which it was zero, and the time given to leave zero.
    zero_until: float = 0.0
    onset: float = 0.0
    #: The roundoff of all steps, in units of the tolerance.
    roundoff: float = 0.0


class Memory(NamedTuple):
    """What sampling has learnt."""

    records: Mapping[str, Record] = MappingProxyType({})
    #: For each member, in the last step: the accuracy of its slopes, and what it truncated.
    accuracies: tuple[Accuracy, ...] = ()
    losses: tuple[float, ...] = ()


class State(NamedTuple):
    """A run after an accepted step. It is replaced as a whole, so an interrupt cannot tear it."""

    y: Members
    t: float
    ledgers: tuple[Ledger, ...]
    #: What rounding has left out of `t`.
    lag: float = 0.0
    steps: int = 0
    rejected: int = 0
    nfev: int = 0
    budget: Budget = Budget()
    #: Fixed steps: the grid points passed, and the growth over the overshooting steps in a row.
    grid_index: int = 0
    overshoots: int = 0
    overshoot_growth: float = 1.0
    control: Control = Control()
    memory: Memory = Memory()

    @property
    def time(self) -> Instant:
        return Instant(self.t, self.lag)
