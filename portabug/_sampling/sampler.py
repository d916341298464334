"""Replacing the entrywise terms of a sum by factored ones, wherever that is cheaper and safe."""

from __future__ import annotations

import math
from collections import defaultdict
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from portabug._algebra import ranges
from portabug._algebra.compress import compressed
from portabug._algebra.entries import Punctured
from portabug._algebra.entrywise import Entrywise
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.mosaic import Mosaic, Piece, Span
from portabug._algebra.rows import ALL
from portabug._algebra.terms import Contents, FactoredTerm, Mapped, UnfactoredTerm
from portabug._foundations.errors import NonFiniteError
from portabug._foundations.types import epsilon
from portabug._sampling import forms
from portabug._sampling.forms import factors_of_constant, may_be_factored
from portabug._sampling.formula import Formula
from portabug._sampling.records import Record
from portabug._sampling.sample import Accuracy, NonFiniteEntries
from portabug._sampling.skeleton import Lines, Search, Skeleton
from portabug.operators._base import norm_of

# After so many steps, a term starts afresh. Its features may have moved, or become smooth.
_LIFETIME = 32
# An operand that is itself sampled is first read to this relative accuracy, to learn its effect.
_FIRST_LOOK, _MOST_LOOKS = 1e-4, 4
# It keeps its accuracy while that is no more than so many times too loose, or too tight.
_LOOSE, _TIGHT = 2, 16


class Sampled(NamedTuple):
    matrix: LazySum
    #: An estimate of the distance from the sum that was given.
    error: float = 0.0
    is_vouched: bool = True


