"""Finding out whether a function is constant, affine or neither, from its values along a line."""

from __future__ import annotations

import math

import numpy as np

from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.terms import FactoredTerm
from portabug._array.matrices import LowRank, backend_of, expression, orthonormal, value_of
from portabug._foundations.errors import NonFiniteError
from portabug._foundations.random import Stream, gaussian
from portabug._foundations.types import Small, epsilon
from portabug._implicit.tracing import AtOneTime
from portabug._stepping.hermitian_states import as_hermitian_state
from portabug._stepping.probe import samples_by_term
from portabug._stepping.truncation import Truncation
from portabug.backend import small

# The points are Y, Y + Z and Y − _BACK·Z. Equal distances would miss an odd function around zero.
_BACK = 0.6
_ROUNDOFF = 16  # In units of the machine epsilon.

_NOT_AFFINE = (
    "stiff is not affine in Y: move its nonlinear terms to rest, or pass solve(t, gamma, R), "
    "which returns the Y with Y − gamma·stiff(t, Y) = R"
)


def _disturbance(Y: LowRank, is_hermitian: bool) -> LazySum:
    """A random matrix of rank 1, about as large as Y."""
    backend, (n, m) = backend_of(Y), Y.shape
    u, w = (gaussian(backend, k, 1, Y.dtype, (1, Stream.IMPLICIT, i)) for i, k in enumerate((n, m)))
    core = np.array([[(Y.norm() or 1.0) / math.sqrt(n * m)]])
    return value_of(Y).only((FactoredTerm(u, core, u if is_hermitian else w),))


def _as_state(X: LazySum, is_hermitian: bool) -> LowRank:
    if is_hermitian:
        return as_hermitian_state(X, Truncation(1, X.shape[0]), 0)[0]
    return orthonormal("Y", expression(X))


def _samples(F: LazySum) -> tuple[Small, float]:
    """Random projections of F, and the size of those of its terms, which sets their roundoff."""
    samples = samples_by_term(F, F.dtype, (2, Stream.IMPLICIT))
    return samples.sum(axis=0), sum(map(small.norm, samples))


def depends_on_state(stiff: AtOneTime, Y: LowRank, is_hermitian: bool) -> bool:
    """False if it is a constant. A function that is not affine is refused."""
    centre, size = _samples(stiff(Y))
    if not math.isfinite(size):
        raise NonFiniteError
    Z, changes, eps = _disturbance(Y, is_hermitian), [], epsilon(Y.dtype)
    for distance in 1.0, -_BACK:
        moved = value_of(Y).plus(Z.scaled(distance))
        samples, scale = _samples(stiff(_as_state(moved, is_hermitian)))
        changes.append((samples - centre) / distance)
        size += scale
    if not small.norm(changes[0] - changes[1]) <= eps ** (2 / 3) * size < math.inf:
        raise ValueError(_NOT_AFFINE)
    return small.norm(changes[0]) > _ROUNDOFF * eps * size
