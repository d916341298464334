"""The one form in which sparse matrices are kept, and the checks that precede it.

SciPy's compiled routines trust a matrix's indices, and several of its methods sort a matrix in
place. So a matrix is checked before any of them sees it, and is kept in a form that none changes.
"""

from typing import Any

import numpy as np
import scipy.sparse

from portabug._foundations.types import DType, floating


def _are_below(indices: Any, stop: int) -> bool:
    if indices.dtype.kind not in "iu":
        return False
    # Seen as unsigned, a negative index is a huge one.
    return not indices.size or bool(indices.view(f"u{indices.itemsize}").max() < stop)


def _compressed_fault(matrix: Any) -> str | None:
    (height, width), starts = getattr(matrix, "blocksize", (1, 1)), matrix.indptr
    lines, length = matrix.shape[0] // height, matrix.shape[1] // width
    lines, length = (length, lines) if matrix.format == "csc" else (lines, length)
    if starts.shape != (lines + 1,) or starts.dtype.kind not in "iu":
        return "its indptr does not fit its shape"
    if starts[0] or (starts[1:] < starts[:-1]).any():
        return "its indptr does not rise from 0"
    if starts[-1] > min(len(matrix.indices), len(matrix.data)):
        return "its indptr counts more entries than it has"
    if not _are_below(matrix.indices[: starts[-1]], length):
        return "an index is outside its shape"
    return None


def _fault(matrix: Any) -> str | None:
    if matrix.format in ("csr", "csc", "bsr"):
        return _compressed_fault(matrix)
    if matrix.format == "coo":
        if any(len(indices) != len(matrix.data) for indices in matrix.coords):
            return "it has not as many indices as values"
        if not all(map(_are_below, matrix.coords, matrix.shape)):
            return "an index is outside its shape"
    elif matrix.format == "dia":
        if matrix.data.ndim != 2 or len(matrix.data) != len(matrix.offsets):
            return "it has not as many offsets as diagonals"
    elif matrix.format == "lil":
        counts = [list(map(len, lists)) for lists in (matrix.rows, matrix.data)]
        if counts[0] != counts[1] or len(matrix.rows) != matrix.shape[0]:
            return "it has not as many indices as values"
        return _compressed_fault(matrix.tocsr())
    return None


def require_well_formed(name: str, matrix: Any) -> None:
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be two-dimensional, got shape {matrix.shape}")
    if (fault := _fault(matrix)) is not None:
        raise ValueError(
            f"{name} is a malformed {matrix.format} matrix of shape {matrix.shape}: {fault}. "
            "Check how it was assembled, and that its indices count from 0"
        )


def canonical(matrix: Any, dtype: DType | None = None) -> Any:
    """A read-only floating CSR copy, with sorted, distinct, narrow indices and no stored zero."""
    copy = scipy.sparse.csr_array(matrix.tocsr(copy=True))
    copy.sum_duplicates()
    copy.data = copy.data.astype(dtype or floating(copy.dtype), copy=False)
    copy.eliminate_zeros()
    if max(copy.nnz, *copy.shape) < 2**31:
        copy.indices = copy.indices.astype(np.int32, copy=False)
        copy.indptr = copy.indptr.astype(np.int32, copy=False)
    for array in copy.data, copy.indices, copy.indptr:
        array.flags.writeable = False
    return copy