class Sampler:
    """For one step. It reads and updates `records`, in which a key names each term."""

    def __init__(
        self, records: dict[str, Record], step: int, seed: int, insists_on: int = 0
    ) -> None:
        """With `insists_on`, terms up to that rank are sampled even if nothing vouches for them."""
        self._records, self._step, self._insists_on = records, step, insists_on
        # A term that two others use need not be sampled twice.
        self._done: dict[Entrywise, Sampled] = {}
        self._turn = (seed + step) % 2**31

    def sampled(
        self, matrix: LazySum, accuracy: Accuracy, key: str, is_all: bool = True
    ) -> Sampled:
        """What cannot be sampled stays as it is. `is_all` says that no entry is cut out later."""
        if not (matrix.unfactored and forms.is_worth_sampling(matrix.shape)):
            return Sampled(matrix)
        matrix = forms.narrowed(matrix)
        direct, others = [], []
        # Terms that apply operators to the same term are listed under it.
        uses: dict[UnfactoredTerm, list[tuple[complex, UnfactoredTerm]]] = defaultdict(list)
        for weight, given in matrix.unfactored:
            term = forms.with_odd_rows_apart(given)
            if forms.parts_of(term) and forms.is_formula(term):
                uses[term.inner if isinstance(term, Mapped) else term].append((weight, term))
            elif isinstance(term, Entrywise) and forms.can_factor(term, not self._insists_on):
                direct.append((weight, term))
            else:
                others.append((weight, term))
        share = accuracy.scaled(1 / max(1, bool(direct) + len(uses)))
        found = [self._used(*each, share, f"{key}.{i}") for i, each in enumerate(uses.items())]
        if len(direct) > 1:  # Their sum needs fewer lines than they do one by one.
            summands = [matrix.only(unfactored=tuple(direct))]
            direct = [(1.0, Entrywise(ranges.same, summands, matrix.dtype, ranges.same))]
        for weight, term in direct:
            part, error, is_vouched = self._entrywise(
                term, _divided(share, abs(weight)), key, is_all
            )
            found.append(Sampled(part.scaled(weight), abs(weight) * error, is_vouched))
        rest = matrix.only(matrix.factored, tuple(others))
        return _joined(reduce(LazySum.plus, (x.matrix for x in found), rest), found)

    def _used(
        self,
        term: UnfactoredTerm,
        uses: list[tuple[complex, UnfactoredTerm]],
        accuracy: Accuracy,
        key: str,
    ) -> Sampled:
        """The sum of the uses of a term: itself, or operators that act on it."""
        term = forms.with_odd_rows_apart(term)
        gain = sum(abs(weight) * _amplification(use) for weight, use in uses)
        accuracy, parts = _divided(accuracy, gain), forms.parts_of(term) or [LazySum.of(term)]
        share = accuracy.scaled(1 / max(1, sum(forms.is_worth_sampling(X.shape) for X in parts)))
        found = [self.sampled(X, share, f"{key}.{i}", is_all=False) for i, X in enumerate(parts)]
        matrix = _with_parts(term, [x.matrix for x in found])
        results = (_as_used(use, matrix).scaled(weight) for weight, use in uses)
        total = _joined(reduce(LazySum.plus, results), found)
        return total._replace(error=total.error and gain * total.error)

    def _entrywise(self, term: Entrywise, accuracy: Accuracy, key: str, is_all: bool) -> Sampled:
        if term in self._done and self._done[term].error <= accuracy.absolute:
            return self._done[term]
        key = f"{key}:{term.shape[0]}x{term.shape[1]}"
        record = self._records.get(key)
        if record is None or record.until <= self._step:
            record = Record(self._step + _LIFETIME, None)
        elif record.lines is None:
            return Sampled(LazySum.of(term))
        try:
            found = self._with_operands(term, accuracy, key, record)
        except NonFiniteError as error:
            is_exact = is_all and not any(map(forms.is_inexact, term.leaves))
            is_certain = is_exact and isinstance(error, NonFiniteEntries)
            return Sampled(_not_finite(term) if is_certain else LazySum.of(term))
        if found is None:  # Each new try waits longer.
            self._records[key] = Record(self._step + min(self._step, _LIFETIME), None)
            return Sampled(LazySum.of(term))
        self._done[term] = found
        forms.note_reading(term, "sampled")
        return found

    def _with_operands(
        self, term: Entrywise, accuracy: Accuracy, key: str, record: Record
    ) -> Sampled | None:
        """Operands that are sampled themselves get the accuracy that their effect calls for."""
        nested = [i for i, X in enumerate(term.leaves) if forms.is_inexact(X)]
        unit, leaves = accuracy.absolute or accuracy.relative, list(map(forms.exact, term.leaves))
        done = self._done
        for _ in range(_MOST_LOOKS):
            self._done = dict(done)  # The last look must not depend on those before it.
            asked = [Accuracy(share * unit) for share in record.shares]
            if len(asked) != len(nested):
                asked = [Accuracy(relative=_FIRST_LOOK * bool(unit))] * len(nested)
            inner = [
                self._operand(term.leaves[i], x, f"{key}/{i}")
                for i, x in zip(nested, asked, strict=True)
            ]
            for i, operand in zip(nested, inner, strict=True):
                leaves[i] = operand.matrix
            if (found := self._skeleton(term, leaves, accuracy, record.lines)) is None:
                return None
            gains, allowed = list(map(found.sample.gain, nested)), found.sample.allowed
            ideal = tuple(
                allowed / (2 * len(nested) * g * unit) if g * unit else 0.0 for g in gains
            )
            if not unit or _are_near(record.shares, ideal):
                break
            record = Record(record.until, found.lines, ideal)
        else:
            return None
        effect = sum(x.error and gain * x.error for gain, x in zip(gains, inner, strict=True))
        # The roundoff of an operand may exceed what is allowed, but must not swamp the term.
        if effect > max(_LOOSE * allowed, epsilon(term.dtype) ** (2 / 3) * found.sample.norm):
            return None
        self._records[key] = Record(record.until, found.lines, record.shares)
        matrix = LazySum(term.backend, term.shape, term.dtype, (found.term,) if found.term else ())
        is_vouched = found.is_vouched and all(x.is_vouched for x in inner)
        return Sampled(matrix, found.error + effect, is_vouched)

    def _skeleton(
        self, term: Entrywise, leaves: list[LazySum], accuracy: Accuracy, lines: Lines | None
    ) -> Skeleton | None:
        if any(leaf.unfactored for leaf in leaves):
            return None
        widest = forms.widest_useful(term.shape)
        most_rank = self._insists_on or min(term.width() or widest, widest)
        formula = Formula(term.program, leaves, term.dtype)
        return Search(formula, accuracy, self._turn, most_rank, bool(self._insists_on)).skeleton(
            lines
        )

    def _constant(self, weight: complex, term: Any, key: str) -> Sampled:
        """A dense operand. One that has changed is read whole, until it has stayed the same."""
        contents, before = Contents(term.array), self._records.get(key)
        self._records[key] = Record(self._step + _LIFETIME, None, checksum=contents.checksum)
        has_changed = before is not None and before.checksum != contents.checksum
        if has_changed or (found := factors_of_constant(contents)) is None:
            return Sampled(LazySum.of(term).scaled(weight))
        return Sampled(LazySum.of(term).only(found[:1]).scaled(weight), abs(weight) * found[1])

    def _operand(self, leaf: LazySum, accuracy: Accuracy, key: str) -> Sampled:
        """As one narrow term, since each column is a coordinate of the term that uses it."""
        dense = [pair for pair in leaf.unfactored if may_be_factored(pair[1])]
        rest = leaf.only(leaf.factored, tuple(x for x in leaf.unfactored if x not in dense))
        parts = [self.sampled(rest, accuracy.scaled(0.5), key, is_all=False)]
        parts += [self._constant(*pair, f"{key}={i}") for i, pair in enumerate(dense)]
        found = _joined(reduce(LazySum.plus, (x.matrix for x in parts)), parts)
        if (matrix := forms.exact(found.matrix)).unfactored:
            return found
        term, dropped = compressed(matrix, accuracy.absolute / 2, accuracy.relative / 2)
        return Sampled(matrix.only((term,)), found.error + dropped, found.is_vouched)


