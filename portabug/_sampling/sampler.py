"""Replacing the entrywise terms of a sum by factored ones, wherever that is cheaper and safe."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from portabug._algebra.entrywise import Entrywise, compiled
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.mosaic import Mosaic, Piece, Span
from portabug._algebra.points import Punctured
from portabug._algebra.rows import ALL
from portabug._algebra.terms import FactoredTerm, Mapped, UnfactoredTerm
from portabug._algebra.traced import Traced
from portabug._foundations.errors import NonFiniteError
from portabug._foundations.types import epsilon
from portabug._sampling.formula import Formula
from portabug._sampling.orthonormal import compressed
from portabug._sampling.sample import Accuracy, NonFiniteEntries
from portabug._sampling.skeleton import Lines, Search, Skeleton
from portabug.operators._base import norm_of

# Reading up to so many entries takes less time than a round of sampling.
FEWEST_ENTRIES = 2**17
# An exact form is used up to this width, and two more for each column of the operands.
_NARROW = 24
# After so many steps, a term starts afresh. Its features may have moved, or become smooth.
_LIFETIME = 32
# An operand that is itself sampled is first read to this relative accuracy, to learn its effect.
_FIRST_LOOK = 1e-4


class Record(NamedTuple):
    """What is known of one term until a certain step."""

    until: int
    #: None if it is read whole.
    lines: Lines | None
    #: For each sampled operand: its error, for a unit of the accuracy that is asked of the term.
    shares: tuple[float, ...] = ()


class Sampled(NamedTuple):
    matrix: LazySum
    #: An estimate of the distance from the sum that was given.
    error: float = 0.0
    is_vouched: bool = True

    def plus(self, other: Sampled) -> Sampled:
        is_vouched = self.is_vouched and other.is_vouched
        return Sampled(self.matrix.plus(other.matrix), self.error + other.error, is_vouched)


def is_worth_sampling(shape: tuple[int, int]) -> bool:
    return shape[0] * shape[1] > FEWEST_ENTRIES


def _parts(term: UnfactoredTerm) -> list[LazySum]:
    """The sums in which a term is linear."""
    if isinstance(term, Mapped):
        return [LazySum.of(term.inner)]
    if isinstance(term, Mosaic):
        return [piece.content for piece in term.pieces]
    return [term.inner] if isinstance(term, Punctured) else []


def _is_narrow(term: Entrywise) -> bool:
    if (width := term.width()) is None:
        return False
    return width <= _NARROW + 2 * sum(leaf.width() or 0 for leaf in term.leaves)


def _formulas(matrix: LazySum) -> Iterator[Entrywise]:
    """The entrywise terms within a sum that have no narrow exact form."""
    for _, term in matrix.unfactored:
        if isinstance(term, Entrywise) and not _is_narrow(term):
            yield term
        for part in _parts(term):
            yield from _formulas(part)


def narrowed(matrix: LazySum) -> LazySum:
    """The sum with all terms in their exact factored form that have a narrow one."""
    if isinstance(matrix, Traced):
        return matrix.changed(narrowed)
    result = matrix.only(matrix.factored)
    for pair in matrix.unfactored:
        part = matrix.only(unfactored=(pair,))
        is_exact = pair[1].width() is not None and not any(_formulas(part))
        is_exact = is_exact and (isinstance(pair[1], Entrywise) or matrix.factoring_pays(pair[1]))
        result = result.plus(part.expanded() if is_exact else part)
    return result


class Sampler:
    """For one step. It reads and updates `records`, in which a key names each term."""

    def __init__(
        self, records: dict[str, Record], step: int, seed: int, insists_on: int = 0
    ) -> None:
        """With `insists_on`, terms up to that rank are sampled even if nothing vouches for them."""
        self.records, self._step, self._insists_on = records, step, insists_on
        self._turn = (seed + step) % 2**31

    def _can_factor(self, term: UnfactoredTerm) -> bool:
        if term.width() is not None:
            return True
        if isinstance(term, Entrywise):
            is_known = term.has_bound or bool(self._insists_on)
            return is_known and all(
                self._can_factor(x) for X in term.leaves for _, x in X.unfactored
            )
        parts = _parts(term)
        return bool(parts) and all(self._can_factor(x) for X in parts for _, x in X.unfactored)

    def sampled(
        self, matrix: LazySum, accuracy: Accuracy, key: str, is_all: bool = True
    ) -> Sampled:
        """What cannot be sampled stays as it is. `is_all` says that each entry counts."""
        if not (matrix.unfactored and is_worth_sampling(matrix.shape)):
            return Sampled(matrix)
        matrix = narrowed(matrix)
        direct, wrapped, others = [], [], []
        for pair in matrix.unfactored:
            if isinstance(pair[1], Entrywise):
                (direct if self._can_factor(pair[1]) else others).append(pair)
            else:
                (wrapped if any(_formulas(LazySum.of(pair[1]))) else others).append(pair)
        result = Sampled(matrix.only(matrix.factored, tuple(others)))
        share = accuracy.scaled(1 / max(1, bool(direct) + len(wrapped)))
        if direct:
            result = result.plus(
                self._direct(matrix.only(unfactored=tuple(direct)), share, key, is_all)
            )
        for i, (weight, term) in enumerate(wrapped):
            found = self._wrapped(term, _divided(share, abs(weight)), f"{key}.{i}")
            part = matrix.only().plus(found.matrix).scaled(weight)
            result = result.plus(found._replace(matrix=part, error=abs(weight) * found.error))
        return result

    def _wrapped(self, term: UnfactoredTerm, accuracy: Accuracy, key: str) -> Sampled:
        parts, gain = _parts(term), 1.0
        if isinstance(term, Mapped):
            operators = filter(None, (term.left, term.right))
            gain = math.prod(norm_of(A, term.backend, term.dtype) for A in operators)
        count = sum(is_worth_sampling(part.shape) for part in parts)
        share = _divided(accuracy, gain).scaled(1 / max(1, count))
        found = [self.sampled(X, share, f"{key}.{i}", is_all=False) for i, X in enumerate(parts)]
        if isinstance(term, Mapped):
            matrix = found[0].matrix if term.left is None else found[0].matrix.mapped(term.left)
            matrix = matrix if term.right is None else matrix.T.mapped(term.right).T
        elif isinstance(term, Mosaic):
            pieces = [
                Piece(new.matrix, Span(old.rows.places, ALL), Span(old.columns.places, ALL))
                for old, new in zip(term.pieces, found, strict=True)
            ]
            matrix = LazySum.of(Mosaic(term.backend, term.shape, term.dtype, pieces))
        else:
            assert isinstance(term, Punctured)
            matrix = LazySum.of(Punctured(found[0].matrix, term.holes))
        error = sum(each.error for each in found)
        return Sampled(matrix, error and gain * error, all(each.is_vouched for each in found))

    def _direct(self, matrix: LazySum, accuracy: Accuracy, key: str, is_all: bool) -> Sampled:
        key = f"{key}:{matrix.shape[0]}x{matrix.shape[1]}"
        record = self.records.get(key)
        if record is None or record.until <= self._step:
            record = None
        elif record.lines is None:
            return Sampled(matrix)
        try:
            found, record = self._with_operands(matrix, accuracy, key, record)
        except NonFiniteError as error:
            is_exact = not any(X.unfactored for X in compiled(matrix)[1])
            is_certain = is_all and is_exact and isinstance(error, NonFiniteEntries)
            return Sampled(_not_finite(matrix) if is_certain else matrix)
        self.records[key] = record
        return found

    def _with_operands(
        self, matrix: LazySum, accuracy: Accuracy, key: str, record: Record | None
    ) -> tuple[Sampled, Record]:
        """Operands that are sampled themselves get the accuracy that their effect calls for."""
        (program, leaves), (n, m) = compiled(matrix), matrix.shape
        leaves = [narrowed(X) if X.unfactored else X for X in leaves]
        nested = [i for i, X in enumerate(leaves) if X.unfactored]
        record = record or Record(self._step + _LIFETIME, None)
        shares, unit = record.shares, accuracy.absolute or accuracy.relative
        most_rank = self._insists_on or min(matrix.width() or n, n * m // (3 * (n + m)))
        for _ in range(4):
            is_known = len(shares) == len(nested)
            asked = [Accuracy(x * unit) for x in shares] if is_known else []
            asked = asked or [Accuracy(relative=_FIRST_LOOK * bool(unit))] * len(nested)
            inner = [
                self._operand(leaves[i], each, f"{key}/{i}")
                for i, each in zip(nested, asked, strict=True)
            ]
            if any(each.matrix.unfactored for each in inner):
                break
            factored = dict(enumerate(leaves)) | {
                i: x.matrix for i, x in zip(nested, inner, strict=True)
            }
            formula = Formula(program, list(factored.values()), matrix.dtype)
            search = Search(formula, accuracy, self._turn, most_rank, bool(self._insists_on))
            if (found := search.skeleton(record.lines)) is None:
                break
            record, gains = record._replace(lines=found.lines), list(map(found.sample.gain, nested))
            effect = sum(x.error and gain * x.error for gain, x in zip(gains, inner, strict=True))
            ideal = tuple(
                found.sample.allowed / (2 * len(nested) * gain * unit) if gain * unit else 0.0
                for gain in gains
            )
            is_fit = is_known and all(
                x / 16 <= y <= 2 * x for x, y in zip(ideal, shares, strict=True)
            )
            if is_fit or not unit:
                # The roundoff of an operand may exceed what is allowed, but not swamp the term.
                if effect > max(2 * found.sample.allowed, _lost_digits(found)):
                    break
                is_vouched = found.is_vouched and all(each.is_vouched for each in inner)
                result = matrix.only(() if found.term is None else (found.term,))
                return Sampled(result, found.error + effect, is_vouched), record._replace(
                    shares=shares
                )
            shares = ideal
        return Sampled(matrix), Record(self._step + min(self._step, _LIFETIME), None)

    def _operand(self, leaf: LazySum, accuracy: Accuracy, key: str) -> Sampled:
        found = self.sampled(leaf, accuracy.scaled(0.5), key, is_all=False)
        if found.matrix.width() is None or any(_formulas(found.matrix)):
            return found
        matrix = found.matrix.expanded()
        if not any(_formulas(leaf)):
            return found._replace(matrix=matrix)
        term, dropped = compressed(matrix, accuracy.scaled(0.5))
        return Sampled(matrix.only((term,)), found.error + dropped, found.is_vouched)


def _lost_digits(found: Skeleton) -> float:
    return float(epsilon(found.sample.formula.dtype) ** (2 / 3) * found.sample.norm)


def _divided(accuracy: Accuracy, gain: float) -> Accuracy:
    """For a sum that is multiplied by something of this size."""
    return accuracy._replace(absolute=accuracy.absolute / gain if gain > 0 else 0.0)


def _not_finite(matrix: LazySum) -> LazySum:
    """Reading the other entries would only find the same."""
    (left,), core, (right,) = matrix.only().joined()
    return matrix.only((FactoredTerm(left, np.nan * core, right),))
