"""A formula at a weighted sample of its rows and columns, and the error that it may have."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from portabug._foundations.errors import NonFiniteError
from portabug._foundations.types import Small, epsilon
from portabug._sampling.formula import Box, Formula
from portabug.backend import small

# The least error that is asked for: in units of the roundoff of the entries, and at most in ε‖G‖.
_ROUNDOFF, _MOST_ROUNDOFF = 16, 4096
# A direction in which both parts of a complex number move by at least one, and not alike.
_OBLIQUE = 1 + 1.4j


class NonFiniteEntries(NonFiniteError):
    """The term itself holds NaN or inf, and not only some number that is derived from it."""


class Accuracy(NamedTuple):
    """The error may be `absolute`, or `relative` times the norm, or else roundoff."""

    absolute: float = 0.0
    relative: float = 0.0
    #: Whether each row is held to its own roundoff.
    by_rows: bool = False

    def scaled(self, share: float) -> Accuracy:
        return Accuracy(share * self.absolute, share * self.relative, self.by_rows)


class Witnesses(NamedTuple):
    """The lines that stand for one side: a landmark for each cell, and then its farthest member."""

    points: Small
    sizes: Small
    #: With these, a norm over the points estimates that over all lines.
    weights: Small

    @staticmethod
    def of(points: Small, sizes: Small) -> Witnesses:
        return Witnesses(points, sizes, np.sqrt(np.concatenate([sizes, sizes]) / 2))


class Sample:
    """The term where the witnesses of both sides cross."""

    def __init__(self, formula: Formula, sides: Sequence[Witnesses], accuracy: Accuracy) -> None:
        self.formula, self.sides = formula, sides
        self._tiles = formula.tiles(sides[0].points, sides[1].points)
        self.entries = formula.of_tiles(self._tiles)
        self._weights = sides[0].weights[:, None] * sides[1].weights
        self.weighted = self.entries * self._weights
        self.norm = small.norm(self.weighted)
        if not math.isfinite(self.norm):
            raise NonFiniteError if np.isfinite(self.entries).all() else NonFiniteEntries
        self.allowed = max(accuracy.absolute, accuracy.relative * self.norm)
        #: How much more an error counts in each row, and what it may then add up to.
        self.emphasis, self.limit = np.ones(len(self.entries)), self.allowed
        if self.allowed < _MOST_ROUNDOFF * epsilon(formula.dtype) * self.norm:
            self._allow_roundoff(accuracy.by_rows)

    def _change(self, tiles: list[Small], entries: Small) -> Small:
        change = abs(self.formula.of_tiles(tiles) - entries)
        return np.where(np.isnan(change), np.inf, change)

    def _allow_roundoff(self, by_rows: bool) -> None:
        eps = max(epsilon(self.formula.dtype), *(epsilon(X.dtype) for X in self._tiles))
        # Unequal shifts, so that those of a difference do not cancel.
        shifts = (x.roundoff(*(side.points for side in self.sides)) for x in self.formula.operands)
        moved = [
            X + (1 + k % 3) * shift
            for k, (X, shift) in enumerate(zip(self._tiles, shifts, strict=True))
        ]
        change = self._change(moved, self.entries)
        most = _MOST_ROUNDOFF / _ROUNDOFF * eps * small.largest(self.entries)
        noise = _ROUNDOFF * (np.minimum(change, most) + eps * abs(self.entries))
        self.allowed = self.limit = max(self.allowed, small.norm(noise * self._weights))
        if by_rows:
            rows = np.linalg.norm(noise / self.norm * self.sides[1].weights, axis=1)
            self.emphasis = rows.max() / np.maximum(rows, 1e-100 * rows.max())
            self._weights = self._weights * self.emphasis[:, None]
            self.weighted = self.entries * self._weights
            self.limit = small.norm(noise * self._weights)

    def gain(self, index: int) -> float:
        """The largest slope of the term in one operand."""
        corner = tuple(slice(len(side.sizes), None) for side in self.sides)
        tiles = [X[corner] for X in self._tiles]
        shift = math.sqrt(epsilon(tiles[index].dtype)) * small.largest(tiles[index])
        tiles[index] = tiles[index] + shift * (_OBLIQUE if tiles[index].dtype.kind == "c" else 1)
        change = small.largest(self._change(tiles, self.entries[corner]))
        return change and change / shift

    def hidden(self, rows: Box, columns: Box) -> Small:
        """For each block of two cells, a bound on the norm of what no sample need show."""
        down, across = (np.sqrt(side.sizes) for side in self.sides)
        weights = np.outer(down * np.maximum(*np.split(self.emphasis, 2)), across)
        hidden: Small = np.where(weights > 0, self.formula.roughness(rows, columns) * weights, 0.0)
        return hidden
