"""What a run gives back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from portabug._array.matrices import LowRank
from portabug._foundations.types import Small


@dataclass(frozen=True, eq=False)
class Step:
    """An accepted step: its end time `t` and the state `y` there."""

    t: float
    y: LowRank


@dataclass(frozen=True, eq=False, repr=False)
class Stats:
    """The work of a run.

    `nfev` counts the calls of `f`, `steps` the accepted steps and `rejected` the others. `times`,
    `ranks` and `truncation_errors` have an entry for the end of each accepted step. With
    `conserve`, `ranks` counts the remainder, as `rank` does.

    A truncation error is the Frobenius norm of what the step dropped, and the first includes what
    was dropped of `y0`. With a tolerance, it also holds an estimate of the part of `f` that the
    bases left out.
    """

    nfev: int
    rejected: int
    times: Small
    ranks: Small
    truncation_errors: Small

    @property
    def steps(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        ranks = f", ranks {self.ranks.min()} to {self.ranks.max()}" if self.steps else ""
        return f"<Stats: {self.steps} steps, {self.rejected} rejected, nfev {self.nfev}{ranks}>"


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The result of `solve`.

    `t` holds the output times and `y` a `LowRank` for each, or what `save` returned. `final` is
    the last state, and `stats` the work done.
    """

    t: Small
    y: list[Any]
    final: LowRank
    stats: Stats

    def __repr__(self) -> str:
        span = f" from t = {self.t[0]:g} to {self.t[-1]:g}" if len(self.t) else ""
        return (
            f"<Solution: {len(self.t)} outputs{span}\n final: {self.final}\n stats: {self.stats}>"
        )


class IntegrationError(RuntimeError):
    """A run that cannot go on.

    `solution` holds the outputs so far, and its `final` is the last good state.
    """

    def __init__(self, message: str, solution: Solution) -> None:
        super().__init__(message)
        self.solution = solution

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.solution)
