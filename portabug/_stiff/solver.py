"""Solving Z − γ L(Z) = R in a frame, whose bases grow until they hold the solution.

Each round takes a Galerkin step, and then adds what the K- and L-equations make of its residual.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from portabug._algebra.lazy_sum import LazySum
from portabug._bases.basis import Basis
from portabug._bases.round_trips import Routine, together
from portabug._foundations.errors import NonFiniteError, NotConverged
from portabug._foundations.random import Stream, gaussian
from portabug._foundations.types import Small, Tall, epsilon, is_single
from portabug._kinds.matrix.frame import MatrixFrame
from portabug._kinds.matrix.probe import DIRECTIONS
from portabug._stiff import matrix_free
from portabug._stiff.accuracy import Roundoff, allowed_error, beyond_the_rank, extreme_stiffness
from portabug._stiff.corrections import Defect, defect_of, enlarge, moment_correction
from portabug._stiff.galerkin import Galerkin
from portabug._stiff.linear_map import LinearMap, Side
from portabug._stiff.matrix_free import Hidden
from portabug._stiff.modes import Images, Modes, metric_factor, modes_of
from portabug.backend import small

# Shares of a solve's error: that of the Galerkin step, and of the directions that are left out.
_GALERKIN_SHARE, _NEGLIGIBLE_SHARE = 0.05, 0.15
# A round that leaves more than the first share of the error calls for stronger means, and so does
# one that leaves the second, if the goal is still far.
_SLOW, _SLOWISH = 0.2, 0.05
# No round leaves less than this share, so weaker directions can wait for the next.
_BEST_GAIN, _FEW_COLUMNS = 3e-3, 16
_ROUGHLY, _STRONGLY_COUPLED, _BALANCED = 1e-3, 10.0, 100.0
_MOST_ROUNDS, _MOST_ADDED_COLUMNS = 40, 256
# The round that tests an estimate takes in all corrections above this share of it. An estimate
# that proves so many times too low is given up for the residual.
_TESTED, _MISLED = 0.05, 10.0
# A spectrum is probed with so many shifts, so many times over.
_PROBING_SHIFTS, _PROBING_ROUNDS = 10, 3
_WORK_OF_ROUND, _WORK_OF_PRODUCT = 0.6, 0.1


class StageEquation(NamedTuple):
    """Z − γ (L(Z) + hidden(Z)) = R, where R is in the frame's coordinates."""

    L: LinearMap
    gamma: float
    R: Small
    hidden: Hidden | None = None


class _Round(NamedTuple):
    system: Galerkin
    #: The solution and the residual, in the coordinates of the modes.
    S: Small
    inside: Small
    #: The defects are those of the equation divided by `scale`.
    defects: list[Defect]
    scale: float
    least_damping: float
    #: Whether the products are far larger than their sum, as gain and loss are near a steady state.
    is_balanced: bool


class _Estimate(NamedTuple):
    #: By side and column, in units of the round's scale. Then the total, and a bound on it.
    errors: list[Small]
    error: float
    bound: float


