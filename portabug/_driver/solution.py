"""What a run gives back."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from portabug._driver.dense_output import DenseOutput
from portabug._driver.explanation import Facts, Topics, explained
from portabug._foundations import notebook
from portabug._foundations.types import Small
from portabug._state.layout import Layout


@dataclass(frozen=True, eq=False)
class Step:
    """An accepted step: its end time `t` and the state `y` there, in the form of `y0`."""

    t: float
    y: Any


@dataclass(frozen=True, eq=False, repr=False)
class Stats:
    """The work of a run.

    Attributes
    ----------
    nfev : int
        The calls of `f` that the steps took. A few more only check that `f` stays the same.
    steps, rejected : int
        The steps that were accepted, and the others.
    times : ndarray
        The end of each accepted step.
    ranks : ndarray
        The rank there. With `conserve`, it counts the remainder, as `rank` does.
    truncation_errors : ndarray
        The Frobenius norm of what each step dropped. The first includes what was dropped of `y0`.
        With a tolerance, each also holds an estimate of the part of `f` that the bases left out.
        What a `structure` removes counts too. For a system, this and `ranks` have a column for
        each member, in the order of `y0`, with zeros for arrays and numbers.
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
        known = self.ranks[self.ranks > 0]
        ranks = f", ranks {known.min()} to {known.max()}" if known.size else ""
        return f"<Stats: {self.steps} steps, {self.rejected} rejected, nfev {self.nfev}{ranks}>"


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The result of `solve`.

    Attributes
    ----------
    t : ndarray
        The output times.
    y : list
        The state at each output time, or what `save` returned there.
    final : LowRank, tuple or dict
        The last state. For a system, states have the form of `y0`.
    stats : Stats
        The work done.
    t_events : list of ndarray, or None
        For each of `events`, the times at which it occurred.
    y_events : list of lists, or None
        The states there.
    sol : DenseOutput or None
        With `dense_output`, the state as a function of time.

    Examples
    --------
    >>> solution = pb.solve(lambda t, Y: -Y, (0, 1), np.eye(3), dt=0.25, t_eval=[0.5, 1])
    >>> len(solution.y), solution.final.rank, solution.stats.steps
    (2, 3, 4)
    """

    t: Small
    y: list[Any]
    final: Any
    stats: Stats
    t_events: list[Small] | None = None
    y_events: list[list[Any]] | None = None
    sol: DenseOutput | None = None
    _account: Topics | None = None

    def explain(self) -> str:
        """Where the time went, what set the steps and the rank, how terms were read, what to try.

        The words are for people, and may change.

        Returns
        -------
        str

        Examples
        --------
        >>> solution = pb.solve(lambda t, Y: -Y, (0, 1), np.eye(3), max_step=0.01)
        >>> print(solution.explain().splitlines()[-2])
        Try: Raise max_step.
        """
        stats, (layout, final) = self.stats, Layout.of("y0", self.final)
        has_rank = [kind.has_rank for kind in layout.kinds]
        matrices = list(itertools.compress(final, has_rank))
        ranks = stats.ranks.reshape(-1, len(has_rank))[:, has_rank]
        ranks = ranks if stats.steps else np.array([[Y.rank for Y in matrices]])
        shapes = [Y.shape for Y in matrices]
        work = stats.steps, stats.rejected, stats.nfev
        return explained(Facts(self._account or {}, *work, shapes, ranks))

    def __repr__(self) -> str:
        span = f" from t = {self.t[0]:g} to {self.t[-1]:g}" if len(self.t) else ""
        return (
            f"<Solution: {len(self.t)} outputs{span}\n final: {self.final}\n stats: {self.stats}>"
        )

    def _repr_html_(self) -> str:
        stats, (layout, _) = self.stats, Layout.of("final", self.final)
        span = f" from t = {self.t[0]:g} to {self.t[-1]:g}" if len(self.t) else ""
        work = f"{stats.steps}, with {stats.rejected} rejected and {stats.nfev} calls of f"
        rows, pictures = {"outputs": f"{len(self.t)}{span}", "steps": work}, {}
        for kind, ranks in zip(
            layout.kinds, stats.ranks.reshape(-1, len(layout.kinds)).T, strict=True
        ):
            rows[kind.label] = " × ".join(map(str, kind.shape)) or "a number"
            if ranks.any():
                rows[kind.label] += f", rank {ranks[-1]} (at most {ranks.max()})"
                pictures[kind.label] = notebook.sparkline(stats.times, ranks)
        if self.t_events is not None:
            rows["events"] = ", ".join(str(len(times)) for times in self.t_events)
        if self.sol is not None:
            rows["dense output"] = notebook.size(self.sol.nbytes)
        return notebook.table("Solution", rows, pictures)


def account_of(solution: Solution) -> Topics | None:
    return solution._account  # noqa: SLF001


class IntegrationError(RuntimeError):
    """A run that cannot go on.

    Attributes
    ----------
    solution : Solution
        The outputs so far. Its `final` is the last good state.

    Examples
    --------
    >>> try:
    ...     pb.solve(lambda t, Y: Y if t < 1.2 else np.nan * Y, (0, 2), [[1.0]], dt=0.5)
    ... except pb.IntegrationError as error:
    ...     print(error.solution.stats.times)
    [0.5 1. ]
    """

    def __init__(self, message: str, solution: Solution) -> None:
        super().__init__(message)
        self.solution = solution

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.solution)
