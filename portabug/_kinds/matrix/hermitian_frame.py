"""The frame of a state U S Uᴴ, in which one basis serves both sides."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from portabug._algebra.lazy_sum import LazySum
from portabug._array.matrices import LowRank, term_of
from portabug._bases.basis import Basis
from portabug._bases.mirrored import MirroredBasis, MirroredCoordinates
from portabug._bases.round_trips import Routine, together
from portabug._foundations.types import Small, Tall
from portabug._kinds.frame import Spaces
from portabug._kinds.matrix.coordinates import FrameSlope, LocatedTerm, Point
from portabug._kinds.matrix.frame import MatrixFrame, Placed
from portabug._kinds.matrix.hermitian_sums import HermitianSum
from portabug._kinds.matrix.structure import HERMITIAN, Spectrum, Structure
from portabug._state.outcome import Removal
from portabug.backend import small


class HermitianFrame(MatrixFrame):
    """Every F is known to be Hermitian. So Fᴴ U is F U, and the L-step is the K-step."""

    def _open(self, Y: LowRank, capacity: int, first: LazySum | None) -> tuple[Small, Small]:
        U, _, W = term_of(Y)
        self.left = self._new_basis(Y, 0, capacity)
        self.right = MirroredBasis(self.left)
        self.right.declare(W, self.left.correction)  # So that `first` does not locate it.
        left, *_ = together(self.backend, self.left.adopt(U), *self._locating_early(first))
        self.right.declare(W, left.conj())
        return left, left.conj()

    @property
    def growing(self) -> tuple[Basis, ...]:
        return (self.left,)

    def _factors(self, point: Point) -> list[Tall]:
        (U,) = self.backend.defer([self.left.expand(point.left)])
        W = self.backend.conj(U)
        return [U, U if W is U else self.backend.defer([W])[0]]

    def point(self, S: Small, rank: int | None = None) -> Point:
        spectrum = Spectrum(S, HERMITIAN)
        return _point(spectrum.vectors[:, :rank], spectrum.values[:rank])

    def included(self, Y: LowRank) -> Small:
        U, core, _ = term_of(Y)
        (u,) = together(self.backend, self.left.include(U))
        self.note_outside([(self.left, U, u, math.sqrt(2) * core)])
        S: Small = u @ core @ small.adjoint(u)
        return S

    def _locating(self, F: LazySum) -> list[Routine[Any]]:
        if not isinstance(F, HermitianSum):
            return super()._locating(F)
        return [self.left.locate([X for A, _, Z in F.one_sided for X in (A, Z)])]

    def _located(self, F: LazySum) -> list[LocatedTerm]:
        if not isinstance(F, HermitianSum):
            return super()._located(F)
        (found,) = together(self.backend, *self._locating(F))
        cores, rights = (term.core for term in F.one_sided), map(MirroredCoordinates, found[1::2])
        return list(zip(found[::2], cores, rights, strict=True))

    def _factor_pairs(self, F: LazySum) -> list[tuple[Placed, Placed]]:
        if not isinstance(F, HermitianSum):
            return super()._factor_pairs(F)
        return [((self.left, term.left), (self.left, term.right)) for term in F.one_sided]

    def _extend(self, F: LazySum, slope: FrameSlope) -> None:
        rest = None
        if F.unfactored:
            rest, _ = F.unfactored_products(term_of(self.member(slope.point)).left, None)
        elif not self.rule.is_probing:
            self._release_latest()  # The conjugate of U need not outlast the call of f.
        together(self.backend, self._extending_left(slope, rest))

    def truncate(self, S: Small, spaces: Spaces = None, share: float = 1.0) -> Point:
        return self._truncated(S, spaces, share, HERMITIAN)

    def result(self, S: Small, spaces: Spaces = None) -> Point:
        assert self.rule.structure is not None
        return self._truncated(S, spaces, 1.0, self.rule.structure)

    def _truncated(self, S: Small, spaces: Spaces, share: float, structure: Structure) -> Point:
        rule, space = self.rule, None if spaces is None else spaces[0]
        spectrum = Spectrum(S if space is None else small.adjoint(space) @ S @ space, structure)
        u = spectrum.vectors if space is None else space @ spectrum.vectors
        tails = spectrum.tails()
        rank = rule.rank(tails, self._tolerance(S, tails, tails[0], share))
        if rule.spare and spaces is None and tails[0] < self._norm:
            rank = self._outlasting(rank, u, spectrum.sizes, u.conj(), tails[0])
        point = _point(u[:, :rank], spectrum.kept(rank), spectrum.distance(rank))
        if structure.is_positive:
            lowest = int(np.argmin(spectrum.values))
            self.removal = Removal(
                spectrum.removed,
                max(0.0, -float(spectrum.values[lowest])),
                partial(self.left.expand, u[:, [lowest]]),
                small.norm(self.coordinates(point) - self.origin),
            )
        return point


def _point(u: Small, values: Small, dropped: float = 0.0) -> Point:
    return Point(u, np.diag(values), u.conj(), dropped)
