"""Sparse LU on the host."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse.linalg

from portabug._foundations.types import Small

# A diagonal entry stays the pivot down to this share of the largest in its column.
_LEAST_PIVOT = 0.1


def sparse_solver(matrix: Any) -> Callable[[Small], Small]:
    """The map X ↦ matrix⁻¹ X."""
    A, options = matrix.tocsc(), {}
    pattern, largest = A.astype(bool), abs(A).max(axis=0).toarray().ravel()
    if not (pattern != pattern.T).nnz and (np.abs(A.diagonal()) > 2 * _LEAST_PIVOT * largest).all():
        # As for finite elements. This ordering has less fill, while the pivots are on the diagonal.
        options = {
            "permc_spec": "MMD_AT_PLUS_A",
            "diag_pivot_thresh": _LEAST_PIVOT,
            # Relaxed supernodes store zeros, ten times the entries on a refined mesh.
            "relax": 1,
            "options": {"SymmetricMode": True},
        }
    solve: Callable[[Small], Small] = scipy.sparse.linalg.splu(A, **options).solve
    return solve
