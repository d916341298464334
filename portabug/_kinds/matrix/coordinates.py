"""States, slopes and errors, as small matrices in the coordinates of a frame."""

from __future__ import annotations

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from portabug._algebra.lazy_sum import LazySum
from portabug._bases.basis import BasisCoordinates
from portabug._foundations.types import Small
from portabug.backend import small


class Point(NamedTuple):
    """A low-rank matrix, with its orthonormal factors in the coordinates of a frame."""

    left: Small
    core: Small
    right: Small
    #: The norm of what truncation dropped to get here.
    dropped: float = 0.0


# A factored term, with the coordinates of its tall factors.
LocatedTerm: TypeAlias = tuple[BasisCoordinates, Small, BasisCoordinates]


class FrameSlope:
    """F at a point. `projected` is its projection on the bases, which is renewed if they grow."""

    def __init__(self, point: Point, terms: list[LocatedTerm], rest: LazySum) -> None:
        self.point, self.terms, self.rest = point, terms, rest
        self.projected: Small = np.zeros((0, 0))
        #: Whether the bases hold F to within the tolerance, so that later columns need not see it.
        self.is_held = False
        #: Whether `terms` lack those with a factor U or V, which later columns need not see.
        self.lacks_tangent_terms = False


def with_normal_part(known: Small, terms: Small, point: Point) -> Small:
    """A projection that was `known` in smaller bases, which already held F V and Fᴴ U.

    Beyond those, F equals (I − U Uᴴ) `terms` (I − V Vᴴ).
    """
    u, w = point.left, point.right
    grown = terms.astype(np.promote_types(terms.dtype, known.dtype), copy=False)
    rows, columns = known.shape
    grown[: len(u), columns:] -= u.dot(small.adjoint(u).dot(grown[: len(u), columns:]))
    grown[rows:, : len(w)] -= grown[rows:, : len(w)].dot(w.conj()).dot(w.T)
    grown[:rows, :columns] = known
    return grown


def with_moments(remainder: Point, moments: Small) -> Point:
    """K Vcᴴ + U S Vᴴ as one point, with left factor orth[U, K] and right factor [Vc, V]."""
    u, S, w, dropped = remainder
    rank, conserved = len(S), moments.shape[1]
    beyond = np.linalg.qr(np.concatenate([u, moments], axis=1))[0][:, rank:]
    left = np.concatenate([u, beyond], axis=1)
    K = small.adjoint(left) @ moments
    K += small.adjoint(left) @ (moments - left @ K)  # Else a bias of one ε a step adds up.
    core = np.concatenate([K, small.padded(S, left.shape[1])], axis=1)
    return Point(left, core, small.block_diagonal(np.eye(conserved), w), dropped)


def distortion(E: Small, result: Point, floor: float) -> float:
    """An error relative to the singular values that it disturbs, or to `floor` if that is larger.

    An error along a strong direction only turns that direction. One among the weak directions is
    new to the matrix, and the rank would grow to hold it.
    """
    u, sigma, w = small.svd(result.core)
    u, w = small.padded(result.left @ u, len(E)), small.padded(result.right @ w, E.shape[1])
    sigma = np.maximum(sigma, floor)
    rows, columns = small.adjoint(u) @ E, E @ w.conj()
    inner = rows @ w.conj()
    rows, rest = rows - inner @ w.T, E - columns @ w.T
    return math.hypot(
        small.norm(inner / np.maximum.outer(sigma, sigma)),
        small.norm(rows / sigma[:, None]),
        small.norm((columns - u @ inner) / sigma),
        small.norm(rest - u @ rows) / floor,
    )
