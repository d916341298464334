"""GMRES on small matrices. SciPy's spends four times as long in its loops as in these products."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from portabug._foundations.types import Small
from portabug.backend import small

Map: TypeAlias = Callable[[Small], Small]


def gmres(product: Map, load: Small, tolerance: float, iterations: int) -> Small:
    """An approximation of the matrix X with product(X) = load, after at most so many products."""
    size, count = small.norm(load), min(iterations, load.size)
    basis = np.empty((count + 1, load.size), load.dtype)
    H = np.zeros((count + 1, count), load.dtype)
    # It annihilates H from the left, and the residual is `size` over its norm.
    kernel = np.ones(count + 1, load.dtype)
    basis[0], squares, k = load.ravel() / size, 1.0, 0
    while k < count and size > tolerance * math.sqrt(squares):
        w, known = product(basis[k].reshape(load.shape)).ravel(), basis[: k + 1]
        for _ in range(2):
            overlaps = known.dot(w.conj()).conj()
            w = w - overlaps.dot(known)
            H[: k + 1, k] += overlaps
        length, k = small.norm(w), k + 1
        if not math.isfinite(length):
            return 0 * load
        H[k, k - 1] = length
        if length < 1e-100:
            break
        basis[k], kernel[k] = w / length, -kernel[:k].dot(H[:k, k - 1]) / length
        squares += abs(kernel[k]) ** 2
    weights = np.linalg.lstsq(H[: k + 1, :k], size * np.eye(k + 1)[0], rcond=None)[0]
    X: Small = weights.dot(basis[:k]).reshape(load.shape)
    return X
