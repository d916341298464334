"""The pair of bases in which one step takes place.

With left basis Q and right basis P, a small matrix S stands for Q S Pᵀ. As in `FactoredTerm`,
the right side holds the conjugate of the paper's V.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any, TypeAlias

import numpy as np

from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.terms import FactoredTerm
from portabug._array.matrices import LowRank, backend_of, from_term, term_of, value_of
from portabug._bases.basis import Basis, BasisCoordinates
from portabug._bases.round_trips import Routine, together
from portabug._bases.short import ShortBasis, is_short
from portabug._bases.sketched import SketchedBasis
from portabug._foundations.types import Small, Tall, epsilon
from portabug._kinds.frame import Spaces, has_overshot
from portabug._kinds.matrix.coordinates import (
    FrameSlope,
    LocatedTerm,
    Point,
    distortion,
    with_moments,
    with_normal_part,
)
from portabug._kinds.matrix.curve import MatrixCurve, curve_in
from portabug._kinds.matrix.probe import DIRECTIONS, Probe
from portabug._kinds.matrix.structure import HERMITIAN, Structure
from portabug._state.outcome import Estimate, Outcome, Removal
from portabug._state.truncation import NEGLIGIBLE, PROBE_FLOOR, Truncation
from portabug.backend import small
from portabug.backend.small import tail_norms

_RANGE_FLOOR, _CANCELLING = 64, 16  # In units of the machine epsilon.

# A tall factor, and the basis of its side.
Placed: TypeAlias = tuple[Basis, Tall]


@dataclass(frozen=True, kw_only=True)
class MatrixRule(Truncation):
    probe: Probe
    structure: Structure | None = None

    def for_a_part(self, share: float) -> MatrixRule:
        """Removing negative eigenvalues would spoil the smooth errors that are to cancel."""
        return replace(self.scaled(share), structure=self.structure and HERMITIAN)


def has_short_bases(Y: LowRank) -> bool:
    matrix = value_of(Y)
    return is_short(matrix.backend, matrix.shape, len(matrix.factored[0].core), matrix.dtype)


class MatrixFrame:
    """The `Frame` of a matrix."""

    #: What a structure took from the `result`.
    removal: Removal | None = None

    def __init__(
        self, Y: LowRank, h: float, rule: MatrixRule, extensions: int, first: LazySum | None = None
    ) -> None:
        """If the `first` F to be absorbed is given, it shares the trip that measures Y."""
        self.backend, self.h, self.rule = backend_of(Y), h, rule
        core = term_of(Y).core
        left, right = self._open(Y, (extensions + 1) * max(core.shape), first)
        right = self._with_exact_moments(right)
        self.start, self.rank = Point(left, core, right), len(core)
        self._origin = left @ core @ right.T
        self._norm, self._eps = small.norm(core), epsilon(Y.dtype)
        self._first = self._latest = self.start, Y
        # What the bases left out of h·F: by the tolerance, and because of the rank limit.
        self._neglected = self._missed = 0.0
        self._all_held = True
        #: The most times that the rule's tolerance has been allowed.
        self._shares = 1.0
        #: What they have left out of other states, or of the solutions of equations.
        self.left_out = 0.0
        # Weaker directions of F stay out of the bases. That keeps the bases narrow, and keeps out
        # the roundoff in fast modes, which a long step would amplify.
        self._negligible = 0.0
        if rule.is_probing and (rule.absolute or rule.relative):
            self._negligible = NEGLIGIBLE * rule.tolerance(self._norm) / abs(h)

    def _open(self, Y: LowRank, capacity: int, first: LazySum | None) -> tuple[Small, Small]:
        """Start the bases, and give the coordinates of the factors of Y."""
        U, _, W = term_of(Y)
        self.left, self.right = (self._new_basis(Y, side, capacity) for side in (0, 1))
        adopting = self.left.adopt(U), self.right.adopt(W, self.rule.conserved)
        left, right, *_ = together(self.backend, *adopting, *self._locating_early(first))
        return left, right

    def _new_basis(self, Y: LowRank, side: int, capacity: int) -> Basis:
        kind = (
            SketchedBasis if self.backend.sketches else ShortBasis if has_short_bases(Y) else Basis
        )
        return kind(self.backend, Y.shape[side], Y.dtype, capacity)

    def _locating_early(self, F: LazySum | None) -> list[Routine[Any]]:
        if F is None or self.backend.is_host:
            return []
        if not self.rule.is_probing:
            return self._locating(F)
        probe = self.rule.probe
        probing = [probe.left_directions], [probe.right_directions]
        return [self.left.locate(probing[0]), self.right.locate(probing[1]), *self._locating(F)]

    @property
    def growing(self) -> tuple[Basis, ...]:
        """The bases that new directions must be added to."""
        return self.left, self.right

    def widened(self, S: Small) -> Small:
        return small.padded(S, self.left.width, self.right.width)

    @property
    def origin(self) -> Small:
        return self.widened(self._origin)

    def point(self, S: Small, rank: int | None = None) -> Point:
        left, sigma, right = small.svd(S)
        return Point(left[:, :rank], np.diag(sigma[:rank]), right[:, :rank])

    def coordinates(self, point: Point) -> Small:
        return self.widened(point.left @ point.core @ point.right.T)

    def included(self, Y: LowRank) -> Small:
        U, core, W = term_of(Y)
        left, right = together(self.backend, self.left.include(U), self.right.include(W))
        self.note_outside([(self.left, U, left, core), (self.right, W, right, core.T)])
        S: Small = left @ core @ self._with_exact_moments(right).T
        return S

    def note_outside(self, factors: Sequence[tuple[Basis, Tall, Small, Small]]) -> None:
        """Count what the bases have left out of tall arrays, given with coordinates and weights.

        They take a change below their roundoff for noise. A slow drift is lost in that way.
        """
        if not self.rule.feels_roundoff(self._norm):
            return
        routines = (
            basis.measure([*basis.blocks, X], np.vstack([-basis.correction @ inside @ w, w]))
            for basis, X, inside, w in factors
        )
        sizes = [s * math.sqrt(G.trace().real) for _, G, s in together(self.backend, *routines)]
        self.left_out = max(self.left_out, math.hypot(*sizes))

    def _with_exact_moments(self, right: Small) -> Small:
        """The coordinates of a state's [Vc, V], less the roundoff that would move the moments."""
        if count := self.rule.conserved:
            right = right.copy()
            right[:count], right[:, :count] = 0, np.eye(len(right), count)
        return right

    def _factors(self, point: Point) -> list[Tall]:
        return self.backend.defer([self.left.expand(point.left), self.right.expand(point.right)])

    def member(self, point: Point) -> LowRank:
        if point is self.start:
            return self._first[1]
        if point is not self._latest[0]:
            self._release_latest()
            U, W = self._factors(point)
            self.left.declare(U, point.left)
            self.right.declare(W, point.right)
            self._latest = point, from_term(self.backend, FactoredTerm(U, point.core, W))
        return self._latest[1]

    def _release_latest(self) -> None:
        if self._latest is not self._first:
            self.left.forget(term_of(self._latest[1]).left)
            self.right.forget(term_of(self._latest[1]).right)
            self._latest = self._first

    # The basis update

    def _locating(self, F: LazySum) -> list[Routine[Any]]:
        return [
            self.left.locate([term.left for term in F.factored]),
            self.right.locate([term.right for term in F.factored]),
        ]

    def _located(self, F: LazySum) -> list[LocatedTerm]:
        lefts, rights = together(self.backend, *self._locating(F))
        return [(A, term.core, B) for A, term, B in zip(lefts, F.factored, rights, strict=True)]

    def slope(self, F: LazySum, point: Point) -> FrameSlope:
        return FrameSlope(point, self._located(F), F.only(unfactored=F.unfactored))

    def absorb(self, F: LazySum, point: Point) -> FrameSlope:
        """Extend the bases by F V and Fᴴ U, for the factors U and V of the point."""
        may_spare = not self.rule.is_probing and not self.rule.conserved
        normal, spared = self._by_tangency(F, point) if may_spare else ([], [])
        slope = self.slope(F, point)
        self._extend(F, slope)
        if self.rule.is_probing:
            self._capture(F, slope)
            self._release(F, slope)
        elif spared:
            self.projected(slope)
            slope.terms, slope.lacks_tangent_terms = list(compress(slope.terms, normal)), True
            for basis, X in spared:
                basis.forget(X)
        return slope

    def _factor_pairs(self, F: LazySum) -> list[tuple[Placed, Placed]]:
        """The tall factors of each of a slope's terms."""
        return [((self.left, term.left), (self.right, term.right)) for term in F.factored]

    def _by_tangency(self, F: LazySum, point: Point) -> tuple[list[bool], list[Placed]]:
        """Which terms have neither U nor V as a factor, and the new factors that only others have.

        The others count only through F V and Fᴴ U, so the bases can soon forget their factors.
        """
        pairs = self._factor_pairs(F)
        own = {self.right: point.right, self.left: point.left}
        normal = [all(basis.known(X) is not own[basis] for basis, X in pair) for pair in pairs]
        needed = {id(X) for pair in compress(pairs, normal) for _, X in pair}
        factors = (placed for pair in pairs for placed in pair)
        return normal, [(b, X) for b, X in factors if id(X) not in needed and b.known(X) is None]

    def _extend(self, F: LazySum, slope: FrameSlope) -> None:
        point = slope.point
        rank = self._rank(point) if self.rule.conserved else point.left.shape[1]
        # Conserved moments need F·W on the left, but add nothing on the right.
        u = point.left[:, :rank].conj()
        rows = [(B, core.T.dot(_overlap(A.coordinates, u))) for A, core, B in slope.terms]
        rest_columns = rest_rows = None
        if F.unfactored:
            U, _, W = term_of(self.member(point))
            U = U if U.shape[1] == rank else self.backend.combine([U], np.eye(U.shape[1], rank))
            rest_columns, rest_rows = F.unfactored_products(
                self.backend.conj(W), self.backend.conj(U)
            )
        together(
            self.backend,
            self._extending_left(slope, rest_columns),
            _extended(self.right, rows, rest_rows, self._negligible),
        )

    def _extending_left(self, slope: FrameSlope, rest: Tall | None) -> Routine[None]:
        w = slope.point.right.conj()
        columns = [(A, core.dot(_overlap(B.coordinates, w))) for A, core, B in slope.terms]
        return _extended(self.left, columns, rest, self._negligible, self._emphasis(w))

    def _emphasis(self, w: Small) -> Small | None:
        """Weights for the columns of F V, so that the conserved ones lose only roundoff."""
        if not (self.rule.conserved and self._negligible and self._norm):
            return None
        weights = np.ones(w.shape[1])
        weights[: self.rule.conserved] = max(
            1.0, self._negligible * abs(self.h) / (4 * self._eps * self._norm)
        )
        return weights

    def _distance(self, F: LazySum, slope: FrameSlope) -> float:
        """An estimate of that between F and its projection on the bases."""
        probe = self.rule.probe
        return probe.missed(probe.sample(F), self.projected(slope), self.left, self.right)

    def _capture(self, F: LazySum, slope: FrameSlope) -> None:
        """Enlarge the bases until they hold F to within the tolerance, or reach the rank limit."""
        added, h, rule = 0, abs(self.h), self.rule
        most = rule.leeway.crowded if rule.leeway and not rule.is_damped else 1.0
        while True:
            missed, projected = h * self._distance(F, slope), self.projected(slope)
            size = max(self._norm, h * small.norm(projected))
            tolerance = rule.tolerance((self._norm or size) if rule.is_damped else size)
            if tolerance < missed <= most * tolerance:
                S = self.origin + self.h * projected
                tolerance = self._tolerance(S, tail_norms(small.svd(S)[1]), size)
            is_held = missed <= max(tolerance, PROBE_FLOOR * self._eps * size)
            if not is_held and rule.is_damped:
                # In a long step, terms that cancel leave roundoff that no low rank would hold.
                is_held = missed <= _CANCELLING * self._eps * h * rule.probe.size_of_terms(F)
            if is_held:
                missed = min(missed, tolerance) if self.rule.is_damped else missed
                slope.is_held, self._neglected = True, max(self._neglected, missed)
                return
            count = min(max(DIRECTIONS, added), self.rule.max_rank - added)
            if count <= 0:
                self._missed = max(self._missed, missed)
                return
            self.rule.probe.enlarge(F, self.growing, count, self._negligible)
            if projected.shape == (self.left.width, self.right.width):
                self._neglected = max(self._neglected, missed)
                return  # What is left is roundoff, or spread thinly over many directions.
            added += count

    def _release(self, F: LazySum, slope: FrameSlope) -> None:
        """Stop projecting the factors of a held F, unless an earlier slope may share them."""
        self._all_held = self._all_held and slope.is_held
        if self._all_held:
            self._forget(F, slope)
            slope.terms = []

    def _forget(self, F: LazySum, slope: FrameSlope) -> None:
        for pair, (A, _, B) in zip(self._factor_pairs(F), slope.terms, strict=True):
            for (basis, X), located in zip(pair, (A, B), strict=True):
                if located.outside is not None:
                    basis.forget(X)

    def beyond(self, F: LazySum, slope: FrameSlope) -> float:
        if not self.rule.is_probing:
            return 0.0
        missed = abs(self.h) * self._distance(F, slope)
        return max(0.0, missed - 2 * max(self._missed, self._neglected))

    # The Galerkin step

    def projected(self, slope: FrameSlope) -> Small:
        """The Galerkin projection of F on the present bases."""
        shape = self.left.width, self.right.width
        if slope.is_held:
            slope.projected = small.padded(slope.projected, *shape)
        elif slope.projected.shape != shape:
            slope.projected = self._projection(slope)
        return slope.projected

    def _projection(self, slope: FrameSlope) -> Small:
        shape = self.left.width, self.right.width
        summands = [A.coordinates.dot(M).dot(B.coordinates.T) for A, M, B in slope.terms]
        if slope.rest.unfactored:
            summands.append(self._projected_unfactored(slope.rest))
        total = np.zeros(shape, np.result_type(float, *summands))
        for summand in summands:
            # Whole rows are contiguous, which makes the sum several times faster.
            if summand.shape[1] == shape[1]:
                total[: len(summand)] += summand
            else:
                total[: len(summand), : summand.shape[1]] += summand
        if slope.lacks_tangent_terms:
            return with_normal_part(slope.projected, total, slope.point)
        return total

    def _projected_unfactored(self, F: LazySum) -> Small:
        backend = self.backend
        columns, _ = F.unfactored_products(backend.conj(backend.join(self.right.blocks)), None)
        (product,), _ = backend.evaluate([backend.gram(self.left.blocks, [columns])])
        projected: Small = (
            small.adjoint(self.left.correction) @ product @ self.right.correction.conj()
        )
        return projected

    def increment(self, weights: Iterable[float], slopes: Iterable[FrameSlope]) -> Small:
        pairs = zip(weights, slopes, strict=False)
        terms = [(self.h * weight) * self.projected(slope) for weight, slope in pairs if weight]
        return sum(terms[1:], terms[0]) if terms else np.zeros((self.left.width, self.right.width))

    def _rank(self, point: Point) -> int:
        return int(point.core.shape[1]) - self.rule.conserved

    def spaces(self, slopes: Sequence[FrameSlope]) -> Spaces:
        """orth[U, Uⱼ, Fⱼ Vⱼ, …] and orth[V, Vⱼ, Fⱼᴴ Uⱼ, …], or None if they are the whole bases."""
        rank, conserved = self._rank(self.start), self.rule.conserved
        columns, rows = [], []
        for slope in slopes:
            F = self.projected(slope)
            u, w = slope.point.left[:, : self._rank(slope.point)], slope.point.right[:, conserved:]
            columns += [u, _normalised(F[:, : len(w)] @ w.conj())]
            rows += [w, _normalised(F[: len(u)].T @ u.conj())]
        left = self._span(columns, self.left.width, rank, 0)
        right = self._span(rows, self.right.width, rank, conserved)
        return None if len(left.T) + len(right.T) == len(left) + len(right) else (left, right)

    def _span(self, blocks: list[Small], width: int, rank: int, skipped: int) -> Small:
        # The factors of the start are the first coordinates, so only the others need a QR.
        first = skipped + rank
        new = [small.padded(block, width)[first:] for block in blocks if len(block) > first]
        joined = np.concatenate(new, axis=1) if new else np.zeros((width - first, 0))
        space = small.column_space(joined, _RANGE_FLOOR * self._eps)
        return small.block_diagonal(small.identity(rank), space)

    # Truncation

    def _tolerance(self, S: Small, tails: Small, norm: float, share: float = 1.0) -> float:
        """What S may lose, which has these tails and this norm."""
        if (leeway := self.rule.leeway) is None or not (unit := self.rule.tolerance(norm)):
            return self.rule.tolerance(norm, share)
        motion, tails = small.norm(S - self.origin) / (norm or 1.0), tails / unit
        shares = max(
            leeway.for_motion(motion, tails, self._rank(self.start)), leeway.for_rank(tails)
        )
        self._shares = max(self._shares, shares)
        return self.rule.tolerance(norm, share * shares)

    def truncate(self, S: Small, spaces: Spaces = None, share: float = 1.0) -> Point:
        rule = self.rule
        moments, remainder = S[:, : rule.conserved], S[:, rule.conserved :]
        if spaces is not None:
            remainder = small.adjoint(spaces[0]) @ remainder @ spaces[1].conj()
        left, sigma, right = small.svd(remainder)
        tails = tail_norms(sigma)
        norm = math.hypot(tails[0], small.norm(moments)) if rule.conserved else tails[0]
        rank = rule.rank(tails, self._tolerance(S, tails, norm, share))
        if rule.spare and spaces is None and norm < self._norm:
            rank = self._outlasting(rank, left, sigma, right, norm)
        left, right = left[:, :rank], right[:, :rank]
        if spaces is not None:
            left, right = spaces[0] @ left, spaces[1] @ right
        point = Point(left, np.diag(sigma[:rank]), right, float(tails[rank]))
        return with_moments(point, moments) if rule.conserved else point

    def result(self, S: Small, spaces: Spaces = None) -> Point:
        return self.truncate(S, spaces)

    def _outlasting(self, rank: int, left: Small, sigma: Small, right: Small, norm: float) -> int:
        """Raise `rank` to include weak directions that decay far less than the matrix as a whole.

        They are too weak to matter now, but in time they may be all that is left.
        """
        origin, decay = self.origin[:, self.rule.conserved :], 1 - norm / self._norm
        for j in reversed(range(rank, self.rule.spare_rank(rank, sigma, norm))):
            before = abs(left[:, j].conj() @ origin @ right[:, j].conj())
            if abs(sigma[j] - before) < decay / 2 * before:
                return j + 1
        return rank

    def local_error(self, E: Small, result: Point, outside: float = 0.0) -> Estimate:
        samples = self.rule.probe.samples_in(self.left, self.right, E)
        return Estimate(E, outside, samples, partial(distortion, E, result))

    def outcome(
        self, point: Point, first: FrameSlope | None = None, error: Estimate | None = None
    ) -> Outcome:
        Y = self.member(point)
        overshot = first is not None and has_overshot(
            self._origin, first.projected, self.h, Y.norm()
        )
        return Outcome(
            Y,
            point.dropped + self._neglected,
            self._missed,
            error,
            overshot,
            removal=self.removal,
            left_out=self.left_out,
            shares=self._shares,
            motion=0.0 if first is None else abs(self.h) * small.norm(first.projected),
        )

    def curve(self, values: Sequence[Small], rule: MatrixRule) -> MatrixCurve:
        return curve_in(self.left, self.right, [*map(self.widened, values)], rule, rule.structure)


def _overlap(A: Small, B: Small) -> Small:
    """Aᵀ B, where the shorter one continues with zeros."""
    rows = len(B)
    product: Small = A[:rows].T.dot(B) if rows <= len(A) else A.T.dot(B[: len(A)])
    return product


def _normalised(A: Small) -> Small:
    scale = small.norm(A)
    return A / scale if scale > 1e-300 else A


def _extended(
    basis: Basis,
    summands: list[tuple[BasisCoordinates, Small]],
    rest: Tall | None,
    negligible: float,
    emphasis: Small | None = None,
) -> Routine[None]:
    if rest is not None:
        (located,) = yield from basis.locate([rest])
        summands = [*summands, (located, small.identity(rest.shape[1]))]
    if emphasis is not None:
        summands = [(X, weights * emphasis) for X, weights in summands]
    yield from basis.extend(summands, negligible)
    if rest is not None:
        basis.forget(rest)
