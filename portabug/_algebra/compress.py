"""Singular value decompositions of matrices in any form."""

from __future__ import annotations

import numpy as np

from portabug._algebra.lazy_sum import FactoredTerm, LazySum
from portabug._algebra.parts import ALL
from portabug._foundations.random import Stream, gaussian
from portabug._foundations.types import Array, Small, epsilon
from portabug.backend import small

_LARGEST_EXACT_SVD = 1024
_FIRST_SKETCH = 32
_POWER_ITERATIONS = 2
# Singular values below this many ε‖X‖, in all, are roundoff.
ROUNDOFF = 8


def tail_norms(sigma: Small) -> Small:
    """The error of keeping 0, 1, …, all of the singular values."""
    tails = np.zeros(len(sigma) + 1)
    np.hypot.accumulate(sigma[::-1], out=tails[-2::-1])
    return tails


def rank_for(tails: Small, tolerance: float) -> int:
    return int(np.count_nonzero(tails > tolerance))


def _range(matrix: LazySum, X: Array) -> Array:
    return matrix.backend.qr(matrix.times(X))[0]


def _sketched(matrix: LazySum, width: int) -> FactoredTerm:
    """An orthonormal term close to `matrix`, from randomised subspace iteration."""
    backend, conj = matrix.backend, matrix.backend.conj
    U = _range(matrix, gaussian(backend, matrix.shape[1], width, matrix.dtype, (0, Stream.SKETCH)))
    for _ in range(_POWER_ITERATIONS):
        U = _range(matrix, conj(_range(matrix.T, conj(U))))
    W, R = backend.qr(matrix.T.times(conj(U)))
    return FactoredTerm(U, R.T.astype(np.promote_types(R.dtype, float)), W)


def orthonormal_form(
    matrix: LazySum, rank: int | None, rtol: float, atol: float
) -> tuple[FactoredTerm, float]:
    """A term with orthonormal factors that is enough to truncate, and its distance to `matrix`."""
    matrix = matrix.resolved()
    if not matrix.parts:
        return matrix.orthogonalised(), 0.0
    width = _FIRST_SKETCH
    while min(matrix.shape) > max(_LARGEST_EXACT_SVD, 4 * width):
        term = _sketched(matrix, width)
        missed = matrix.plus(matrix.only((term,)).scaled(-1.0)).norm()
        size = small.norm(term.core)
        enough = max(atol / 2, rtol * size / 2, 4 * ROUNDOFF * epsilon(matrix.dtype) * size)
        if missed <= enough or (rank is not None and width >= 2 * rank + 16):
            return term, missed
        width *= 2
    U, sigma, W = matrix.backend.svd(matrix.block(ALL, ALL))
    return FactoredTerm(U, np.diag(sigma.astype(float)), W), 0.0
