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
from portabug._state.truncation import NEGLIGIBLE
from portabug._stiff import matrix_free
from portabug._stiff.corrections import Defect, defect_of, enlarge, moment_correction
from portabug._stiff.galerkin import Galerkin
from portabug._stiff.linear_map import LinearMap, Side
from portabug._stiff.matrix_free import Hidden
from portabug._stiff.modes import Images, Modes, metric_factor, modes_of
from portabug.backend import small

# A solve may err by these shares of what the step may truncate, and of what a rank limit takes.
_SHARE_OF_TRUNCATION, _SHARE_OF_FORCED = 0.5, 0.1
_BESIDE_FORCED = 2.0
# The relative error in a run without a tolerance: while the bases are narrow, and after that.
_WITHOUT_TOLERANCE = 1e-11, 1e-7
# In units of the machine epsilon: the least error that is asked for, and that of a product.
_FINEST, _PRODUCT_ROUNDOFF, _LOAD_ROUNDOFF = 2000, 64, 64
# From these γ·‖A‖ on, roundoff can spoil a conservation law, and the slow modes of any run.
_STIFF, _VERY_STIFF = 10.0, 1e3
_FELT_ROUNDOFF = 1e-9
# Shares of a solve's error: that of the Galerkin step, and of the directions that are left out.
_GALERKIN_SHARE, _NEGLIGIBLE_SHARE = 0.05, 0.15
# A round that leaves more than the first share of the error calls for stronger means, and so does
# one that leaves the second, if the goal is still far.
_SLOW, _SLOWISH = 0.2, 0.05
# No round leaves less than this share, so weaker directions can wait for the next.
_BEST_GAIN, _FEW_COLUMNS = 3e-3, 16
_ROUGHLY, _STRONGLY_COUPLED = 1e-3, 10.0
_MOST_ROUNDS, _MOST_ADDED_COLUMNS, _STUCK_FOR_GOOD = 40, 256, 3


def allowed_error(frame: MatrixFrame, size: float, S: Small | None = None) -> float:
    """For a solution of this norm. `S` is an approximation of it, if there is one."""
    rule, eps = frame.rule, epsilon(frame.left.dtype)
    relative = min(_FINEST * eps, max(_PRODUCT_ROUNDOFF * eps / 8, 1e-12))
    if not rule.is_probing and rule.is_fixed:
        is_wide = min(frame.left.width, frame.right.width) > 3 * rule.max_rank + 8
        relative = max(relative, _WITHOUT_TOLERANCE[is_wide])
    allowed = max(_SHARE_OF_TRUNCATION * rule.tolerance(size), relative * size)
    if S is None or min(S.shape) <= rule.max_rank + rule.conserved:
        return allowed
    forced = small.norm(small.svd(S[:, rule.conserved :])[1][rule.max_rank :])
    return max(allowed, _SHARE_OF_FORCED * forced)


def _beyond_the_rank(frame: MatrixFrame, before: Small | None, S: Small) -> float:
    """The error that a limit on the rank would leave anyway, once what it keeps is settled."""
    rank = frame.rule.max_rank + frame.rule.conserved
    if before is None or min(before.shape) <= rank or before.shape == S.shape:
        return 0.0
    kept, earlier = (frame.coordinates(frame.point(X, rank)) for X in (S, before))
    forced = small.norm(frame.widened(S) - kept)
    return _BESIDE_FORCED * forced if small.norm(kept - earlier) <= forced else 0.0


def attainable_error(frame: MatrixFrame, stiffness: float) -> float:
    """The relative error in the energy norm that rounding a solution may cause."""
    return _PRODUCT_ROUNDOFF * epsilon(frame.left.dtype) * math.sqrt(1 + stiffness)


