"""The small equation S − γ Σ A S Bᵀ = R, solved without forming its matrix unless that is small."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TypeAlias

import numpy as np

from portabug._foundations.errors import NotConverged
from portabug._foundations.types import Small
from portabug._stiff.modes import Modes
from portabug.backend import small

Map: TypeAlias = Callable[[Small], Small]
# Up to so many unknowns, the whole matrix is the quickest way, and then the last resort.
_FEW_UNKNOWNS, _MOST_UNKNOWNS = 144, 2500
_MOST_EIGENVALUES = 400
_ROUGHLY = 0.1
_LEAST_TELLING, _ASYMMETRY = 2, 1e-6
# For the preconditioner by entries, and then for those by columns and by rows.
_ITERATIONS, _RESTARTS = (40, 200), 10
_ROUNDOFF = 16 * np.finfo(float).eps


def gmres(product: Map, load: Small, tolerance: float, iterations: int) -> Small:
    """An approximation of the matrix X with product(X) = load, after at most so many products."""
    size, count = small.norm(load), min(iterations, load.size)
    basis = np.empty((count + 1, load.size), load.dtype)
    H = np.zeros((count + 1, count), load.dtype)
    # It annihilates H from the left, and the residual is `size` over its norm.
    kernel = np.ones(count + 1, load.dtype)
    basis[0], squares, k = load.ravel() / size, 1.0, 0
    while k < count and size > tolerance * math.sqrt(squares):
        w, known = product(basis[k].reshape(load.shape)).ravel(), basis[: k + 1]
        for _ in range(2):
            overlaps = known.dot(w.conj()).conj()
            w = w - overlaps.dot(known)
            H[: k + 1, k] += overlaps
        length, k = small.norm(w), k + 1
        if not math.isfinite(length):
            return 0 * load
        H[k, k - 1] = length
        if length < 1e-100:
            break
        basis[k], kernel[k] = w / length, -kernel[:k].dot(H[:k, k - 1]) / length
        squares += abs(kernel[k]) ** 2
    weights = np.linalg.lstsq(H[: k + 1, :k], size * np.eye(k + 1)[0], rcond=None)[0]
    X: Small = weights.dot(basis[:k]).reshape(load.shape)
    return X


class Galerkin:
    """Matrices are in the coordinates of the modes, unless a name says otherwise.

    The equation is scaled on both sides by the root of its diagonal. A residual then measures the
    error of a fast mode by what it does to the slow ones.
    """

    def __init__(self, left: Modes, right: Modes, gamma: float) -> None:
        self.left, self.right, self.gamma = left, right, gamma
        self._diagonal = 1 - gamma * left.diagonals.T @ right.diagonals
        sizes = np.abs(self._diagonal)
        self._scales = np.maximum(sizes, 1) ** -0.5
        self._pivots = np.where(sizes < 1e-3, 1, self._diagonal) * self._scales**2
        self._dtype = np.result_type(left.matrices, right.matrices)
        self._transposed, self.products = right.matrices.swapaxes(1, 2), 0

    def least_damping(self, S: Small) -> float:
        """About the largest part of a load that a solve leaves, up to 1.

        The diagonal misses a slow mode in which products cancel, but a solution S is rich in it.
        """
        if (seen := float(self._scales.max()) ** 2) > 1 / 2 or not S.any():
            return 1.0
        again = self.solve(S, _ROUGHLY * small.norm(self.rough_solution(S)))
        return min(1.0, max(seen, small.norm(again) / small.norm(S)))

    @cached_property
    def is_hermitian(self) -> bool:
        """As far as its projection can tell. The error is then bounded by its energy."""
        if min(self._diagonal.shape) < _LEAST_TELLING:
            return False
        X = np.random.default_rng(0).standard_normal(self._diagonal.shape)
        adjoint = (self.left.matrices.swapaxes(1, 2).conj() @ X @ self.right.matrices.conj()).sum(0)
        image = (self.left.matrices @ X @ self._transposed).sum(axis=0)
        return small.norm(self._scales * (image - adjoint)) <= _ASYMMETRY * small.norm(
            self._scales * image
        )

    def largest_product(self, S: Small) -> float:
        return abs(self.gamma) * max(map(small.norm, self.left.matrices @ S @ self._transposed))

    def eigenvalues(self) -> Small:
        """Of the sum of products. A large one that acts on both sides keeps its slowest modes."""
        left, right = self.left, self.right
        acts = [modes.weights[:, 1:].any(axis=1) for modes in (left, right)]
        if not (acts[0] & acts[1]).any():
            A = np.tensordot(right.weights[~acts[1], 0], left.matrices[~acts[1]], 1)
            B = np.tensordot(left.weights[acts[1], 0], right.matrices[acts[1]], 1)
            return np.add.outer(np.linalg.eigvals(A), np.linalg.eigvals(B)).ravel()
        slowest = np.argsort(self._diagonal.real * np.sign(self.gamma), axis=None)[
            :_MOST_EIGENVALUES
        ]
        i, j = np.unravel_index(slowest, self._diagonal.shape)
        pairs = zip(left.matrices, right.matrices, strict=True)
        return np.linalg.eigvals(sum(A[np.ix_(i, i)] * B[np.ix_(j, j)] for A, B in pairs))

    def entering(self, S: Small) -> Small:
        """From the coordinates of the frame."""
        result: Small = self.left.inverse @ S @ self.right.inverse.T
        return result

    def leaving(self, S: Small) -> Small:
        """To the coordinates of the frame."""
        result: Small = self.left.vectors @ S @ self.right.vectors.T
        return result

    def product(self, S: Small) -> Small:
        self.products += 1
        result: Small = S - self.gamma * (self.left.matrices @ S @ self._transposed).sum(axis=0)
        return result

    def _scaled_product(self, X: Small) -> Small:
        return self._scales * self.product(self._scales * X)

    def rough_solution(self, R: Small) -> Small:
        result: Small = R * self._scales**2 / self._pivots
        return result

    @cached_property
    def _whole_inverse(self) -> Map:
        scales = self._scales.ravel()
        matrix = np.einsum("gij,gkl->ikjl", self.left.matrices, self.right.matrices, optimize=True)
        matrix = np.eye(len(scales)) - self.gamma * matrix.reshape(len(scales), -1)
        solve = small.solver(scales[:, None] * matrix * scales)
        return lambda X: solve(X.ravel()).reshape(X.shape)

    def _by_lines(self, by_columns: bool) -> Map:
        """The exact inverse on each column, or row, without what couples it to the others."""
        own, other = (self.left, self.right) if by_columns else (self.right, self.left)
        scales = self._scales.T if by_columns else self._scales
        blocks = -self.gamma * np.tensordot(other.diagonals.T, own.matrices, 1)
        blocks += small.identity(blocks.shape[1])
        inverses = np.linalg.inv(scales[:, :, None] * blocks * scales[:, None, :])
        if by_columns:
            return lambda X: (inverses @ X.T[:, :, None])[:, :, 0].T
        return lambda X: (inverses @ X[:, :, None])[:, :, 0]

    def _preconditioners(self) -> Iterator[tuple[Map, int]]:
        if self._scales.size > _FEW_UNKNOWNS:
            yield (lambda X: X / self._pivots), _ITERATIONS[0]
            for by_columns in True, False:
                yield self._by_lines(by_columns), _ITERATIONS[1]
        if self._scales.size <= _MOST_UNKNOWNS:
            yield self._whole_inverse, 4
        else:
            for _ in range(_RESTARTS):
                yield (lambda X: X / self._pivots), _ITERATIONS[1]

    def solve(self, R: Small, tolerance: float, guess: Small | None = None) -> Small:
        load = (self._scales * R).astype(np.result_type(R, self._dtype))
        X = 0 * load if guess is None else guess / self._scales
        residual = load if guess is None else load - self._scaled_product(X)
        # Unless it is Hermitian, the residual of a fast mode may pass whole to a slow one.
        weights = np.ones(1) if self.is_hermitian else self._scales.max() / self._scales
        tolerance = max(tolerance, _ROUNDOFF * small.norm(weights * load))
        try:
            for inverse, iterations in self._preconditioners():
                # One plain correction is often exact, and costs less than starting GMRES.
                for is_plain in True, False:
                    if small.norm(weights * residual) <= tolerance:
                        return self._scales * X
                    load_left = residual
                    if not is_plain:
                        load_left = gmres(
                            lambda Z, inverse=inverse: self._scaled_product(inverse(Z)),  # type: ignore[misc]
                            residual,
                            max(tolerance / 2 / weights.max(), _ROUNDOFF * small.norm(residual)),
                            iterations,
                        )
                    candidate = X + inverse(load_left)
                    remainder = load - self._scaled_product(candidate)
                    if any(
                        small.norm(w * remainder) < small.norm(w * residual) for w in (1, weights)
                    ):
                        X, residual = candidate, remainder
                roundoff = small.norm(weights * self._roundoff(X))
                if small.norm(weights * residual) <= max(tolerance, roundoff):
                    return self._scales * X
        except np.linalg.LinAlgError:
            pass
        raise NotConverged("the implicit equation is singular, or too badly conditioned")

    def _roundoff(self, X: Small) -> Small:
        terms = np.abs(self.left.matrices) @ np.abs(self._scales * X) @ np.abs(self._transposed)
        return np.asarray(_ROUNDOFF * abs(self.gamma) * self._scales * terms.sum(axis=0))
