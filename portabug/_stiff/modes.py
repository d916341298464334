"""One side of a linear map in a basis, in coordinates that nearly diagonalise its largest term."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from portabug._bases.basis import Basis
from portabug._bases.round_trips import Routine
from portabug._foundations.errors import NonFiniteError
from portabug._foundations.types import Small, Tall, double, epsilon
from portabug._stiff.columns import column_products
from portabug._stiff.linear_map import Side
from portabug.backend import small
from portabug.operators import Operator
from portabug.operators._base import apply

_WORST_CONDITION = 1e3
# A mode is in the null space if its image, and the slow part of that, are within these multiples
# of the roundoff in applying the operator.
_NULL_IMAGE, _NULL_RATE = 256 * np.finfo(float).eps, 8 * np.finfo(float).eps


class Images:
    """Columns X, each product A X, and the matrices (M X)ᴴ A X for a metric M."""

    def __init__(self, side: Side, metric: Operator | None, in_double: bool) -> None:
        self.side, self.metric, self.in_double, self.width = side, metric, in_double, 0
        #: Each block is [X, A₁ X, A₂ X, …] for the columns that were added together.
        self.blocks: list[Tall] = []
        self._tests: list[Tall] = []
        # For each operator and column, its place among the columns of the blocks.
        self._places = np.zeros((len(side.sizes), 0), np.intp)
        self._products: Small = np.zeros((0, 0))

    def add(self, X: Tall) -> Routine[None]:
        backend, count = self.side.backend, X.shape[1]
        (X,) = backend.defer([backend.cast(X, double(backend.dtype(X))) if self.in_double else X])
        images = [X, *(apply(A, backend, X) for A in self.side.operators)]
        dtype = backend.combined_dtype(images, np.zeros(0))
        block = backend.join([backend.as_tall(backend.cast(Z, dtype), X) for Z in images])
        test = X if self.metric is None else backend.as_tall(apply(self.metric, backend, X), X)
        grams = [backend.gram([*self._tests, test], [block])]
        grams += [backend.gram(self.blocks, [test])] if self.blocks else []
        (columns, *rows), (block, test) = yield grams, [block, test]
        old = np.concatenate([self._products, rows[0].conj().T]) if rows else columns[:, :0]
        self._products = np.concatenate([old, columns], axis=1).astype(double(columns.dtype))
        if not np.isfinite(self._products).all():
            raise NonFiniteError
        places = self._places.size + np.arange(block.shape[1]).reshape(-1, count)
        self._places = np.concatenate([self._places, places], axis=1)
        self.blocks.append(block)
        self._tests.append(test)
        self.width += count

    def by_operator(self, products: Small) -> Small:
        """Split the columns of a product with the blocks, into one matrix for each operator."""
        return products[:, self._places].swapaxes(0, 1)

    @property
    def projections(self) -> Small:
        return self.by_operator(self._products)

    def combined(self, coefficients: Small) -> Tall:
        """Σᵢ Aᵢ X coefficients[i]."""
        weights = np.empty((self._places.size, coefficients.shape[2]), coefficients.dtype)
        weights[self._places] = coefficients
        return self.side.backend.combine(self.blocks, weights)


class Modes(NamedTuple):
    """The columns Q @ `vectors`, and each product of the map's side in their coordinates."""

    vectors: Small
    inverse: Small
    matrices: Small
    weights: Small
    #: The modes are the columns of `images` times `mixing`.
    images: Images
    mixing: Small
    #: For each product and mode, whether the image can reach outside the basis.
    leaves: Small

    @property
    def diagonals(self) -> Small:
        return np.diagonal(self.matrices, axis1=1, axis2=2)

    def _outside_weights(self, loads: Small) -> Small:
        loads = loads * self.leaves[:, :, None]
        by_operator = np.tensordot(self.weights.T, loads, 1)
        by_operator = by_operator.astype(np.result_type(by_operator, self.matrices))
        by_operator[0] -= (self.matrices @ loads).sum(axis=0)
        weights: Small = self.mixing @ by_operator
        return weights

    def outside(self, loads: Small) -> Tall:
        """The part outside the basis of Σ_g (product g) @ modes @ loads[g]."""
        return self.images.combined(self._outside_weights(loads))

    def sampled_outside(self, products: Small) -> Small:
        """Ωᴴ times the part of each product's images outside the basis, from Ωᴴ `images.blocks`."""
        samples = self.images.by_operator(products) @ self.mixing
        outside = np.tensordot(self.weights, samples, 1) - samples[0] @ self.matrices
        result: Small = outside * self.leaves[:, None, :]
        return result


def _principal_axes(M: Small) -> Small:
    """The eigenvectors of M's Hermitian part, after the turn in phase that makes that largest."""
    M = M / (small.largest(M) or 1.0)
    square = complex(np.sum(M * M.T))
    if M.dtype.kind == "c":
        M = M * np.exp(-0.5j * np.angle(square))
    elif square.real < -0.5 * small.norm(M) ** 2:
        M = 1j * M
    axes: Small = scipy.linalg.eigh(M + small.adjoint(M), driver="evd", check_finite=False)[1]
    return axes


