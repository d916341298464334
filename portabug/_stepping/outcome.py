"""What a step reports to the driver."""

from typing import NamedTuple

from portabug._array.matrices import LowRank
from portabug._stepping.local_error import LocalError


class Feedback(NamedTuple):
    """How the part of F that a stiff method takes explicitly reacts to a disturbed state."""

    #: h times its rate of reaction.
    stiffness: float = 0.0
    #: What the step makes of that reaction, over the disturbance: the part along it, and the norm.
    gain: float = 0.0
    amplification: float = 0.0

    @property
    def freezing(self) -> float:
        """Above 1, the explicit part cancels a stiff implicit one, and the state lags behind."""
        if self.gain <= 0:
            return 0.0
        return min(self.gain / 0.5, 0.7 * self.stiffness / self.gain)


class Outcome(NamedTuple):
    y: LowRank
    #: The norm of what was truncated, plus an estimate of what the bases were allowed to neglect.
    truncation_error: float
    #: An estimate of the part of h·F that the bases could not hold, because of the rank limit.
    missed: float = 0.0
    #: An estimate of the local error, if the method has one.
    error: LocalError | None = None
    #: Whether the norm grew, in a step too long to follow an F that does not make it grow.
    overshot: bool = False
    #: The last change of an iteration within the step that has not converged.
    unresolved: float = 0.0
    feedback: Feedback = Feedback()
