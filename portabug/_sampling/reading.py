"""How one call of `f` reads its entrywise terms."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import count

from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.reading import PLAIN, Reading, current_reading
from portabug._algebra.traced import Traced, untraced
from portabug._foundations.account import timed
from portabug._sampling.forms import is_worth_sampling, narrowed, note_reading_of
from portabug._sampling.records import Record
from portabug._sampling.sample import Accuracy
from portabug._sampling.sampler import Sampled, Sampler
from portabug.backend._work import within

# With nothing kept from an earlier call, sampling pays only above so many entries.
_FEWEST_ENTRIES_AFRESH = 2**22


@timed("sampling")
def _plainly(work: Callable[[], Sampled]) -> Sampled:
    return PLAIN.during(work)


class Sampling(Reading):
    """A term is known by `name`, and by its place among those that the call has sampled."""

    def __init__(
        self,
        records: dict[str, Record],
        step: int,
        name: str,
        is_allowed: bool = True,
        seed: int = 0,
        uncertainty: Callable[[], float] = PLAIN.uncertainty,
    ) -> None:
        self.records, self.step, self._uncertainty = records, step, uncertainty
        self._name, self._is_allowed, self._places = name, is_allowed, count()
        self._seed = seed
        self.faults: list[Callable[[], str | None]] = []
        #: The loosest tolerance that `cross` has been given.
        self.cross_rtol = 0.0

    def uncertainty(self) -> float:
        return self._uncertainty()

    def next_key(self) -> str:
        return f"{self._name}#{next(self._places)}"

    def samples(self, shape: tuple[int, int]) -> bool:
        return self._is_allowed and is_worth_sampling(shape)

    def sampled(self, matrix: LazySum, accuracy: Accuracy, key: str | None = None) -> Sampled:
        """A traced matrix keeps its record."""
        if not matrix.unfactored:
            return Sampled(matrix)
        if not self.samples(matrix.shape):
            note_reading_of(matrix, "unsampled" if is_worth_sampling(matrix.shape) else "small")
            return Sampled(matrix)
        traced = matrix if isinstance(matrix, Traced) and matrix.is_traced else None
        work = partial(
            Sampler(self.records, self.step, self._seed).sampled,
            untraced(matrix) if traced is None else traced.rest,
            accuracy,
            key or self.next_key(),
        )
        if current_reading() is self:  # From within f, and so outside the context of the step.
            work = partial(within, matrix.backend, matrix.backend.stepping(), work)
        found = _plainly(work)
        note_reading_of(found.matrix)
        if traced is None:
            return found
        return found._replace(matrix=traced.changed(lambda _: found.matrix))

    def before_operator(self, matrix: LazySum) -> LazySum:
        is_postponed = matrix.unfactored and self.samples(matrix.shape)
        return narrowed(matrix) if is_postponed else matrix.resolved()

    def to_roundoff(self, matrix: LazySum, by_rows: bool = False) -> LazySum:
        if matrix.is_small:  # One pass over its entries is all that it takes.
            return matrix
        return self.sampled(matrix, Accuracy(by_rows=by_rows)).matrix

    def watch(self, fault: Callable[[], str | None]) -> None:
        self.faults.append(fault)


def before_transform(matrix: LazySum) -> LazySum:
    """For an operator whose every result needs all entries. A run will see to that itself."""
    is_large = matrix.shape[0] * matrix.shape[1] > _FEWEST_ENTRIES_AFRESH
    if current_reading() is PLAIN and is_large:
        reading = Sampling({}, 1, "")
        return reading.during(partial(reading.to_roundoff, matrix))
    return matrix
