"""Any matrix as a state: truncated, padded to the rank asked for, and split for conservation."""

from __future__ import annotations

from typing import Any

import numpy as np

from portabug._algebra.components import astype
from portabug._algebra.compress import ROUNDOFF, orthonormal_form
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.terms import FactoredTerm
from portabug._array.matrices import LowRank, from_term
from portabug._bases.basis import Basis
from portabug._bases.round_trips import Routine, together
from portabug._foundations.random import Stream, gaussian
from portabug._foundations.types import Tall, absorbing, double, epsilon
from portabug._state.truncation import Truncation
from portabug.backend import _registry, small
from portabug.backend.small import rank_for, tail_norms


def conserved_directions(W: Any, X: LazySum) -> Tall:
    """An orthonormal basis of the columns of W, on the backend of X."""
    backend, W = X.backend, _registry.numeric("conserve", W, X.dtype)
    if W.ndim not in (1, 2) or W.shape[0] != X.shape[1] or 0 in W.shape:
        raise ValueError(
            f"conserve must have {X.shape[1]} rows, one for each column of y0: "
            f"got shape {tuple(W.shape)} for y0 of shape {X.shape}"
        )
    Q, R = backend.qr(backend.as_tall(_registry.move(W if W.ndim == 2 else W[:, None], backend)))
    sizes = np.abs(R).max(axis=0)
    if not np.isfinite(sizes).all() or not sizes.any():
        raise ValueError("conserve must be finite and not all zero")
    # Each moment counts, however small its column is beside the others.
    left, sigma, _ = small.svd((R[:, sizes > 0] / sizes[sizes > 0]).astype(double(R.dtype)))
    count = np.count_nonzero(sigma > 8 * ROUNDOFF * epsilon(X.dtype) * sigma[0])
    if count < Q.shape[1]:  # Otherwise Q stays: mixing moments would mix their roundoff too.
        Q = backend.combine([Q], left[:, :count])
    directions: Tall = backend.evaluate([], [Q])[1][0]
    return directions


def filled(basis: Basis, width: int, key: tuple[int, ...]) -> Routine[None]:
    """Pad with generic directions, through which the first steps can see a source."""
    while (missing := min(width, basis.rows) - basis.width) > 0:
        key = (*key, basis.width)
        yield from basis.include(gaussian(basis.backend, basis.rows, missing, basis.dtype, key))


def as_state(
    X: LazySum, rule: Truncation, directions: Tall | None, seed: int
) -> tuple[LowRank, float]:
    """An orthonormal state in the layout that `MatrixFrame` expects, and its distance from X."""
    backend, conserved = X.backend, rule.conserved
    left, right = (Basis(backend, n, X.dtype) for n in X.shape)
    remainder, moments, norm = X, None, 0.0
    if directions is not None:
        X = astype(X, absorbing(X.dtype, backend.dtype(directions)))
        norm, pinned = X.norm(), backend.conj(directions)
        _, (moments, pinned) = backend.evaluate([], [X.times(directions), pinned])
        remainder = X.plus(X.only((FactoredTerm(moments, -np.eye(conserved), pinned),)))
        together(backend, right.adopt(pinned, exact=conserved))

    loose = rule.min_rank == 1
    (U, core, W), missed = orthonormal_form(
        remainder, rule.max_rank, loose * rule.relative, loose * rule.absolute
    )
    u, sigma, w = small.svd(core)
    tails = tail_norms(sigma)
    norm = max(norm, tails[0])
    # Directions that are only roundoff would differ between backends; seeded ones do not.
    kept = rule.spare_rank(rule.rank(tails, rule.tolerance(norm)), sigma, norm)
    kept = min(kept, rank_for(tails, ROUNDOFF * epsilon(X.dtype) * norm))
    rank, core = max(kept, rule.min_rank), np.diag(sigma[:kept])
    if kept:
        factors = [backend.combine([U], u[:, :kept]), backend.combine([W], w[:, :kept])]
        _, (U, W) = backend.evaluate([], factors)
        _, w = together(backend, left.adopt(U), right.include(W) if conserved else right.adopt(W))
        core = core @ w.T if conserved else core
    key = (seed, Stream.PADDING)
    together(backend, filled(left, rank, (*key, 0)), filled(right, conserved + rank, (*key, 1)))
    if moments is not None:
        (K,) = together(backend, left.include(moments))
        together(backend, filled(left, rank + conserved, (*key, 0)))
        shape = left.width, right.width
        core = small.padded(core, *shape) + small.padded(K, *shape)

    if conserved or kept < rank:
        factors = [basis.expand(np.eye(basis.width)) for basis in (left, right)]
        _, (U, W) = backend.evaluate([], factors)
    core = small.padded(core, left.width, right.width)
    core = core.astype(np.promote_types(core.dtype, double(X.dtype)))
    return from_term(backend, FactoredTerm(U, core, W)), float(np.hypot(missed, tails[kept]))
