"""How accurately a run samples the entrywise terms of f, and what it keeps of them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from portabug._algebra.lazy_sum import LazySum
from portabug._array.matrices import LowRank, term_of
from portabug._control.settings import Settings
from portabug._control.state import Memory, State
from portabug._driver.demands import Demands
from portabug._methods.function import checked_results
from portabug._sampling.reading import Sampling
from portabug._sampling.sample import Accuracy
from portabug._sampling.sampler import Record
from portabug._state.layout import Layout
from portabug._state.members import Members, Slopes
from portabug._state.outcome import Outcomes

# Sampling may lose this share of what a step may truncate. Without a tolerance, it may lose the
# second share of what the last step did truncate.
_SHARE, _SHARE_OF_LOSS = 0.1, 0.01
# The functions whose results are explicit slopes. All others are sampled to roundoff.
_SLOPES = "f", "g", "rest"
_PROMISE = 10  # Tolerances.
# The weakest direction that a limited rank keeps tells the size of those that it drops, up to this.
_MOST_DROPPED = 0.01
# A NaN explains a failure that comes within so many steps.
_RECENT_STEPS = 10
_FOR_COMPARISON = Accuracy(relative=1e-9)


class RunSampling:
    """Between two steps, all that it knows is in the state's `Memory`."""

    def __init__(self, settings: Settings, demands: tuple[Demands, ...], layout: Layout) -> None:
        self._settings, self._demands, self._layout = settings, demands, layout
        self._before = Memory()
        self._records: dict[str, Record] = {}
        # What the calls of f are sampled for. No accuracies stand for roundoff.
        self._step, self._accuracies = 0, self._before.accuracies
        #: For each member, the error of the latest slope, and the largest in the present attempt.
        self.latest = self._largest = [0.0] * len(demands)
        self._faults: list[Callable[[], str | None]] = []
        self._blamed = 0, self._faults

    def open(self, state: State) -> None:
        """Prepare for the step from this state."""
        self._before, self._step = state.memory, state.steps + 1
        self._records = dict(state.memory.records)

    def plan(self, state: State, h: float) -> None:
        """Prepare for an attempt of about this length. Zero stands for one that is not known."""
        self._accuracies = tuple(self._accuracy(state, i, h) for i in range(len(state.y)))
        self._largest = [0.0] * len(state.y)

    def _accuracy(self, state: State, index: int, h: float) -> Accuracy:
        policy, norm = self._demands[index].policy, state.y[index].norm()
        if policy.whole.conserved:  # The moments of F must be right to roundoff.
            return Accuracy()
        share = self._settings.truncation_share(state.budget) * state.ledgers[index].strictness
        if not (h and (norm or policy.whole.absolute)):
            return Accuracy(relative=_SHARE * share * policy.whole.relative)
        if policy.paper or policy.whole.absolute or policy.whole.relative:
            return Accuracy(_SHARE * policy.tolerance(h, share, norm) / h)
        return Accuracy(
            _SHARE_OF_LOSS * state.memory.losses[index] / h if state.memory.losses else 0
        )

    @contextmanager
    def _using(self, step: int, accuracies: tuple[Accuracy, ...]) -> Iterator[None]:
        outer, self._step, self._accuracies = (self._step, self._accuracies), step, accuracies
        try:
            yield
        finally:
            self._step, self._accuracies = outer

    def to_roundoff(self) -> Any:
        """A context for calls that are no part of the step."""
        return self._using(self._step, ())

    def as_last_step(self) -> Any:
        """A context for F at the start, which the last step has found unless the run is resumed."""
        if not self._before.accuracies:
            return self._using(self._step, self._accuracies)
        return self._using(self._step - 1, self._before.accuracies)

    def charge(self, errors: list[float]) -> None:
        self.latest, self._largest = errors, list(map(max, errors, self._largest))

    def leeway(self, index: int) -> Accuracy:
        """What sampling may have changed in a member's latest slope."""
        if not (error := self.latest[index]):
            return Accuracy()
        asked = self._accuracies[index] if self._accuracies else Accuracy()
        return asked._replace(absolute=max(asked.absolute, error))

    def charged(self, state: State, outcomes: Outcomes, h: float) -> tuple[State, Outcomes]:
        """After an accepted step: the state with its memory, and the outcomes with their errors."""
        records = {key: x for key, x in self._records.items() if x.until > self._step}
        losses = tuple(outcome.truncation_error for outcome in outcomes)
        outcomes = tuple(
            outcome._replace(sampling=h * error)
            for outcome, error in zip(outcomes, self._largest, strict=True)
        )
        return state._replace(memory=Memory(records, self._accuracies, losses)), outcomes

    def _uncertainty(self, Y: Members) -> float:
        """The relative error that truncation may have left in these members."""
        shares = [0.0]
        for demands, X in zip(self._demands, Y, strict=True):
            if not (isinstance(X, LowRank) and (norm := X.norm())):
                continue
            shares.append(demands.tolerance(norm) / norm)
            if demands.policy.paper or demands.rank_of(X) == demands.policy.whole.max_rank:
                weakest = float(np.abs(term_of(X).core).max(axis=1).min())
                shares.append(min(weakest / norm, _MOST_DROPPED))
        return _PROMISE * max(shares)

    def _reading(self, records: dict[str, Record], step: int, name: str, Y: Members) -> Sampling:
        settings, uncertainty = self._settings, partial(self._uncertainty, Y)
        return Sampling(records, step, name, settings.sample, settings.seed, uncertainty)

    def slopes(self, name: str, call: Callable[[], Any], Y: Members) -> Slopes:
        """The checked results of a call at Y, with their terms sampled."""
        accuracies = self._accuracies if name in _SLOPES else ()
        key, errors = name if accuracies else f"{name}!", [0.0] * len(Y)
        reading = self._reading(self._records, self._step, key, Y)
        self._faults = reading.faults

        def sampled(index: int, F: LazySum) -> LazySum:
            accuracy = accuracies[index] if accuracies else Accuracy()
            F, errors[index], _ = reading.sampled(F, accuracy, f"{key}{index}")
            return F

        F = checked_results(reading.during(call), Y, self._layout, name, sampled)
        if name in _SLOPES:
            self.charge(errors)
        else:
            self.latest = errors
        return F

    def slopes_to_compare(
        self, state: State, call: Callable[[], Any], Y: Members
    ) -> tuple[Slopes, float]:
        """The same for f between two steps, of which nothing is kept. Also their relative error."""
        reading = self._reading({}, state.steps, "f", Y)

        def sampled(index: int, F: LazySum) -> LazySum:
            return reading.during(partial(reading.sampled, F, _FOR_COMPARISON)).matrix

        F = checked_results(reading.during(call), Y, self._layout, "f", sampled)
        return F, max(reading.cross_rtol, _FOR_COMPARISON.relative * bool(reading.records))

    def blame(self) -> None:
        """The latest call has given NaN or inf."""
        self._blamed = self._step, self._faults

    def explained(self, cause: str) -> str:
        """The cause of a failure, with the function whose domain has been left, if one has."""
        step, faults = self._blamed
        with np.errstate(all="ignore"):
            found = (fault() for fault in faults if self._step - step <= _RECENT_STEPS)
            return f"{cause}. {fault}" if (fault := next(filter(None, found), None)) else cause
