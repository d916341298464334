"""A matrix of low rank for a whole sum, to a relative accuracy."""

from __future__ import annotations

import math
from typing import NamedTuple

from portabug._algebra.compress import compressed, truncated_term
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.terms import FactoredTerm
from portabug._foundations.errors import NonFiniteError
from portabug._foundations.types import epsilon
from portabug._sampling.forms import exact
from portabug._sampling.records import Record
from portabug._sampling.sample import Accuracy
from portabug._sampling.sampler import Sampler
from portabug.backend import small

# Up to this many entries, a term that nothing else vouches for is checked against all of them.
MOST_READ_ENTRIES = 2**28
_SAMPLING_SHARE, _TRUNCATION_SHARE = 0.3, 0.5
_ROUNDOFF = 256  # In units of the machine epsilon.


class Approximation(NamedTuple):
    term: FactoredTerm
    #: The relative error, as far as it is known.
    error: float
    is_vouched: bool = True


def _true_error(matrix: LazySum, term: FactoredTerm) -> float:
    error = matrix.plus(matrix.only((term,)).scaled(-1.0)).norm()
    if not math.isfinite(error):
        raise NonFiniteError
    return error / math.hypot(small.norm(term.core), error) if error else 0.0


def _from_samples(
    matrix: LazySum, rtol: float, max_rank: int, sampler: Sampler, key: str
) -> Approximation | None:
    accuracy = Accuracy(relative=_SAMPLING_SHARE * rtol)
    # Where terms cancel, or an operator amplifies errors, the norm of the sum sets a second try.
    for attempt in key, f"{key}+":
        found = sampler.sampled(matrix, accuracy, attempt)
        if (total := exact(found.matrix).resolved()).unfactored:
            return None
        term, dropped = compressed(total, 0.0, _TRUNCATION_SHARE * rtol, max_rank)
        norm = math.hypot(small.norm(term.core), dropped)
        if found.error <= (1 - _TRUNCATION_SHARE) * rtol * norm or not found.is_vouched:
            break
        accuracy = Accuracy(_SAMPLING_SHARE * rtol * norm)
    error = math.hypot(found.error, dropped)
    return Approximation(term, error and error / max(norm, error), found.is_vouched)


def approximated(
    matrix: LazySum,
    rtol: float,
    max_rank: int,
    records: dict[str, Record],
    step: int,
    key: str,
    seed: int,
) -> Approximation:
    """An orthonormal term near `matrix`."""
    sampler = Sampler(records, step, seed, insists_on=2 * max_rank)
    if (found := _from_samples(matrix, rtol, max_rank, sampler, key)) is not None:
        if found.is_vouched or math.prod(matrix.shape) > MOST_READ_ENTRIES:
            return found
        error = _true_error(matrix, found.term)
        if error <= max(rtol, _ROUNDOFF * epsilon(matrix.dtype)):
            return Approximation(found.term, error)
    term = truncated_term(matrix, max_rank, rtol, None, exact_side=0)
    return Approximation(term, _true_error(matrix, term) if len(term.core) == max_rank else 0.0)
