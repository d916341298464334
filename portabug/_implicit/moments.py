"""Making the solution of an implicit equation exact along the conserved directions W."""

from __future__ import annotations

import numpy as np

from portabug._algebra.round_trips import together
from portabug._foundations.types import Tall
from portabug._implicit.galerkin import Galerkin
from portabug._stepping.frame import Frame
from portabug.backend import small
from portabug.operators._base import apply

_MOST_ITERATIONS = 12


def moment_correction(
    frame: Frame, system: Galerkin, residual: Tall, tolerance: float, solves: bool
) -> tuple[Tall, float]:
    """What to add to Z·W, given the equation's `residual` times W, and the error that it brings.

    Whatever solves leave of the residual is added as it is. The conservation laws then hold
    exactly, because the stiff terms do not change what is conserved.
    """
    backend, count, left, right = frame.backend, residual.shape[1], system.left, system.right
    side, identity = left.images.side, small.identity(count)
    blocks = system.gamma * right.vectors[:count] @ right.matrices @ right.inverse[:, :count]
    blocks = blocks if backend.dtype(residual).kind == "c" else blocks.real
    couplings = np.tensordot(left.weights.T, blocks.swapaxes(1, 2), 1)
    couplings[0] -= identity

    def measured(X: Tall) -> tuple[Tall, float]:
        ((X, G, scale),) = together(backend, frame.left.measure([X]))
        return backend.combine([X], scale * identity), scale * float(np.sqrt(G.trace().real))

    residual, error = measured(residual)
    parts: list[Tall] = []
    for _ in range(_MOST_ITERATIONS * solves):
        if error <= tolerance:
            break
        Z = side.solve_coupled(left.weights, blocks, residual)
        if Z is None:
            factors = np.diagonal(blocks, axis1=1, axis2=2)
            Z, _ = side.solve_columns(left.weights, factors, residual)
        images = [Z, *(apply(A, backend, Z) for A in side.operators)]
        remainder, size = measured(
            backend.combine([residual, *images], np.vstack([identity, *couplings]))
        )
        if not size < error:
            break
        residual, error, parts = remainder, size, [*parts, Z]
    return backend.combine([*parts, residual], np.vstack([identity] * (len(parts) + 1))), error
