"""What a Galerkin solution leaves of its equation, and the corrections for it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from portabug._bases.basis import Basis
from portabug._bases.round_trips import Routine, together
from portabug._foundations.types import Small, Tall, epsilon
from portabug._kinds.matrix.frame import MatrixFrame
from portabug._stiff.columns import column_products
from portabug._stiff.direct import REGULARISATION
from portabug._stiff.galerkin import Galerkin
from portabug._stiff.modes import Modes
from portabug.backend import small
from portabug.operators._base import apply

_MOMENT_ITERATIONS = 12


class Defect(NamedTuple):
    """Column k belongs to mode k of the other side. Further ones sample what is outside both."""

    residual: Tall
    correction: Tall
    residuals: Small
    corrections: Small
    #: For each column, an estimate of the error, from that in the energy norm.
    errors: Small
    #: Whether the correction has taken in all the operators.
    is_whole: bool


def defect_of(
    own: Modes,
    other: Modes,
    S: Small,
    gamma: float,
    samples: Small | None,
    hidden: Tall | None,
    coupled: bool,
    least_damping: float,
) -> Routine[Defect]:
    """`samples` are the other side's products outside its basis, seen along random directions.

    The correction solves BUG's K- or L-equation for the residual: with `coupled` as it stands, and
    otherwise without what couples its columns, which is little in the coordinates of the modes.
    """
    side, blocks = own.images.side, gamma * other.matrices
    backend, rows = side.backend, blocks
    if samples is not None:
        rows = np.concatenate([blocks, gamma * samples], axis=1)
        # Nothing is known of those directions, so they count as the least damped mode.
        damping = (np.abs(own.weights) @ side.sizes) @ np.abs(other.diagonals)
        weakest = gamma * other.diagonals[:, np.argmin(damping)]
        extension = weakest[:, None, None] * small.identity(samples.shape[1])
        blocks = np.array(list(map(small.block_diagonal, blocks, extension)))
    residual = own.outside(S @ rows.swapaxes(1, 2))
    if hidden is not None:
        identity = small.identity(rows.shape[1])
        residual = backend.combine([residual, hidden], np.vstack([identity, gamma * identity]))
    (residual,) = backend.defer([residual])
    correction, is_whole, factors = None, True, np.diagonal(blocks, axis1=1, axis2=2)
    if coupled:
        correction = side.solve_coupled(own.weights, blocks, residual)
    if correction is None:
        correction, is_whole = side.solve_columns(own.weights, factors, residual)
    pairs = (residual, residual), (correction, correction), (residual, correction)
    found, (correction,) = yield [column_products(backend, *pair) for pair in pairs], [correction]
    residuals, corrections, energies = (np.sqrt(np.abs(x.sum(axis=0)), dtype=float) for x in found)
    # A solve damps a null space by the roundoff of its operators, and so hides an error there.
    stiffness = (np.abs(own.weights) @ side.sizes) @ np.abs(factors)
    hidden_by_roundoff = np.minimum(residuals, REGULARISATION * stiffness * corrections)
    errors = np.max(
        [corrections, least_damping**0.5 * energies, least_damping * hidden_by_roundoff], axis=0
    )
    return Defect(residual, correction, residuals, corrections, errors, is_whole)


def enlarge(
    basis: Basis, parts: Sequence[tuple[Tall, Small, Small]], negligible: float, is_real: bool
) -> Routine[None]:
    """Extend by each array's columns, of given lengths, as if they had the given importance.

    All of a column's importance goes to its part outside the basis, however short that is:
    the Galerkin step has already made the most of the rest.
    """
    backend = basis.backend
    for X, lengths, importance in parts:
        kept = np.flatnonzero((importance > negligible) & (lengths > 0))
        if not len(kept):
            continue
        X = backend.combine([X], np.eye(len(lengths))[:, kept] / lengths[kept])
        if is_real and backend.dtype(X).kind == "c":
            X = backend.join([backend.xp.real(X), backend.xp.imag(X)])
        (located,) = yield from basis.locate([X])
        inside = (np.abs(located.coordinates) ** 2).reshape(-1, len(kept)).sum(axis=0)
        # The floor keeps the difference clear of its roundoff.
        outside = np.sqrt(np.maximum(1 - inside, epsilon(basis.dtype) ** 0.5))
        weights = np.resize(importance[kept] / outside, X.shape[1])
        yield from basis.extend([(located, np.diag(weights))], negligible)
        basis.forget(X)


def moment_correction(
    frame: MatrixFrame, system: Galerkin, residual: Tall, tolerance: float, solves: bool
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
    for _ in range(_MOMENT_ITERATIONS * solves):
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