def _slow_and_fast(M: Small, threshold: float) -> tuple[Small, int] | None:
    """Vectors that separate the modes below `threshold` from the others, and how many those are."""
    U, sigma, W = small.svd(M)
    count = int(np.count_nonzero(sigma > threshold))
    if count == len(M):
        return None
    slow, fast = W[:, count:].conj(), U[:, :count]
    if np.linalg.cond(np.hstack([slow, fast])) > _WORST_CONDITION:
        fast = W[:, :count].conj()
    parts = (X @ _principal_axes(small.adjoint(X) @ M @ X) for X in (slow, fast) if X.size)
    return np.hstack(list(parts)), len(M) - count


def _projected(images: Images, weights: Small) -> Small:
    """Each product, with the identity exact where it is one."""
    projections = images.projections
    matrices: Small = np.linalg.solve(projections[0], np.tensordot(weights, projections, 1))
    plain = ~weights[:, 1:].any(axis=1)
    matrices[plain] = weights[plain, 0, None, None] * small.identity(images.width)
    return matrices


def metric_factor(images: Images) -> Small | None:
    """R with RᴴR = Qᴴ M Q, or None if the metric M is no inner product."""
    G = images.projections[0]
    G = G / np.abs(G.diagonal()).mean()
    return small.cholesky(G) if small.norm(G - small.adjoint(G)) < 1e-4 * small.norm(G) else None


def modes_of(
    basis: Basis, images: Images, weights: Small, stiffness: Small, extreme: float
) -> Routine[Modes]:
    """`stiffness` is γ times each product's size. From `extreme` on, its roundoff matters."""
    identity, acts = small.identity(images.width), weights[:, 1:].any(axis=1)
    leaves = np.outer(acts, np.ones(images.width, bool))
    projections = images.projections
    R = identity if images.metric is None else metric_factor(images)
    assert R is not None
    back = identity if images.metric is None else small.invert_triangle(R)
    matrices = np.tensordot(weights, projections, 1)
    if images.metric is not None:
        matrices = small.adjoint(back) @ matrices @ back / np.abs(projections[0].diagonal()).mean()
    sizes = np.abs(weights) @ images.side.sizes
    felt = stiffness * acts * np.abs(matrices).max(axis=(1, 2)) / np.where(sizes, sizes, 1)
    eps = epsilon(basis.dtype)
    is_extreme = acts & (stiffness > extreme)

    g = int(np.argmax(stiffness * is_extreme))
    if is_extreme[g] and (split := _slow_and_fast(matrices[g], math.sqrt(eps) * sizes[g])):
        # Projecting has mixed the roundoff of the fast modes into the slow ones. Applying the
        # operators again, to each mode by itself, keeps them apart.
        vectors, fresh = back @ split[0], Images(images.side, images.metric, images.in_double)
        yield from fresh.add(basis.expand(vectors))
        modes = Modes(
            vectors,
            np.linalg.inv(vectors),
            _projected(fresh, weights),
            weights,
            fresh,
            identity,
            leaves,
        )
        yield from _clear_null_spaces(modes, np.flatnonzero(is_extreme), split[1])
        return modes

    axes = _principal_axes(matrices[np.argmax(felt)]) if acts.any() else identity
    matrices = matrices.astype(np.result_type(matrices, axes))
    matrices[acts] = small.adjoint(axes) @ matrices[acts] @ axes
    matrices[~acts] = weights[~acts, 0, None, None] * identity
    vectors, inverse = axes, small.adjoint(axes)
    if images.metric is not None:
        vectors, inverse = back @ vectors, inverse @ R
    return Modes(vectors, inverse, matrices, weights, images, vectors, leaves)


def _clear_null_spaces(modes: Modes, products: Small, slow: int) -> Routine[None]:
    """Make exact the zeros that a conservation law gives an operator, such as that of collisions.

    At a rate of 10¹⁶, their roundoff alone would make the conserved density decay in unit time.
    """
    side, count, backend = modes.images.side, modes.images.width, modes.images.side.backend
    (block,), operators = modes.images.blocks, np.eye(len(side.sizes))
    # Each operator's images of the slow modes, then each product's, then bounds on their roundoff.
    columns = [block[:, i * count : i * count + slow] for i in range(len(operators))]
    columns += [
        backend.combine(columns, np.kron(modes.weights[[g]].T, np.eye(slow))) for g in products
    ]
    columns += side.magnitudes(columns[0])
    grams, _ = yield [column_products(backend, X, X) for X in columns], []
    lengths = np.sqrt(np.abs([G.sum(axis=0) for G in grams]))
    images, totals, rounding = np.split(lengths, [len(operators), len(operators) + len(products)])
    rounding = np.maximum(rounding, images) if len(rounding) else images
    for g, length in zip(products, totals, strict=True):
        matrix, size = modes.matrices[g], np.abs(modes.weights[g]) @ rounding
        is_still = np.linalg.norm(matrix[:slow, :slow], axis=0) <= _NULL_RATE * size
        # The rate is of second order in a mode's distance from the null space, so it is lost first.
        matrix[:slow, np.flatnonzero(is_still)] = 0
        null = np.flatnonzero(is_still & (length <= _NULL_IMAGE * size))
        matrix[:, null] = modes.leaves[g, null] = 0