def extreme_stiffness(frame: MatrixFrame) -> float:
    """The γ·‖A‖ whose roundoff would show in the slow modes."""
    rule, size = frame.rule, small.norm(frame.origin) or 1.0
    if rule.conserved:
        return _STIFF
    allowed = _FELT_ROUNDOFF if not rule.is_probing else NEGLIGIBLE * rule.tolerance(size) / size
    return max(_VERY_STIFF, min(allowed, _FELT_ROUNDOFF) / epsilon(frame.left.dtype))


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
        self.rounds = 0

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
        self, i: int, system: Galerkin, S: Small, hidden: LazySum | None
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
                system.least_damping,
            )
        )

    def _round(self, equation: StageEquation, guess: Small | None, is_real: bool) -> _Round:
        frame, system = self._frame, self.system(equation)
        shape, hidden = (frame.left.width, frame.right.width), None
        given = small.padded(equation.R, *shape)
        R = system.entering(given)
        size = small.norm(system.rough_solution(R) if guess is None else guess)
        tolerance = _GALERKIN_SHARE * allowed_error(frame, size, guess)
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
        if scale > _STRONGLY_COUPLED * small.norm(system.rough_solution(R)) > 0:
            self._is_coupled = [True, True]  # Column by column, the corrections would be too small.
        hidden = hidden and hidden.scaled(1 / scale)
        sides = range(len(frame.growing))
        defects = together(
            frame.backend, *(self._defect(i, system, S / scale, hidden) for i in sides)
        )
        defects = [defects[0], defects[-1]]  # A Hermitian equation has the same on both sides.
        inside = R - system.product(S) if frame.rule.conserved else R
        return _Round(system, S, inside, defects, scale)

    def solve(self, equation: StageEquation) -> Small:
        """Z in the frame's coordinates."""
        frame, L, is_real = self._frame, equation.L, self._is_real(equation)
        if L.left.may_change or L.right.may_change:
            self._images = [None, None]
        widest = max(equation.R.shape) + max(_MOST_ADDED_COLUMNS, 2 * max(equation.R.shape))
        stiffness = abs(equation.gamma) * L.sizes.sum()
        noise, stuck = attainable_error(frame, stiffness), 0
        # Where products cancel each other, the slow modes get all their roundoff.
        worst_noise = max(noise, min(_PRODUCT_ROUNDOFF * self._eps * stiffness, _ROUGHLY))
        # A load that balances a stiff term has roundoff in the slow modes too.
        load_noise = _LOAD_ROUNDOFF * self._eps * small.norm(equation.R)
        S, last, thrift = None, math.inf, _NEGLIGIBLE_SHARE
        for _ in range(_MOST_ROUNDS):
            before, found = S, self._round(equation, S, is_real)
            S, self.rounds = found.system.leaving(found.S), self.rounds + 1
            S = S.real if is_real else S
            tolerance = allowed_error(frame, small.norm(S), S)
            errors = _shared([defect.errors for defect in found.defects], S.shape)
            residuals = _shared([defect.residuals for defect in found.defects], S.shape)
            error, residual = (found.scale * _total(each, S.shape) for each in (errors, residuals))
            if not math.isfinite(error + residual):
                raise NotConverged("the implicit equation is singular, or nearly so")
            if equation.hidden or not all(defect.is_whole for defect in found.defects):
                # The estimate may be too low. The residual is not, nor is the change of a round
                # that has taken the residual in.
                was_informed, self._takes_residuals = self._takes_residuals, True
                change = math.inf
                if was_informed and before is not None and before.shape != S.shape:
                    change = small.norm(S - small.padded(before, *S.shape))
                error = max(error, min(residual, change / _NEGLIGIBLE_SHARE))
            tolerance = max(tolerance, _beyond_the_rank(frame, before, S))
            in_load = load_noise * found.system.least_damping
            stuck = stuck + 1 if self._takes_residuals and error > last / 2 else 0
            attainable = max(
                (noise if stuck < _STUCK_FOR_GOOD else worst_noise) * found.scale, in_load
            )
            if error <= max(tolerance, bool(stuck) * attainable):
                doubt = max(error, in_load / _LOAD_ROUNDOFF)
                self.unresolved = max(self.unresolved, doubt if doubt > tolerance else 0.0)
                if frame.rule.is_probing:  # A slow drift is left out alike in every step.
                    in_the_step = min(error, tolerance) * abs(frame.h / equation.gamma)
                    frame.left_out = max(frame.left_out, in_the_step)
                if not frame.rule.conserved:
                    return S
                limit = max(tolerance, noise * found.scale)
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
            self._enlarge(found.defects, errors, negligible, is_real)
            last = error
        raise NotConverged("the implicit solve did not converge")

    def _strengthen(self, errors: list[Small], is_slow: bool) -> None:
        sizes = [small.norm(each) for each in errors]
        lagging = [i for i in (0, 1) if sizes[i] >= _SLOW * max(sizes)]
        if is_slow and all(self._is_coupled[i] for i in lagging):
            self._takes_residuals = True
        for i in lagging:
            self._is_coupled[i] = True

    def _enlarge(
        self, defects: list[Defect], errors: list[Small], negligible: float, is_real: bool
    ) -> None:
        routines = []
        for basis, defect, importance in zip(self._frame.growing, defects, errors, strict=False):
            parts = [(defect.correction, defect.corrections, importance)]
            if self._takes_residuals:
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
