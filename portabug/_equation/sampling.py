"""How accurately a run samples the entrywise terms of f, and what it keeps of them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from portabug._algebra.lazy_sum import LazySum
from portabug._array.matrices import LowRank, term_of
from portabug._foundations.schema import REAL, each, record
from portabug._sampling.reading import Sampling
from portabug._sampling.records import RECORDS, Record
from portabug._sampling.sample import Accuracy
from portabug._state.kind import Members, Slopes
from portabug._state.layout import Layout
from portabug._state.outcome import Outcomes
from portabug._state.truncation import PROMISE

# Sampling may lose this share of what a step may truncate. Without a tolerance, it may lose the
# second share of what the last step did truncate.
_SHARE, _SHARE_OF_LOSS = 0.1, 0.01
# The functions whose results are explicit slopes. All others are sampled to roundoff.
_SLOPES = "f", "g", "rest"
# The weakest direction that a limited rank keeps tells the size of those that it drops, up to this.
_MOST_DROPPED = 0.01
# A NaN explains a failure that comes within so many steps.
_RECENT_STEPS = 10
_FOR_COMPARISON = Accuracy(relative=1e-9)

Faults = Sequence[Callable[[], str | None]]


class Learnt(NamedTuple):
    records: Mapping[str, Record] = MappingProxyType({})
    #: For each member, in the last step: the accuracy of its slopes, and what it truncated.
    absolute: tuple[float, ...] = ()
    relative: tuple[float, ...] = ()
    losses: tuple[float, ...] = ()
    #: The last step in which a call gave NaN or inf, and the questions that may explain it.
    blamed: tuple[int, Faults] = 0, ()


LEARNT = record(
    Learnt, records=RECORDS, absolute=each(REAL), relative=each(REAL), losses=each(REAL)
)


class RunSampling:
    def __init__(self, layout: Layout, is_allowed: bool, seed: int) -> None:
        self._layout, self._is_allowed, self._seed = layout, is_allowed, seed

    def open(self, learnt: Learnt, step: int) -> None:
        self._before, self._blamed, self._records = learnt, learnt.blamed, dict(learnt.records)
        # What the calls of f are sampled for. No accuracies stand for roundoff.
        self._accuracies: tuple[Accuracy, ...] = ()
        self._step = step
        #: For each member, the error of the latest slope, and the largest in the present attempt.
        self.latest = self._largest = [0.0] * len(self._layout.kinds)
        #: The questions that may explain a NaN in the latest slope.
        self.faults: Faults = ()

    def plan(self, Y: Members, h: float, shares: Sequence[float]) -> None:
        """For an attempt of about this length, or 0, that may truncate these shares."""
        self._accuracies = tuple(self._accuracy(i, X.norm(), h, shares[i]) for i, X in enumerate(Y))
        self._largest = [0.0] * len(Y)

    def close(self, outcomes: Outcomes, h: float) -> tuple[Learnt, Outcomes]:
        learnt = Learnt(
            {key: x for key, x in self._records.items() if x.until > self._step},
            tuple(accuracy.absolute for accuracy in self._accuracies),
            tuple(accuracy.relative for accuracy in self._accuracies),
            tuple(outcome.truncation_error for outcome in outcomes),
            self._blamed,
        )
        pairs = zip(outcomes, self._largest, strict=True)
        return learnt, tuple(x._replace(sampling=h * error) if error else x for x, error in pairs)

    def _accuracy(self, index: int, norm: float, h: float, share: float) -> Accuracy:
        policy, losses = self._layout.kinds[index].policy, self._before.losses
        if policy.whole.conserved:  # The moments of F must be right to roundoff.
            return Accuracy()
        if not (h and (norm or policy.whole.absolute)):
            return Accuracy(relative=_SHARE * share * policy.whole.relative)
        if policy.paper or policy.whole.absolute or policy.whole.relative:
            return Accuracy(_SHARE * policy.tolerance(h, share, norm) / h)
        return Accuracy(_SHARE_OF_LOSS * losses[index] / h if losses else 0)

    @contextmanager
    def _using(self, step: int, accuracies: tuple[Accuracy, ...]) -> Iterator[None]:
        outer, self._step, self._accuracies = (self._step, self._accuracies), step, accuracies
        try:
            yield
        finally:
            self._step, self._accuracies = outer

    def to_roundoff(self) -> AbstractContextManager[None]:
        """A context for calls that are no part of the step."""
        return self._using(self._step, ())

    def as_last_step(self) -> AbstractContextManager[None]:
        """A context for F at the start, which the last step has found unless the run is resumed."""
        if before := tuple(map(Accuracy, self._before.absolute, self._before.relative)):
            return self._using(self._step - 1, before)
        return self._using(self._step, self._accuracies)

    def recall(self, errors: list[float], faults: Faults) -> None:
        """An earlier slope is used again, and counts as the latest."""
        self._charge(errors)
        self.faults = faults

    def _charge(self, errors: list[float]) -> None:
        self.latest, self._largest = errors, list(map(max, errors, self._largest))

    def leeway(self, index: int) -> tuple[float, float]:
        """The absolute and relative change that sampling may have made in a member's last slope."""
        if not (error := self.latest[index]):
            return 0.0, 0.0
        asked = self._accuracies[index] if self._accuracies else Accuracy()
        return max(asked.absolute, error), asked.relative

    def _uncertainty(self, Y: Members) -> float:
        """The relative error that truncation may have left in the operands of f's terms."""
        shares = [0.0]
        for kind, X in zip(self._layout.kinds, Y, strict=True):
            if not (isinstance(X, LowRank) and (norm := X.norm())):
                continue
            shares.append(kind.tolerance(norm) / norm)
            if kind.policy.paper or kind.rank(X) == kind.policy.whole.max_rank:
                weakest = float(np.abs(term_of(X).core).max(axis=1).min())
                shares.append(min(weakest / norm, _MOST_DROPPED))
        return PROMISE * max(shares)

    def _reading(self, records: dict[str, Record], step: int, name: str, Y: Members) -> Sampling:
        uncertainty = partial(self._uncertainty, Y)
        return Sampling(records, step, name, self._is_allowed, self._seed, uncertainty)

    def slopes(self, name: str, call: Callable[[], Any], Y: Members) -> Slopes:
        """The checked results of a call at Y, with their terms sampled."""
        accuracies = self._accuracies if name in _SLOPES else ()
        key, errors = name if accuracies else f"{name}!", [0.0] * len(Y)
        reading = self._reading(self._records, self._step, key, Y)
        self.faults = reading.faults

        def sampled(index: int, F: LazySum) -> LazySum:
            accuracy = accuracies[index] if accuracies else Accuracy()
            F, errors[index], _ = reading.sampled(F, accuracy, f"{key}{index}")
            return F

        F = self._layout.slopes(name, reading.during(call), Y, sampled)
        if name in _SLOPES:
            self._charge(errors)
        else:
            self.latest = errors
        return F

    def slopes_to_compare(
        self, call: Callable[[], Any], Y: Members, step: int
    ) -> tuple[Slopes, float]:
        """The same for f after a step, of which nothing is kept. Also their relative error."""
        reading = self._reading({}, step, "f", Y)

        def sampled(index: int, F: LazySum) -> LazySum:
            return reading.during(partial(reading.sampled, F, _FOR_COMPARISON)).matrix

        F = self._layout.slopes("f", reading.during(call), Y, sampled)
        return F, max(reading.cross_rtol, _FOR_COMPARISON.relative * bool(reading.records))

    def blame(self) -> None:
        """The latest call has given NaN or inf."""
        self._blamed = self._step, self.faults

    def explained(self, cause: str) -> str:
        """The cause of a failure, with the function whose domain has been left, if one has."""
        step, faults = self._blamed
        with np.errstate(all="ignore"):
            found = (fault() for fault in faults if self._step - step <= _RECENT_STEPS)
            return f"{cause}. {fault}" if (fault := next(filter(None, found), None)) else cause
