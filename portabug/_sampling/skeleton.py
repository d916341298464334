"""One factored term for a formula, from lines that are kept from call to call.

A round looks at the matrix in four ways, and adds landmarks where one of them finds fault.

1. No line may lie far from all landmarks.
2. On each block of two cells, the formula must be smooth, or have too small a range to matter.
3. The skeleton must match the formula at the members that lie farthest from their landmarks.
4. It must match the whole of a few more lines. With new pivots, it must match those of all
   witnesses. A pivot that is new or has grown must have a witness beside it.

A polynomial has no features but those of its operands. So it keeps its cells, and skips the first
two looks, while their witnesses give the Gram matrices of all factors about right.

A round that passes changes nothing, so the same call always gives the same result.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from portabug._algebra.terms import FactoredTerm
from portabug._bases.round_trips import Routine, together
from portabug._foundations.types import Indices, Small
from portabug._sampling.cells import Cells, Cloud, cloud_of
from portabug._sampling.factors import Factors, all_lines, factors_of
from portabug._sampling.fit import Cross, Fit, kept_fit, new_fit
from portabug._sampling.formula import Formula
from portabug._sampling.sample import Accuracy, Sample, Witnesses
from portabug.backend import small

_MOST_ROUNDS, _MOST_LANDMARKS, _EVEN_LANDMARKS = 64, 1024, 24
# A poor fit may split this many cells in a round, or as many as its rank if that is more.
_SPLITS = 24
# No landmark is farther than 1 from the origin. A cell that reaches beyond the first length calls
# for a split of all that reach beyond the second.
_WIDEST_CELL, _WIDE_CELL = 0.5, 0.4
# The share of the allowed error that may be hidden from the samples.
_HIDDEN_SHARE = 0.5
# Lines whose fault is this share of the worst are added with it.
_NEAR_WORST = 0.1


class Side(NamedTuple):
    """What is kept of the rows or the columns."""

    landmarks: Indices
    #: The farthest member and the size of each cell, if the cells are kept.
    farthest: Indices | None = None
    sizes: Small | None = None


class Lines(NamedTuple):
    sides: tuple[Side, ...]
    pivots: Cross | None = None


class Skeleton(NamedTuple):
    term: FactoredTerm | None
    #: An estimate of the distance from the formula.
    error: float
    lines: Lines
    sample: Sample
    #: Whether all four looks found it right.
    is_vouched: bool = True


def _rough_cells(sample: Sample, cells: Sequence[Cells], hidden: Small) -> list[Small]:
    """Those to split. A side is spared where its lines are not what makes a block rough."""
    rows, columns = (each.box for each in cells)
    least = _HIDDEN_SHARE * sample.limit / math.sqrt(np.count_nonzero(hidden))
    least = max(least, _NEAR_WORST**3 * np.max(hidden, where=np.isfinite(hidden), initial=0))
    is_rough = hidden >= min(least, hidden.max())
    by_rows = sample.hidden(rows, columns._replace(radius=0 * columns.radius)) >= least
    by_columns = sample.hidden(rows._replace(radius=0 * rows.radius), columns) >= least
    masks = is_rough & (by_rows | ~by_columns), (is_rough & (by_columns | ~by_rows)).T
    return [np.asarray(mask.any(axis=1)) for mask in masks]


def _worst_cells(fit: Fit) -> list[Small]:
    """Enough to double the rank. Near roundoff, all cells err alike."""
    most = max(*fit.core.shape, _SPLITS)
    faults = (np.split(np.linalg.norm(fit.errors, axis=axis), 2)[1] for axis in (1, 0))
    return [x >= max(_NEAR_WORST * x.max(), np.sort(x)[-most:][0]) for x in faults]


def _farthest(cells: Sequence[Cells], chosen: Sequence[Small]) -> list[Indices]:
    return [each.farthest[mask] for each, mask in zip(cells, chosen, strict=True)]


class _Fault(Exception):
    """Ends a round. Its argument has better lines, or is None if the search has to give up."""


class Search:
    """One that `insists` goes on without what it cannot mend, and says so in the result."""

    def __init__(
        self, formula: Formula, accuracy: Accuracy, turn: int, most_rank: int, insists: bool
    ) -> None:
        self._formula, self._accuracy, self._turn = formula, accuracy, turn
        self._most_rank, self._insists, self._backend = most_rank, insists, formula.backend
        self._is_vouched = self._may_grow = True

    def skeleton(self, kept: Lines | None) -> Skeleton | None:
        """None if it cannot be vouched for at less than the cost of all entries."""
        lines, formula, found = kept or self._first_lines(), self._formula, None
        witnesses = (
            side.landmarks
            if side.farthest is None
            else np.concatenate([side.landmarks, side.farthest])
            for side in lines.sides
        )
        pairs = list(zip(formula.points, witnesses, strict=True))
        self._clouds: list[Cloud] = together(
            self._backend, *(cloud_of(self._backend, *x, formula.is_orthonormal) for x in pairs)
        )
        if lines.sides[0].farthest is not None and not formula.may_hide:
            found = self._with_kept_cells(lines)
        found = found or self._by_rounds(lines)
        # Landmarks that features have left behind may have taken up the room.
        return found if found or kept is None else self._by_rounds(self._first_lines())

    def _first_lines(self) -> Lines:
        sides = []
        for X in self._formula.points:
            even = np.linspace(0, X.shape[0] - 1, _EVEN_LANDMARKS).astype(np.intp)
            sides.append(Side(np.union1d(self._backend.pivot_rows(X), even)))
        return Lines(tuple(sides))

    def _is_felt(self, side: int) -> Small:
        return self._formula.is_felt(side, self._clouds[side].scales, self._clouds[1 - side].scales)

    def _are_alike(self, sides: Sequence[Witnesses]) -> bool:
        """Whether the witnesses resemble all lines. They seldom need a coordinate excused."""
        return all(
            cloud.is_resembled_by(x) or cloud.is_resembled_by(x, self._is_felt(side))
            for side, (cloud, x) in enumerate(zip(self._clouds, sides, strict=True))
        )

    def _with_kept_cells(self, lines: Lines) -> Skeleton | None:
        sides = []
        for cloud, side in zip(self._clouds, lines.sides, strict=True):
            assert side.sizes is not None
            sides.append(Witnesses.of(cloud.known, side.sizes))
        if not self._are_alike(sides):
            return None
        sample = Sample(self._formula, sides, self._accuracy)
        if (fit := kept_fit(sample, lines.pivots)) is None or fit.has_grown:
            return None
        factors = factors_of(sample, fit, self._turn)
        if max(factors.excess) > 1 or factors.extrapolates:
            return None
        error = _total(sample, fit.error, max(factors.excess))
        return Skeleton(factors.term, error, lines, sample)

    def _is_affordable(self, lines: Lines, share: float = 1.0) -> bool:
        (n, m), (rows, columns) = self._formula.shape, (len(x.landmarks) for x in lines.sides)
        is_short = max(rows, columns) <= share * min(_MOST_LANDMARKS, n, m)
        return is_short and 16 * rows * columns <= share * n * m

    def _by_rounds(self, lines: Lines | None) -> Skeleton | None:
        if lines is None or not (self._insists or self._is_affordable(lines)):
            return None
        for left in reversed(range(_MOST_ROUNDS)):
            self._is_vouched, self._may_grow = self._formula.bound is not None, left > 0
            try:
                return self._round(lines)
            except _Fault as fault:
                if (lines := fault.args[0]) is None:
                    break
        return None

    def _mend(self, cells: Sequence[Cells], added: Sequence[Indices], is_fit: bool = False) -> None:
        """Start a round with more landmarks. If there is no way, one that insists goes on."""
        pairs = list(zip(cells, added, strict=True))
        lines = Lines(tuple(Side(np.union1d(x.landmarks[x.sizes > 0], new)) for x, new in pairs))
        is_new = any(np.setdiff1d(new, x.landmarks).size for x, new in pairs)
        # One that insists leaves room for the lines that the fit needs.
        if (
            is_new
            and self._may_grow
            and self._is_affordable(lines, 0.5 ** (self._insists > is_fit))
        ):
            raise _Fault(lines)
        if not self._insists:
            raise _Fault(None)
        self._is_vouched = False

    def _cells(self, side: int, kept: Side) -> Routine[Cells]:
        formula, others = self._formula, self._clouds[1 - side].scales
        importance = partial(formula.importance, side, others=others) if formula.may_hide else None
        return self._clouds[side].cells(kept.landmarks, self._is_felt(side), importance)

    def _check_lines(self, cells: Sequence[Cells], factors: Factors) -> None:
        if max(factors.excess) > 1:
            self._mend(cells, factors.worst_lines(self._backend), is_fit=True)

    def _round(self, lines: Lines) -> Skeleton:
        formula = self._formula
        cells: list[Cells] = together(self._backend, *map(self._cells, (0, 1), lines.sides))
        if any(each.reach.max() > _WIDEST_CELL for each in cells):
            self._mend(cells, _farthest(cells, [each.reach > _WIDE_CELL for each in cells]))

        sides = [Witnesses.of(each.points, each.sizes) for each in cells]
        sample, unseen = Sample(formula, sides, self._accuracy), 0.0
        if formula.may_hide:
            hidden = sample.hidden(cells[0].box, cells[1].box)
            if not (unseen := small.norm(hidden)) <= _HIDDEN_SHARE * sample.limit:
                self._mend(cells, _farthest(cells, _rough_cells(sample, cells, hidden)))
                unseen = 0.0

        fit = (kept := kept_fit(sample, lines.pivots)) or new_fit(sample)
        if max(fit.core.shape) > self._most_rank:
            self._may_grow = False
        if not fit.error <= sample.limit or max(fit.core.shape) > self._most_rank:
            self._mend(cells, _farthest(cells, _worst_cells(fit)), is_fit=True)

        factors = factors_of(sample, fit, self._turn)
        self._check_lines(cells, factors)

        # These two checks are too dear for every call.
        is_new = kept is None or factors.extrapolates
        unwitnessed = factors.unwitnessed_lines(sample, fit) if is_new or fit.has_grown else []
        if any(map(len, unwitnessed)):
            self._mend(cells, unwitnessed, is_fit=True)
        if is_new:
            self._check_lines(cells, factors_of(sample, fit, self._turn, all_lines))

        keeps_cells = self._is_vouched and not (formula.may_hide or factors.extrapolates)
        keeps_cells = keeps_cells and self._are_alike(sides)
        cell_sides = (
            Side(x.landmarks, x.farthest, x.sizes) if keeps_cells else Side(x.landmarks)
            for x in cells
        )
        error = _total(sample, math.hypot(fit.error, unseen), max(factors.excess))
        lines = Lines(tuple(cell_sides), fit.pivots)
        return Skeleton(factors.term, error, lines, sample, self._is_vouched)


def _total(sample: Sample, error: float, excess: float) -> float:
    """From an error with the sample's emphasis, and one in units of what is allowed."""
    return math.hypot(error / sample.limit, excess) * sample.allowed if sample.limit else error