class Solver:
    """The solves of one step, which share the projections of their operators."""

    def __init__(self, frame: MatrixFrame) -> None:
        self._frame, self._bases = frame, (frame.left, frame.right)
        self._images: list[Images | None] = [None, None]
        # For each side, whether its columns are solved for together. Then, whether the bases take
        # in the residuals too.
        self._is_coupled, self._takes_residuals = [False, False], False
        self._eps = epsilon(frame.left.dtype)
        # In single precision, the roundoff of a stiff operator would swamp its slow modes.
        self._in_double = is_single(frame.left.dtype) and frame.backend.is_host
        #: The largest error that roundoff has kept above a solve's tolerance.
        self.unresolved = 0.0
        #: In explicit steps.
        self.work = 0.0
        # How many times too low the estimates are, if a round has tested that.
        self._optimism: float | None = None

    def _updated(self, i: int, side: Side, allows_metric: bool) -> Routine[Images]:
        basis, images = self._bases[i], self._images[i]
        if images is None or images.side is not side or (images.metric and not allows_metric):
            images = Images(side, side.metric if allows_metric else None, self._in_double)
        if images.width < basis.width:
            yield from images.add(basis.expand(small.identity(basis.width)[:, images.width :]))
        if images.metric is not None and metric_factor(images) is None:
            return (yield from self._updated(i, side, False))
        self._images[i] = images
        return images

    def _modes(self, i: int, equation: StageEquation) -> Routine[Modes]:
        L, is_exact = equation.L, equation.hidden is None
        side, weights = (L.right, L.right_weights) if i else (L.left, L.left_weights)
        # The moments are read off the right basis, which needs an orthogonal projection.
        images = yield from self._updated(
            i, side, is_exact and not (i and self._frame.rule.conserved)
        )
        stiffness = abs(equation.gamma) * L.sizes
        extreme = extreme_stiffness(self._frame) if is_exact else math.inf
        return (yield from modes_of(self._bases[i], images, weights, stiffness, extreme))

    def system(self, equation: StageEquation) -> Galerkin:
        """The equation's projection on the present bases."""
        left, right = together(self._frame.backend, *(self._modes(i, equation) for i in (0, 1)))
        return Galerkin(left, right, equation.gamma)

    def _is_real(self, equation: StageEquation) -> bool:
        kinds = equation.R.dtype.kind + self._frame.left.dtype.kind
        return not (equation.L.is_complex or "c" in kinds)

    def projected_solution(self, equation: StageEquation, is_rough: bool = True) -> Small:
        """The Galerkin solution in the present bases, which stay as they are."""
        system, R, is_real = self.system(equation), equation.R, self._is_real(equation)
        size = small.norm(system.rough_solution(system.entering(R)))
        tolerance = (
            _ROUGHLY * size if is_rough else _GALERKIN_SHARE * allowed_error(self._frame, size)
        )
        if equation.hidden is not None:
            return matrix_free.solve_with_hidden(
                self._frame, system, equation.hidden, R, tolerance, is_real
            )[0]
        S = system.leaving(system.solve(system.entering(R), tolerance))
        return S.real if is_real else S

    def _directions(self, basis: Basis) -> Tall:
        # New ones for each round, because the bases come to fit those that they have grown by.
        key = 0, Stream.IMPLICIT, *(each.width for each in self._bases), basis is self._bases[0]
        X = gaussian(basis.backend, basis.rows, DIRECTIONS, basis.dtype, key)
        X = basis.backend.as_tall(X, basis.blocks[0])
        return basis.backend.combine([X], np.eye(DIRECTIONS) / math.sqrt(DIRECTIONS))

    def _defect(
        self, i: int, system: Galerkin, S: Small, hidden: LazySum | None, damping: float
    ) -> Routine[Defect]:
        own, other = (system.right, system.left) if i else (system.left, system.right)
        backend, bases = self._frame.backend, (self._bases[i], self._bases[1 - i])
        directions = samples = extra = None
        acts_on_both = (own.leaves.any(axis=1) & other.leaves.any(axis=1)).any()
        if (acts_on_both or hidden is not None) and bases[1].width < bases[1].rows:
            directions = self._directions(bases[1])
            (products,), _ = yield [backend.gram(other.images.blocks, [directions])], []
            samples = other.sampled_outside(small.adjoint(products))
        if hidden is not None:
            extra = matrix_free.outside(
                hidden.T if i else hidden, *bases, other.inverse, directions
            )
        coupled = self._is_coupled[i]
        return (
            yield from defect_of(
                own,
                other,
                S.T if i else S,
                system.gamma,
                samples,
                extra,
                coupled,
                damping,
            )
        )

    def _round(self, equation: StageEquation, guess: Small | None, is_real: bool) -> _Round:
        frame, system = self._frame, self.system(equation)
        shape, hidden = (frame.left.width, frame.right.width), None
        given = small.padded(equation.R, *shape)
        R = system.entering(given)
        rough = small.norm(system.rough_solution(R))
        size = rough if guess is None else small.norm(guess)
        tolerance = _GALERKIN_SHARE * allowed_error(frame, size, guess)
        # Where products cancel, the scaling of the equation hides the residual of a slow mode.
        tolerance *= math.sqrt(rough / size) if rough < size else 1.0
        if equation.hidden is None:
            guess = None if guess is None else system.entering(small.padded(guess, *shape))
            S = system.solve(R, tolerance, guess)
        else:
            tolerance = _GALERKIN_SHARE * allowed_error(frame, max(size, small.norm(frame.origin)))
            S, hidden = matrix_free.solve_with_hidden(
                frame, system, equation.hidden, given, tolerance, is_real
            )
            R = R + system.gamma * system.entering(matrix_free.projected(frame, hidden))
            S = system.entering(S)
        scale = small.norm(S) or 1.0
        if not math.isfinite(scale):
            raise NonFiniteError
        # Products that cancel each other's stiffness make the solution larger than each would.
        if scale > _STRONGLY_COUPLED * rough > 0:
            self._is_coupled = [True, True]  # Column by column, the corrections would be too small.
        hidden = hidden and hidden.scaled(1 / scale)
        sides, damping = range(len(frame.growing)), system.least_damping(S / scale)
        defects = together(
            frame.backend, *(self._defect(i, system, S / scale, hidden, damping) for i in sides)
        )
        defects = [defects[0], defects[-1]]  # A Hermitian equation has the same on both sides.
        inside = R - system.product(S) if frame.rule.conserved else R
        is_balanced = system.largest_product(S) > _BALANCED * max(scale, small.norm(R))
        return _Round(system, S, inside, defects, scale, damping, is_balanced)

    def _estimate(self, found: _Round, S: Small, change: float, is_exact: bool) -> _Estimate:
        """`change` is that of the last round."""
        errors = _shared([defect.errors for defect in found.defects], S.shape)
        residuals = _shared([defect.residuals for defect in found.defects], S.shape)
        error, residual = (found.scale * _total(each, S.shape) for each in (errors, residuals))
        if not math.isfinite(error + residual):
            raise NotConverged("the implicit equation is singular, or nearly so")
        if not (is_exact and all(defect.is_whole for defect in found.defects)):
            # The estimate may be too low. The residual is not, nor is the change of a round that
            # has taken the residual in.
            change, self._takes_residuals = change if self._takes_residuals else math.inf, True
            error = max(error, min(residual, change / _NEGLIGIBLE_SHARE))
            return _Estimate(errors, error, error)
        if found.system.is_hermitian:
            return _Estimate(errors, error, error)
        # A correction may feed a slow mode far beyond its own size, as a leak does a trace.
        bound = max(error, residual * found.least_damping)
        if found.is_balanced:  # No round can test what leaks out of both bases, and back.
            for each, raw, count in zip(errors, residuals, S.shape[::-1], strict=True):
                each[count:] = np.maximum(each[count:], raw[count:] * found.least_damping)
            error = found.scale * _total(errors, S.shape)
        factor = self._optimism or 1.0
        factor = min(factor if factor < _MISLED else math.inf, bound / error) if error else 1.0
        return _Estimate([factor * each for each in errors], factor * error, bound)

    def solve(self, equation: StageEquation) -> Small:
        """Z in the frame's coordinates."""
        frame, L, is_real = self._frame, equation.L, self._is_real(equation)
        if L.left.may_change or L.right.may_change:
            self._images = [None, None]
        widest = max(equation.R.shape) + max(_MOST_ADDED_COLUMNS, 2 * max(equation.R.shape))
        roundoff = Roundoff(frame, abs(equation.gamma) * L.sizes.sum(), small.norm(equation.R))
        S, last, thrift, stuck, tested = None, math.inf, _NEGLIGIBLE_SHARE, 0, 0.0
        for _ in range(_MOST_ROUNDS):
            before, found = S, self._round(equation, S, is_real)
            S = found.system.leaving(found.S)
            self.work += _WORK_OF_ROUND + _WORK_OF_PRODUCT * found.system.products
            S, change = S.real if is_real else S, math.inf
            if before is not None and before.shape != S.shape:
                change = small.norm(S - frame.widened(before))
            if tested:
                self._optimism, tested = max(1.0, change / tested if change < math.inf else 0), 0.0
            errors, error, bound = self._estimate(found, S, change, equation.hidden is None)
            tolerance = max(
                allowed_error(frame, small.norm(S), S), beyond_the_rank(frame, before, S)
            )
            stuck = stuck + 1 if self._takes_residuals and error > last / 2 else 0
            if error <= tolerance < _NEGLIGIBLE_SHARE * bound and self._optimism is None:
                self._enlarge(found.defects, errors, _TESTED * error / found.scale, is_real, True)
                tested, last = error, math.inf
                continue
            damping = found.least_damping
            if error <= max(tolerance, roundoff.excuses(stuck, found.scale, damping)):
                self._record(equation, error, roundoff.of_load(damping), tolerance)
                if not frame.rule.conserved:
                    return S
                limit = max(tolerance, roundoff.relative * found.scale)
                if (kept := self._with_moments(S, found, limit, equation, is_real)) is not None:
                    return kept
                last = 0.0
            if error > _SLOW * last and self._takes_residuals:
                thrift /= 4
            # Many columns that are each negligible would add up.
            each = thrift * min(1.0, _FEW_COLUMNS / max(S.shape)) ** 0.5
            negligible = each * max(tolerance, _BEST_GAIN * error) / found.scale
            if error > _SLOW * last or (error > _SLOWISH * last and _SLOWISH * error > tolerance):
                coupled = list(self._is_coupled)
                self._strengthen(errors, error > _SLOW * last)
                if coupled != self._is_coupled:  # The next round does not show the effect yet.
                    error = math.inf
            if max(S.shape) > widest:
                break
            self._enlarge(found.defects, errors, negligible, is_real, self._takes_residuals)
            last = error
        raise NotConverged("the implicit solve did not converge")

    def _record(
        self, equation: StageEquation, error: float, noise: float, tolerance: float
    ) -> None:
        frame = self._frame
        if max(error, noise) > tolerance:
            self.unresolved = max(self.unresolved, error, noise)
        if frame.rule.is_probing:  # A slow drift is left out alike in every step.
            frame.left_out = max(
                frame.left_out, min(error, tolerance) * abs(frame.h / equation.gamma)
            )

    def eigenvalues(self, equation: StageEquation, is_probed: bool) -> Small:
        """Of L's projection. If it `is_probed`, the bases first grow toward modes of all rates."""
        system, L, frame = self.system(equation), equation.L, self._frame
        values = system.eigenvalues()
        if not (is_probed and (rates := np.abs(values[values != 0])).size):
            return values
        fastest = max(rates.max(), L.sizes.sum())
        shifts = 1 / np.geomspace(
            max(rates.min(), self._eps * fastest) / 10, fastest, _PROBING_SHIFTS
        )
        sides = (L.left, system.left, system.right), (L.right, system.right, system.left)
        for basis, (side, own, other) in zip(frame.growing, sides, strict=False):
            slowest = np.argmin((np.abs(own.weights) @ side.sizes) @ np.abs(other.diagonals))
            X = gaussian(basis.backend, basis.rows, len(shifts), basis.dtype, (5, Stream.IMPLICIT))
            for _ in range(_PROBING_ROUNDS):
                X, _ = side.solve_columns(
                    own.weights, np.outer(other.diagonals[:, slowest], shifts), X
                )
                together(frame.backend, basis.include(X))
        return self.system(equation).eigenvalues()

    def _strengthen(self, errors: list[Small], is_slow: bool) -> None:
        sizes = [small.norm(each) for each in errors]
        lagging = [i for i in (0, 1) if sizes[i] >= _SLOW * max(sizes)]
        if is_slow and all(self._is_coupled[i] for i in lagging):
            self._takes_residuals = True
        for i in lagging:
            self._is_coupled[i] = True

    def _enlarge(
        self,
        defects: list[Defect],
        errors: list[Small],
        negligible: float,
        is_real: bool,
        with_residuals: bool,
    ) -> None:
        routines = []
        for basis, defect, importance in zip(self._frame.growing, defects, errors, strict=False):
            parts = [(defect.correction, defect.corrections, importance)]
            if with_residuals:
                raw = importance if defect.is_whole else defect.residuals
                parts.append((defect.residual, defect.residuals, raw))
            routines.append(enlarge(basis, parts, negligible, is_real))
        together(self._frame.backend, *routines)

    def _with_moments(
        self, S: Small, found: _Round, tolerance: float, equation: StageEquation, is_real: bool
    ) -> Small | None:
        """S with the moments of the exact solution, or None if that would spoil its accuracy."""
        frame, system, count = self._frame, found.system, self._frame.rule.conserved
        backend, residual = frame.backend, found.defects[0].residual
        to_moments = small.padded(system.right.vectors[:count].T, residual.shape[1])
        inside = frame.left.expand(system.leaving(found.inside)[:, :count])
        weights = np.vstack([found.scale * to_moments, np.eye(count)])
        residual = backend.combine([residual, inside], weights)
        if is_real and backend.dtype(residual).kind == "c":
            residual = backend.xp.real(residual)
        solves = equation.hidden is None
        correction, error = moment_correction(frame, system, residual, tolerance, solves)
        if error > tolerance:
            return None
        (added,) = together(backend, frame.left.include(correction, self._eps * found.scale))
        shape = frame.left.width, frame.right.width
        return small.padded(S, *shape) + small.padded(added, *shape)


def _shared(columns: list[Small], shape: tuple[int, ...]) -> list[Small]:
    """Both sides sample what is outside both bases, and damp it. The lower estimate holds."""
    counts = shape[::-1]
    corners = [small.norm(each[count:]) for each, count in zip(columns, counts, strict=True)]
    return [
        np.concatenate([each[:count], each[count:] * (min(corners) / corner if corner else 0)])
        for each, count, corner in zip(columns, counts, corners, strict=True)
    ]


def _total(columns: list[Small], shape: tuple[int, ...]) -> float:
    return math.hypot(small.norm(columns[0]), small.norm(columns[1][: shape[0]]))
