"""Whether a function of entries is free of narrow features where a step takes its operands."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import array_api_compat
import numpy as np

from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.ranges import SMOOTH_DEGREE, Bound, Interval
from portabug._foundations.types import Array, Small

# Between two calls an operand may overshoot what they have seen, by this part of its range.
_OVERSHOOT = 0.25
_MOST_OPERANDS = 4


def _extremes(first_row: int, X: Array) -> Array:
    xp = array_api_compat.array_namespace(X)
    return xp.stack([xp.min(X, axis=0), xp.max(X, axis=0)])


def _limits(leaves: Sequence[LazySum]) -> Small:
    """For each, a lower and an upper bound on all its entries."""
    backend = leaves[0].backend
    talls = [X for leaf in leaves for X in leaf.factors]
    tables, _ = backend.evaluate(
        [backend.by_chunks(_extremes, X, (2, X.shape[1]), backend.dtype(X)) for X in talls]
    )
    corners = (A[:, None] * B for A, B in zip(tables[::2], tables[1::2], strict=True))
    return np.array([[x.min(axis=(0, 1)).sum(), x.max(axis=(0, 1)).sum()] for x in corners], float)


def is_tame(
    name: str, bound: Bound | None, leaves: Sequence[LazySum], seen: dict[Any, Small]
) -> bool:
    """As a polynomial of low degree is: smooth on each of a few parts of its operands' range.

    That range takes in all that was `seen` of the functions with this name.
    """
    is_unknown = any(leaf.unfactored or leaf.dtype.kind == "c" for leaf in leaves)
    if bound is None or is_unknown or len(leaves) > _MOST_OPERANDS:
        return False
    limits, key = _limits(leaves), (name, len(leaves))
    seen[key] = limits = np.sort(np.hstack([limits, seen.get(key, limits)]))[:, [0, -1]]
    parts = np.linspace(-_OVERSHOOT, 1 + _OVERSHOOT, SMOOTH_DEGREE + 1)
    with np.errstate(all="ignore"):
        edges = limits[:, :1] + np.diff(limits) * parts
        rough = bound(*map(Interval, np.ix_(*edges[:, :-1]), np.ix_(*edges[:, 1:]))).rough
    return bool(np.isfinite(edges).all()) and not np.any(rough)
