"""Rational Krylov enrichment: the directions into which a stiff operator spreads a matrix."""

from __future__ import annotations

import numpy as np

from portabug._bases.basis import Basis
from portabug._bases.round_trips import Routine
from portabug._foundations.types import Small, Tall
from portabug.backend import small
from portabug.operators import Operator
from portabug.operators._base import apply, solve_shifted

# M = (I − γA)⁻¹ is near 1 on slow modes and near 0 on stiff ones. Each level applies M − node, so
# what remains shrinks, and is dropped, as soon as the levels before describe it.
_NODES = (1.0, 0.0, 1.0, 0.5, 0.85, 0.15, 1.0, 0.35, 0.7, 0.0)
_QUIET_LEVELS = 2
_COLUMNS_AT_ONCE = 64


def _compressed(columns: Small, negligible: float) -> Small:
    left, sigma, _ = small.svd(columns)
    return (left * sigma)[:, sigma > negligible]


def enrich(
    basis: Basis, A: Operator | None, shift: float, seed: Small, negligible: float
) -> Routine[None]:
    """Extend by Mᵏ Q seed, for k = 1, 2, …, leaving out all that is below `negligible`."""
    quiet = 0
    for node in _NODES:
        if A is None or quiet == _QUIET_LEVELS or basis.width == basis.rows:
            return
        seed, before = _compressed(seed, negligible), basis.width
        if not seed.size:
            return
        solved = yield from basis.include(
            solve_shifted(A, basis.backend, basis.expand(seed), shift), negligible
        )
        seed = solved - node * small.padded(seed, basis.width)
        quiet = quiet + 1 if basis.width == before else 0


def follow_residual(
    basis: Basis, A: Operator | None, shift: float, seed: Small, negligible: float, levels: int
) -> Routine[None]:
    """Extend by the part R of A Q seed outside the basis, and by Aᵏ⁻¹ R and Mᵏ R up to `levels`."""
    seed, backend = _compressed(seed, 0.0), basis.backend
    if A is None or not seed.size or basis.width == basis.rows:
        return
    powers = inverses = yield from _added(basis, apply(A, backend, basis.expand(seed)), negligible)
    for level in range(levels):
        if level and powers.size:
            powers = yield from _added(basis, apply(A, backend, basis.expand(powers)))
        if inverses.size:
            solved = solve_shifted(A, backend, basis.expand(inverses), shift)
            inverses = yield from _added(basis, solved)


def _added(basis: Basis, X: Tall, negligible: float = 0.0) -> Routine[Small]:
    """Extend by X, and give the coordinates of the new columns."""
    before = basis.width
    yield from basis.include(X, negligible)
    return np.eye(basis.width)[:, before:]


def project(basis: Basis, A: Operator | None) -> Routine[Small]:
    """Qᴴ A Q."""
    if A is None:
        return np.zeros((basis.width, basis.width))
    backend, grams = basis.backend, []
    for block in basis.blocks:
        for start in range(0, block.shape[1], _COLUMNS_AT_ONCE):
            columns = block[:, start : min(start + _COLUMNS_AT_ONCE, block.shape[1])]
            grams.append(backend.gram(basis.blocks, [apply(A, backend, columns)]))
    products, _ = yield grams, []
    projected: Small = (
        small.adjoint(basis.correction) @ np.concatenate(products, axis=1) @ basis.correction
    )
    return projected
