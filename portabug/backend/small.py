"""Dense algebra on small host matrices. Adapters may use the names in `__all__`."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg

from portabug._foundations.errors import NonFiniteError
from portabug._foundations.types import Small

__all__ = ["padded", "solver", "svd"]


@cache
def _lapack(name: str, dtype: str) -> Any:
    # SciPy's wrappers cost several times more than the work itself at these sizes.
    return scipy.linalg.get_lapack_funcs(name, dtype=np.dtype(dtype))


def adjoint(A: Small) -> Small:
    return A.conj().T if A.dtype.kind == "c" else A.T


@cache
def identity(n: int) -> Small:
    shared = np.eye(n)
    shared.flags.writeable = False
    return shared


def largest(A: Small) -> float:
    if A.dtype.char == "d" and A.ndim == 2 and A.size:
        return float(_lapack("lange", "d")("M", A.T))
    return float(np.maximum.reduce(np.abs(A), None, initial=0.0))


def norm(A: Small) -> float:
    """The Frobenius norm, also where the squares of the entries leave the floating range."""
    flat = A.ravel("K")  # `vdot` would copy a column-major matrix.
    plain = math.sqrt(abs(np.vdot(flat, flat).real))
    if 1e-140 < plain < 1e140:
        return plain
    scale = largest(A)
    if not 0 < scale < math.inf:
        return scale
    return scale * float(np.linalg.norm(np.abs(A) / scale))


def svd(A: Small) -> tuple[Small, Small, Small]:
    """U, σ and W with A = U diag(σ) Wᵀ."""
    if not np.isfinite(A).all():  # LAPACK can loop for ever on inf.
        raise NonFiniteError
    U, sigma, Wt, failed = _lapack("gesdd", A.dtype.char)(A, full_matrices=False)
    if failed:
        U, sigma, Wt = scipy.linalg.svd(A, full_matrices=False, lapack_driver="gesvd")
    return U, sigma, Wt.T


def svds(stack: Small) -> tuple[Small, Small, Small]:
    """`svd` of each of some finite matrices."""
    try:
        U, sigma, Wt = np.linalg.svd(stack, full_matrices=False)
    except np.linalg.LinAlgError:
        U, sigma, W = map(np.array, zip(*map(svd, stack), strict=True))
        return U, sigma, W
    return U, sigma, Wt.mT


def cholesky(G: Small) -> Small | None:
    """Upper triangular R with RᴴR = G, or None if G is not positive definite."""
    R, info = _lapack("potrf", G.dtype.char)(G)
    return None if info else R


def pivoted_cholesky(G: Small, floor: float) -> tuple[Small, Small, int]:
    """R, the pivot order and the count of pivots above `floor`.

    Only that many leading rows of R are meaningful.
    """
    R, order, count, _ = _lapack("pstrf", G.dtype.char)(G * _upper_half(len(G)), tol=floor)
    return R, order - 1, count


@cache
def _upper_half(n: int) -> Small:
    """A mask, because LAPACK leaves the other half as it finds it."""
    return np.tri(n).T


def invert_triangle(R: Small) -> Small:
    inverse: Small = _lapack("trtri", R.dtype.char)(R)[0]
    return inverse


def tall_product(X: Small, weights: Small) -> Small:
    """X @ weights in column-major order, which LAPACK and the operators take without a copy."""
    product: Small = weights.T.dot(X.T).T
    return product


def pivoted_reflectors(A: Small) -> tuple[Small, Small, list[float]]:
    """The Householder vectors and factors of a pivoted QR, and the sizes of its pivots."""
    reflectors, _, factors, _, _ = _lapack("geqp3", A.dtype.char)(A)
    return reflectors, factors, np.abs(reflectors.diagonal()).tolist()


def pivoted_triangle(A: Small) -> tuple[Small, Small]:
    """The R of a pivoted QR, and the order of the columns."""
    reflectors, order, *_ = _lapack("geqp3", A.dtype.char)(A)
    return np.triu(reflectors[: min(A.shape)]), order.astype(np.intp) - 1


def qr(A: Small) -> tuple[Small, Small]:
    """For no more columns than rows."""
    reflectors, factors, _, _ = _lapack("geqrf", A.dtype.char)(A)
    count = A.shape[1]
    return reflected_columns(reflectors, factors, count), reflectors[:count] * _upper_half(count)


def reflected_columns(reflectors: Small, factors: Small, count: int) -> Small:
    """The first columns of the Q of that QR."""
    columns: Small = _lapack("orgqr", factors.dtype.char)(reflectors[:, :count], factors[:count])[0]
    return columns


def column_space(A: Small, floor: float) -> Small:
    """An orthonormal basis of the directions in which A exceeds `floor`."""
    if A.size == 0:
        return np.zeros((len(A), 0))
    reflectors, factors, lengths = pivoted_reflectors(A)
    count = sum(length > floor for length in lengths)
    if count in (0, len(A)):
        return np.eye(len(A), count)
    return reflected_columns(reflectors, factors, count)


def padded(A: Small, rows: int, columns: int | None = None) -> Small:
    """A, with zeros below and to the right up to the given shape."""
    shape = (rows, A.shape[1] if columns is None else columns)
    if A.shape == shape:
        return A
    grown = np.zeros(shape, A.dtype)
    grown[: A.shape[0], : A.shape[1]] = A
    return grown


def split_columns(A: Small, like: Sequence[Any]) -> list[Small]:
    """A in parts as wide as the given arrays."""
    stops = list(itertools.accumulate(X.shape[1] for X in like))
    return [A[:, start:stop] for start, stop in zip([0, *stops], stops, strict=False)]


def block_diagonal(A: Small, B: Small) -> Small:
    joined = np.zeros((len(A) + len(B), A.shape[1] + B.shape[1]), np.result_type(A, B))
    joined[: len(A), : A.shape[1]] = A
    joined[len(A) :, A.shape[1] :] = B
    return joined


def inverse(A: Small) -> Small:
    """A⁻¹ in the dtype of A, computed in double precision."""
    return np.linalg.inv(A.astype(np.result_type(A, float))).astype(A.dtype)


def solver(A: Small) -> Callable[[Small], Small]:
    """The map b ↦ A⁻¹ b, factorised once."""
    factors, pivots, singular = _lapack("getrf", A.dtype.char)(A)
    if singular:
        raise np.linalg.LinAlgError("the matrix is singular")
    # SciPy shifts the pivots in place during a solve, so threads cannot share them.
    return lambda b: scipy.linalg.lu_solve((factors, pivots.copy()), b, check_finite=False)


def tail_norms(sigma: Small) -> Small:
    """The error of keeping 0, 1, …, all of the singular values, which lie along the last axis."""
    tails = np.zeros((*sigma.shape[:-1], sigma.shape[-1] + 1))
    np.hypot.accumulate(sigma[..., ::-1], axis=-1, out=tails[..., -2::-1])
    return tails


def rank_for(tails: Small, tolerance: float) -> int:
    return int(np.count_nonzero(tails > tolerance))
