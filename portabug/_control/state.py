"""Everything that the next step depends on."""

from __future__ import annotations

import math
from typing import NamedTuple

from portabug._control.budget import Budget
from portabug._equation.running import Memory
from portabug._equation.sampling import Learnt
from portabug._foundations.errors import warn
from portabug._foundations.types import Small
from portabug._state.kind import Members
from portabug._state.outcome import Outcomes
from portabug._state.time import Instant


class Outlook(NamedTuple):
    """What the scans of f have found, in elapsed time."""

    #: Until here f is smooth. If `rough` is later, f switches between the two.
    clear: float = 0.0
    rough: float = 0.0
    #: The length of the last window, and the longest step that follows f in it.
    width: float = 0.0
    longest: float = math.inf
    #: The last switch, and the time since the one before. Where one is, more may be.
    switch: float = 0.0
    interval: float = 0.0


class Trend(NamedTuple):
    """Samples of a member's error estimate, and their change in a step."""

    samples: Small
    slope: Small
    #: That change over their size, up to 1. It is about |hλ| for the mode that dominates them.
    turn: float


class Control(NamedTuple):
    """What step control remembers. It starts afresh after a jump."""

    #: The next step to try, or 0 if there has been none.
    h: float = 0.0
    #: The last error, in units of the target.
    last_error: float = 0.0
    #: The last step's length, and each member's estimate in it, unless the method has changed.
    last_h: float = 0.0
    trends: tuple[Trend, ...] = ()
    #: The time of which a step may take a tenth at first.
    horizon: float = 0.0
    #: Which of the run's methods takes the next step, and how many steps speak for the other.
    method: int = 0
    votes: int = 0
    outlook: Outlook = Outlook()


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
    #: The last elapsed time at which it was zero, and the time given to leave zero.
    zero_until: float = 0.0
    onset: float = 0.0
    #: The roundoff of all steps, in units of the tolerance.
    roundoff: float = 0.0


class Pace(NamedTuple):
    """What the watch for stalls remembers. It counts the steps in windows."""

    #: The steps in the present window, their length, and that of the window before.
    steps: int = 0
    length: float = 0.0
    last_length: float = 0.0
    #: The state at which the pace became steady, the windows since, and its last distance.
    anchor: Members | None = None
    windows: int = 0
    distance: float = 0.0


class Noise(NamedTuple):
    """What the watch for noise remembers."""

    #: The step of its last test, and the tests in a row that have found noise.
    step: int = 0
    found: int = 0

    @property
    def is_certain(self) -> bool:
        return self.found >= 3


class Scale(NamedTuple):
    """What the watch for cancellation remembers."""

    #: The tolerance in which the debt counts. It falls only as far as errors do.
    unit: float = 0.0
    #: The tolerance at which the source was last examined, and the rate at which errors fell then.
    examined: float = 0.0
    damping: float = 0.0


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
    #: The step at which a run with no `method` next asks whether it is stiff.
    review: int = 0
    #: h times the fastest rate, as its explicit steps have last kept it up.
    stable: float = 0.0
    #: The step until which none passes an output.
    landing: int = 0
    pace: Pace = Pace()
    noise: Noise = Noise()
    scale: Scale = Scale()
    memory: Memory = Memory()
    #: The events that have occurred, whether one has ended the run, and the pieces of dense output.
    events: int = 0
    is_ended: bool = False
    pieces: int = 0
    #: After a start or a change, and until the next step: what each member has lost by that.
    unrecorded: tuple[float, ...] = ()
    #: The subjects of the warnings so far.
    warned: frozenset[str] = frozenset()

    @property
    def time(self) -> Instant:
        return Instant(self.t, self.lag)

    def shares(self, share: float) -> list[float]:
        """A share of the tolerance, as each member may use it."""
        return [share * ledger.strictness for ledger in self.ledgers]

    def warning(
        self, subject: str, message: str, category: type[Warning] = RuntimeWarning
    ) -> State:
        """Warn, unless the run already has of this subject."""
        if subject not in self.warned:
            warn(message, category)
        return self._replace(warned=self.warned | {subject})

    def unsettled(self) -> State:
        """After a change of the members or of f: the step length stays, and what they set goes."""
        control = self.control._replace(trends=(), outlook=Outlook())
        sampling = Learnt(self.memory.sampling.records)
        return self._replace(
            control=control, memory=Memory(sampling, None, self.memory.is_unrepeatable),
            pace=Pace(), overshoots=0, overshoot_growth=1.0,
            unrecorded=self.unrecorded or (0.0,) * len(self.y),
        )  # fmt: skip

    def waived(self) -> State:
        """f is then no longer scanned, since noise would fail every scan."""
        control = self.control._replace(outlook=Outlook())
        return self._replace(budget=self.budget._replace(is_waived=True), control=control)


class Advance(NamedTuple):
    """An accepted step."""

    #: The state before it, with what control has settled on for it.
    origin: State
    #: The state after it, which still has the old members.
    state: State
    outcomes: Outcomes
