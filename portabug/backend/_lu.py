"""Sparse LU on the host."""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse.linalg
from scipy.sparse.csgraph import structural_rank

from portabug._foundations.errors import NonFiniteError
from portabug._foundations.types import Array, Small

# A diagonal entry stays the pivot down to this share of the largest in its column.
_LEAST_PIVOT = 0.1


def require_solvable(matrix: Any) -> None:
    """Refuse what SuperLU would crash on: a column for which no pivot is left."""
    is_sparse = scipy.sparse.issparse(matrix)
    if not np.isfinite(matrix.data if is_sparse else matrix).all():
        raise NonFiniteError
    if is_sparse and not matrix.diagonal().all():
        pattern = scipy.sparse.csr_matrix(matrix.copy() != 0)
        if structural_rank(pattern) < matrix.shape[0]:
            raise np.linalg.LinAlgError("the matrix is singular")


def _factorised(splu: Callable[..., Any], matrix: Any, **options: Any) -> Any:
    require_solvable(matrix)
    try:
        return splu(matrix, **options)
    except RuntimeError as error:
        if "singular" not in str(error):  # SuperLU has no class of its own for this.
            raise
        raise np.linalg.LinAlgError("the matrix is singular") from None


class _Thread(threading.local):
    def __init__(self) -> None:
        #: Factors of this thread's making that another thread has dropped.
        self.returned: list[Any] = []


_thread = _Thread()


class SparseLU:
    """SuperLU's factors of a CSC matrix, which any thread may use and drop.

    SciPy frees them only on the thread that made them, so they are returned to that.
    """

    def __init__(self, matrix: Any, **options: Any) -> None:
        self._held, self._home = list[Any](), _thread.returned
        self._maker = threading.get_ident()
        self._home.clear()
        self._held.append(_factorised(scipy.sparse.linalg.splu, matrix, **options))

    @property
    def nnz(self) -> int:
        return int(self._held[0].nnz)

    def solve(self, X: Small) -> Small:
        _thread.returned.clear()
        solution: Small = self._held[0].solve(X)
        return solution

    def __del__(self, current: Callable[[], int] = threading.get_ident) -> None:
        if self._held and current() != self._maker:
            self._home.append(self._held.pop())


def _options(A: Any) -> dict[str, Any]:
    pattern, largest = A.astype(bool), abs(A).max(axis=0).toarray().ravel()
    if (pattern != pattern.T).nnz or not (np.abs(A.diagonal()) > 2 * _LEAST_PIVOT * largest).all():
        return {}
    # As for finite elements. This ordering has less fill, while the pivots are on the diagonal.
    return {
        "permc_spec": "MMD_AT_PLUS_A",
        "diag_pivot_thresh": _LEAST_PIVOT,
        # Relaxed supernodes store zeros, ten times the entries on a refined mesh.
        "relax": 1,
        "options": {"SymmetricMode": True},
    }


def sparse_solver(matrix: Any, splu: Callable[..., Any] | None = None) -> Callable[[Array], Array]:
    """The map X ↦ matrix⁻¹ X. Another library may bring its own form of SciPy's `splu`."""
    A = matrix.tocsc(copy=True)
    factorise = SparseLU if splu is None else partial(_factorised, splu)
    solve: Callable[[Array], Array] = factorise(A, **_options(A)).solve
    return solve
