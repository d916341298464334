"""What a step reports to the driver."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

from portabug._foundations.types import DType, Small, Tall

# What a structure removes is roundoff up to so many ε of the state.
LEAST_REMOVAL = 100


class Member(Protocol):
    """The value of one unknown. It never changes."""

    @property
    def dtype(self) -> DType: ...

    def norm(self) -> float: ...


class Estimate(NamedTuple):
    """The local error of a step."""

    #: Its part within the step's frame, and the norm of a further one.
    coordinates: Small
    outside: float
    #: Numbers that are linear in it, and that can be compared between steps.
    samples: Small
    #: Its size relative to the singular values that it disturbs, or to a floor if that is larger.
    distortion: Callable[[float], float] = lambda floor: 0.0
    #: The part of it that outlasts the next step.
    lasting: float = 1.0
    #: For a method with no stage at the start of its step: a sketch of what that may have missed,
    #: and the roundoff in it.
    lead: Small | None = None
    lead_noise: float = 0.0


class Feedback(NamedTuple):
    """How the part of F that a stiff method takes explicitly reacts to a disturbed state."""

    #: h times its rate of reaction.
    stiffness: float = 0.0
    #: What the step makes of that reaction, over the disturbance: the part along it, and the norm.
    gain: float = 0.0
    amplification: float = 0.0
    #: Whether it is stiff in a way that these numbers need not show.
    is_known_stiff: bool = False
    #: Whether Newton's method has met stiff terms whose derivative could not be read.
    is_unread: bool = False

    @property
    def is_limiting(self) -> bool:
        """Whether a longer step would not be sound."""
        return self.amplification > 1 or self.freezing > 1 or self.is_unread

    @property
    def freezing(self) -> float:
        """Above 1, the explicit part cancels a stiff implicit one, and the state lags behind."""
        if self.gain <= 0:
            return 0.0
        return min(self.gain / 0.5, 0.7 * self.stiffness / self.gain)


class Removal(NamedTuple):
    """What a structure took from the result of a step, beyond what the rank did."""

    size: float
    #: The size of the most negative eigenvalue, and its eigenvector on demand.
    negative: float
    direction: Callable[[], Tall]
    #: How far the state moved in the step.
    change: float


class Course(NamedTuple):
    """What the stages of a step say of the times between its ends."""

    nodes: tuple[float, ...]
    #: From a `Truncation` to the `Curve` through those.
    curve: Callable[[Any], Any]
    #: Its error is up to about so many times the step's `Estimate`.
    error_ratio: float


class Outcome(NamedTuple):
    """The step of one member."""

    y: Member
    #: The norm of what was truncated, plus an estimate of what the bases were allowed to neglect.
    truncation_error: float
    #: An estimate of the part of h·F that the bases could not hold, because of the rank limit.
    missed: float = 0.0
    #: An estimate of the local error, if the method has one.
    error: Estimate | None = None
    #: Whether the norm grew, in a step too long to follow an F that does not make it grow.
    overshot: bool = False
    #: The last change of an iteration within the step that has not converged.
    unresolved: float = 0.0
    feedback: Feedback = Feedback()
    removal: Removal | None = None
    #: What the bases left out of an implicit solve or of another state. No rank would have held it.
    left_out: float = 0.0
    #: Roundoff that a shorter step would not lower, beyond that of storing the state.
    roundoff: float = 0.0
    #: An estimate of what sampling the entrywise terms of f has changed in the step.
    sampling: float = 0.0
    #: How many times its share of the tolerance the step could truncate.
    shares: float = 1.0
    #: What its solves have cost, in explicit steps. It is 0 only if the step is explicit.
    work: float = 0.0
    #: For an explicit method: how far the first slope would move the state in the step.
    motion: float = 0.0
    #: Under step control: the error that no step is held to, since the state has it anyway.
    noise: float = 0.0
    course: Course | None = None

    def without_frame(self) -> "Outcome":
        """The same, less all that would keep the bases of the step in memory."""
        return self._replace(error=None, removal=None, course=None)


Outcomes: TypeAlias = tuple[Outcome, ...]
