"""Operators around the matrices that users already have."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from portabug._foundations.sparse import canonical, require_well_formed
from portabug._foundations.types import Array, DType, Small, absorbing, floating
from portabug.backend import Backend, _registry
from portabug.operators._base import Action, Operator, Sparse, digest, own_copy
from portabug.operators._solved import WithSolver


class Dense(Operator):
    """A two-dimensional array of any backend."""

    def __init__(self, array: Array) -> None:
        self._owner = _registry.owner(array)
        super().__init__((array.shape[0], array.shape[1]), self._owner.dtype(array))
        self._array = array

    def _prepare(self, backend: Backend, dtype: DType) -> Action:
        array = _registry.move(self._owner.cast(self._array, dtype), backend)
        return lambda X: backend.matmul(array, X)

    def _transposed(self) -> Operator:
        return Dense(self._array.T)

    def _conjugated(self) -> Operator:
        return Dense(self._owner.conj(self._array))

    def _explicit(self) -> Any:
        return self._owner.to_numpy(self._array)

    def _is_finite(self) -> bool:
        with (owner := self._owner).stepping():
            return owner.lazy or bool(owner.xp.all(owner.xp.isfinite(self._array)))

    def _sparse_rows(self, indices: Small) -> Any:
        return None

    def _contents(self) -> Hashable:
        return self if self._owner.lazy else digest(self._explicit())


class Computed(Dense):
    """A lazy array, or its transpose or conjugate. All of these compute the array once."""

    def __init__(self, array: Array, transposed: bool = False, conjugated: bool = False) -> None:
        self._source, self._is_transposed, self._is_conjugated = array, transposed, conjugated
        super().__init__(self._view(array))

    def _view(self, array: Array) -> Array:
        array = _registry.owner(array).conj(array) if self._is_conjugated else array
        return array.T if self._is_transposed else array

    def _prepare(self, backend: Backend, dtype: DType) -> Action:
        return Dense(self._view(*self._owner.defer([self._source])))._prepare(backend, dtype)

    def _transposed(self) -> Operator:
        return Computed(self._source, not self._is_transposed, self._is_conjugated)

    def _conjugated(self) -> Operator:
        return Computed(self._source, self._is_transposed, not self._is_conjugated)


class _Borrowed(Operator):
    """A caller's sparse matrix, for a product that is computed at once. It is only read."""

    def __init__(self, matrix: Any) -> None:
        super().__init__(matrix.shape, floating(matrix.dtype))
        self._matrix = matrix

    def _prepare(self, backend: Backend, dtype: DType) -> Action:
        matrix = self._matrix
        # SciPy multiplies its compressed and diagonal formats as they are.
        if backend.is_host and matrix.dtype == dtype and matrix.format in ("csr", "csc", "dia"):
            return backend.sparse(matrix)
        return backend.sparse(canonical(matrix, dtype))

    def _transposed(self) -> Operator:
        return _Borrowed(self._matrix.T)

    def _conjugated(self) -> Operator:
        return _Borrowed(self._matrix.conj())


class MatrixFree(Operator):
    """A SciPy `LinearOperator`."""

    def __init__(self, operator: Any, origin: Hashable = None) -> None:
        super().__init__(operator.shape, floating(np.dtype(operator.dtype)))
        self._operator, self._origin = operator, origin or operator

    def _prepare(self, backend: Backend, dtype: DType) -> Action:
        def product(X: Small) -> Small:
            # Both are copied: the user's code may overwrite its input, or reuse its output.
            try:
                result = self._operator @ X.copy(order="K")
            except (NotImplementedError, TypeError) as error:
                error.add_note("A LinearOperator needs rmatvec wherever its transpose is applied.")
                raise
            return np.array(result, absorbing(X.dtype, np.result_type(result, dtype)))

        return lambda X: backend.host_map(product, self.shape[0], X)

    def _transposed(self) -> Operator:
        transposed = MatrixFree(self._operator.T, (self._origin, "T"))
        transposed.__dict__["T"] = self  # Transposing twice would need rmatvec for nothing.
        return transposed

    def _conjugated(self) -> Operator:
        return MatrixFree(self._operator.H.T, (self._origin, "conj"))

    def _may_change(self) -> bool:
        return True

    def _contents(self) -> Hashable:
        return self._origin


def as_operator(name: str, matrix: Any) -> Operator:
    """`matrix` as an operator that shares its memory, and so must not be kept."""
    if isinstance(matrix, Operator):
        return matrix
    if isinstance(matrix, LinearOperator):
        return MatrixFree(matrix)
    if scipy.sparse.issparse(matrix := _registry.unwrapped(matrix, name)):
        require_well_formed(name, matrix)
        return _Borrowed(matrix)
    if (matrix := _registry.numeric(name, matrix)).ndim != 2:
        raise ValueError(f"{name} must be two-dimensional, got shape {tuple(matrix.shape)}")
    return Dense(matrix)


def wrap(matrix: Any, shifted_solve: Callable[[float, Any], Any] | None = None) -> Operator:
    """A matrix as an operator.

    A bare matrix in `f` is converted and moved at every use. A wrapped one is moved to a backend
    once, and a wrapped Dask array is computed once and kept.

    Parameters
    ----------
    matrix : array, sparse matrix of SciPy or CuPy, or SciPy LinearOperator
        Its entries are copied, so later changes to them have no effect.
    shifted_solve : callable, optional
        `shifted_solve(gamma, X)` returns (I − gamma·matrix)⁻¹ X for an array X of the run's
        backend with any number of columns. The stiff methods then use it, and factorise nothing.
        On the right of Y, write `Y @ A.T`: that needs solves with A itself. `Y @ A` needs solves
        with the transpose, for which this function serves only if the matrix is symmetric or
        Hermitian.

    Returns
    -------
    Operator

    Examples
    --------
    >>> pb.operators.wrap([[0, 1], [1, 0]]) @ np.array([1.0, 2.0])
    array([2., 1.])
    """
    operator = copied_operator("matrix", matrix, keep=True)
    return operator if shifted_solve is None else WithSolver.checked(operator, shifted_solve)


def copied_operator(name: str, matrix: Any, keep: bool) -> Operator:
    """With `keep`, a lazy array is computed once and kept, however large it is."""
    operator = as_operator(name, matrix)
    if isinstance(matrix, Operator):
        return operator
    if isinstance(operator, _Borrowed):
        return Sparse(operator._matrix)
    if isinstance(operator, Dense):
        owner = operator._owner
        array = own_copy(operator._array) if keep else owner.snapshot(operator._array)
        return (Computed if keep and owner.lazy else Dense)(array)
    return operator


def selection(indices: Small, n: int) -> Operator:
    """The operator that picks the given rows out of n."""
    count = len(indices)
    entries = (np.ones(count), indices, np.arange(count + 1))
    return Sparse(scipy.sparse.csr_array(entries, shape=(count, n)))