def _are_near(shares: tuple[float, ...], ideal: tuple[float, ...]) -> bool:
    pairs = zip(shares, ideal, strict=False)
    return len(shares) == len(ideal) and all(y / _TIGHT <= x <= _LOOSE * y for x, y in pairs)


def _joined(matrix: LazySum, parts: list[Sampled]) -> Sampled:
    return Sampled(matrix, sum(x.error for x in parts), all(x.is_vouched for x in parts))


def _amplification(term: UnfactoredTerm) -> float:
    operators = filter(None, (term.left, term.right)) if isinstance(term, Mapped) else ()
    return math.prod(norm_of(A, term.backend, term.dtype) for A in operators)


def _as_used(use: UnfactoredTerm, matrix: LazySum) -> LazySum:
    """With `matrix` in the place of the term that is used."""
    if not isinstance(use, Mapped):
        return matrix
    matrix = matrix if use.left is None else matrix.mapped(use.left)
    return matrix if use.right is None else matrix.T.mapped(use.right).T


def _with_parts(term: UnfactoredTerm, parts: list[LazySum]) -> LazySum:
    if isinstance(term, Punctured):
        return LazySum.of(Punctured(parts[0], term.holes))
    if isinstance(term, Entrywise) and term.linear_map and forms.parts_of(term):
        return term.linear_map(parts[0])
    if not isinstance(term, Mosaic):
        return parts[0]
    pieces = [
        Piece(part, Span(old.rows.places, ALL), Span(old.columns.places, ALL))
        for old, part in zip(term.pieces, parts, strict=True)
    ]
    return LazySum.of(Mosaic(term.backend, term.shape, term.dtype, pieces))


def _divided(accuracy: Accuracy, gain: float) -> Accuracy:
    """For a sum that is multiplied by something of this size."""
    return Accuracy(accuracy.absolute / gain if gain > 0 else 0.0, *accuracy[1:])


def _not_finite(term: Entrywise) -> LazySum:
    """Reading the other entries would only find the same."""
    zero = LazySum.of(term).only()
    (left,), core, (right,) = zero.joined()
    return zero.only((FactoredTerm(left, np.nan * core, right),))
