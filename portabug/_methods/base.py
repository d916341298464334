"""What the driver asks of a method."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Protocol

from portabug._algebra.lowrank import LowRank
from portabug._algebra.matrix import Matrix
from portabug._stepping.outcome import Outcome
from portabug._stepping.probe import Gauge, Probe
from portabug._stepping.truncation import Truncation


class Function(Protocol):
    """A right-hand side whose results are checked, and in their cheapest form.

    Its time counts from the start of the driver's step.
    """

    #: What the user passed as `f`.
    given: Any

    def __call__(self, t: float, Y: LowRank, /) -> Matrix: ...


class Method(ABC):
    #: The order of convergence.
    order: int
    _conserves: ClassVar[bool] = False
    _adapts_rank: ClassVar[bool] = True
    #: The estimated relative error in weak directions above which a step would feed them.
    _distortion_limit: ClassVar[float] = 0.02

    @property
    def _error_order(self) -> int | None:
        """The order of the method's own error estimate, or None if it has none."""
        return None

    @property
    def _has_nodes_at_both_ends(self) -> bool:
        """Whether F at the very start and at the very end of a step are known to enter it."""
        return False

    def _gauge(self, f: Function, h: float, probe: Probe) -> Gauge:
        """What a slope, as `f` gives it, does to the state in one of this method's steps."""
        return Gauge(h, probe)

    def _evaluated(self, f: Any, shape: tuple[int, int]) -> Any:
        """The function that `_step` is given, where that is only a part of the user's `f`."""
        return f

    @abstractmethod
    def _step(
        self, f: Function, t: float, Y: LowRank, h: float, rule: Truncation, estimate: bool
    ) -> Outcome:
        """One step from an orthonormal Y, with what checks of its error it has if asked."""
