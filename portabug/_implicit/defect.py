"""What a Galerkin solution leaves of its equation outside one basis, and the correction for it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from portabug._algebra.basis import Basis
from portabug._algebra.round_trips import Routine
from portabug._foundations.types import Small, Tall, epsilon
from portabug._implicit.modes import Modes
from portabug._implicit.pencil import REGULARISATION
from portabug.backend import small


class Defect(NamedTuple):
    """Column k belongs to mode k of the other side. Further ones sample what is outside both."""

    residual: Tall
    correction: Tall
    residuals: Small
    corrections: Small
    #: For each column, an estimate of the error in the energy norm, which bounds the plain one.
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
    grams, (correction,) = yield [backend.gram([X], [Z]) for X, Z in pairs], [correction]
    residuals, corrections, energies = (np.sqrt(np.abs(G.diagonal()), dtype=float) for G in grams)
    # A solve damps a null space by the roundoff of its operators, and so hides an error there.
    stiffness = (np.abs(own.weights) @ side.sizes) @ np.abs(factors)
    hidden_by_roundoff = np.minimum(residuals, REGULARISATION * stiffness * corrections)
    errors = np.max([corrections, energies, hidden_by_roundoff], axis=0)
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
