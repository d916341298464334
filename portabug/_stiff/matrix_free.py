"""A linear part of the implicit equation that is known only by its values."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from portabug._algebra.lazy_sum import LazySum
from portabug._bases.basis import Basis
from portabug._bases.round_trips import together
from portabug._foundations.errors import NotConverged
from portabug._foundations.types import Small, Tall, epsilon
from portabug._kinds.matrix.coordinates import Point
from portabug._kinds.matrix.frame import MatrixFrame
from portabug._stiff.galerkin import Galerkin, gmres
from portabug.backend import small

#: Its value at a point of the frame. It may be linear over the real numbers only.
Hidden: TypeAlias = Callable[[Point], LazySum]

_ITERATIONS, _RESTARTS = 100, 3
_ROUNDOFF = 16  # In units of the machine epsilon.
_MOST_NOISE = 20  # In units of the tolerance.
_CANCELLATION = (
    "a part of stiff that is computed on arrays cancels its other terms beyond the precision "
    "(write it with @ on Y, or pass solve=)"
)


def projected(frame: MatrixFrame, F: LazySum) -> Small:
    backend, right = frame.backend, frame.right
    columns = F.times(backend.conj(right.expand(small.identity(right.width))))
    (located,) = together(backend, frame.left.locate([columns]))[0]
    frame.left.forget(columns)
    coordinates: Small = located.coordinates
    return coordinates


def solve_with_hidden(
    frame: MatrixFrame, system: Galerkin, hidden: Hidden, R: Small, tolerance: float, is_real: bool
) -> tuple[Small, LazySum]:
    """The Galerkin solution in the frame's coordinates, and the hidden part there.

    The known terms serve as the preconditioner.
    """
    gamma, size = system.gamma, small.norm(frame.origin) or small.norm(R)
    eps = epsilon(frame.left.dtype)

    def inverse(X: Small) -> Small:
        S = system.leaving(system.solve(system.entering(X), 0.0))
        return S.real if is_real else S

    def term(S: Small) -> Small:
        # At the size of the state, where taking off the constant part loses no digits.
        scale = small.norm(S) / size
        return gamma * scale * projected(frame, hidden(frame.point(S / scale))) if scale else S

    def product(X: Small) -> Small:
        X = X.view(R.dtype)
        return np.ascontiguousarray(X - term(inverse(X)), R.dtype).view(float)

    R = np.ascontiguousarray(R, float if is_real else complex)
    X, residual = 0 * R, R
    for _ in range(_RESTARTS + 1):
        S, noise = inverse(X), _ROUNDOFF * eps * small.norm(X)
        # Where the hidden part cancels stiff terms, X is huge, and its roundoff is an error of S.
        if noise > max(_MOST_NOISE * tolerance, math.sqrt(eps) * small.norm(S)):
            raise NotConverged(_CANCELLATION)
        if small.norm(residual) <= max(tolerance, noise):
            return S, hidden(frame.point(S))
        X = X + gmres(product, residual.view(float), tolerance / 2, _ITERATIONS).view(R.dtype)
        residual = R - product(X.view(float)).view(R.dtype)
    raise NotConverged("the iteration for the part of stiff without operators did not converge")


def outside(F: LazySum, own: Basis, other: Basis, inverse: Small, directions: Tall | None) -> Tall:
    """F outside `own`: for each mode of `other`, and along `directions` outside that."""
    backend, tests = own.backend, [other.expand(small.adjoint(inverse))]
    if directions is not None:
        tests.append(_without(other, directions))
    dtype = backend.combined_dtype(tests, np.zeros(0))
    joined = backend.join([backend.cast(X, dtype) for X in tests])
    return _without(own, F.times(backend.conj(joined)))


def _without(basis: Basis, X: Tall) -> Tall:
    (located,) = together(basis.backend, basis.locate([X]))[0]
    basis.forget(X)
    weights = np.vstack([-basis.correction @ located.coordinates, np.eye(X.shape[1])])
    return basis.backend.combine([*basis.blocks, located.outside], weights)
