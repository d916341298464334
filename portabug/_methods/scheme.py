"""What step control asks of a method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np

from portabug._equation.equation import Equation, SystemCall
from portabug._foundations.errors import NonFiniteError
from portabug._foundations.types import Small
from portabug._state.kind import AnyKind, Members, Slope
from portabug._state.outcome import Outcomes
from portabug._state.truncation import Rules
from portabug.backend import small

Step: TypeAlias = Callable[[Equation, float, Members, float, Rules, bool], Outcomes]


class Advice(NamedTuple):
    """What to tell a user whose run is held up by stiffness."""

    #: If the step has collapsed.
    collapse: str = (
        "The problem is likely stiff: pass method=ImplicitBUG(), write it as a Semilinear for "
        "ExponentialBUG, or check f for a singularity"
    )
    #: If a stiff method has found that the part it takes explicitly is stiff.
    explicit_part: str = ""
    #: If an iteration within a fixed step has left too large an error.
    unresolved: str = ""
    #: If a fixed step is unstable.
    instability: str = "or pass method=ImplicitBUG()"


class FastestMode(NamedTuple):
    """Of f, near a state."""

    rate: float = 0.0
    #: The part of that rate that is decay: 1 for diffusion, and 0 for a wave.
    damping: float = 0.0


class Gauge(NamedTuple):
    """Estimates how far a slope moves a member in a step of length h, from a few numbers.

    The numbers are linear in the slope, so differences of slopes need no further tall work.
    """

    h: float
    sketch: Callable[[Slope], Small]

    def samples(self, F: Slope) -> Small:
        if not np.isfinite(samples := self.sketch(F)).all():
            raise NonFiniteError
        return samples

    def effect(self, samples: Small) -> float:
        # Where there are several sketches, each gives an upper estimate.
        return abs(self.h) * min(map(small.norm, samples))


@dataclass(frozen=True, eq=False, repr=False)
class Scheme:
    """A method as one run uses it."""

    #: Messages and checkpoints know it by the `repr` of this.
    method: object
    order: int
    #: `step(f, t, Y, h, rules, estimate)`. With `estimate`, it checks its error if it can.
    step: Step
    _: KW_ONLY
    #: The same step with a `Course` in each outcome, if its stages give one.
    step_with_course: Step | None = None
    #: The order of its own error estimate, or None if it has none.
    error_order: int | None = None
    #: How many times larger than that estimate the error of a step across a jump in f can be.
    blindness: float = 1.0
    #: The longest pulse in f that the estimate can miss, as a part of the step.
    widest_miss: float = 1.0
    #: Whether F at the very start and at the very end of a step are known to enter it.
    has_nodes_at_both_ends: bool = False
    conserves: bool = False
    keeps_structure: bool = False
    takes_systems: bool = False
    adapts_rank: bool = True
    #: The estimated relative error in weak directions above which a step would feed them.
    distortion_limit: float = 0.02
    #: The roundoff in its error estimate, in units of that of one plain step.
    roundoff_gain: float = 1.0
    #: The largest ratio of a step to the one before.
    most_growth: float = 5.0
    #: Whether stability may limit its steps, which then swing unless their control is damped.
    may_be_unstable: bool = True
    #: How many times the usual limit a step may be early in a long run, with looks at f between.
    reach: float = 1.0
    advice: Advice = Advice()  # noqa: RUF009
    #: `prepare(f, t, Y)` checks f before the first step, and may have it leave out a part.
    prepare: Callable[[Equation, float, Members], None] = lambda f, t, Y: None
    #: `watched(f, Y, h)` is the function in which control looks for changes, near a state Y.
    watched: Callable[[Equation, Members, float], SystemCall] = lambda f, Y, h: f
    #: `decay_rates(f, Y, h)` is how fast its solves make each member forget what it is given.
    decay_rates: Callable[[Equation, Members, float], list[float]] = lambda f, Y, h: [0.0] * len(Y)
    #: `fastest(f, Y, direction)` finds that mode, if the method can take it implicitly.
    fastest: Callable[[Equation, Members, float], FastestMode] = lambda f, Y, sign: FastestMode()
    #: `sketch(f, kind, h, F)` measures what a slope does to a member in one step.
    sketch: Callable[[Equation, AnyKind, float, Slope], Small] = lambda f, kind, h, F: kind.sketch(
        F
    )

    @cached_property
    def with_course(self) -> Scheme:
        return replace(self, step=self.step_with_course or self.step)

    def gauges(self, f: Equation, h: float) -> list[Gauge]:
        return [Gauge(h, partial(self.sketch, f, kind, h)) for kind in f.kinds]

    def __repr__(self) -> str:
        return repr(self.method)
