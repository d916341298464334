"""The summands of a matrix that are not in factored form."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse

from portabug._foundations.types import Array, DType, Rows, absorbing
from portabug.backend import Backend, _registry
from portabug.operators._base import Composition, Operator, apply, sparse_rows
from portabug.operators._matrices import Sparse, selection

if TYPE_CHECKING:
    from portabug._algebra.lazy_sum import LazySum

ALL = slice(None)


def indices(rows: Rows, n: int) -> np.typing.NDArray[np.intp]:
    return np.arange(*rows.indices(n)) if isinstance(rows, slice) else rows


def is_all(rows: Rows) -> bool:
    return isinstance(rows, slice) and rows == ALL


class UnfactoredTerm(ABC):
    backend: Backend
    shape: tuple[int, int]
    dtype: DType

    @abstractmethod
    def block(self, rows: Rows, columns: Rows) -> Array:
        """Some rows and columns as a dense array."""

    @abstractmethod
    def products(self, right: Array, left: Array) -> tuple[Array, Array]:
        """self @ right and selfᵀ @ left. Either may be None."""

    @abstractmethod
    def transposed(self) -> UnfactoredTerm: ...

    @abstractmethod
    def conjugated(self) -> UnfactoredTerm: ...

    @abstractmethod
    def moved(self, backend: Backend) -> UnfactoredTerm: ...

    def mapped(self, operator: Operator) -> UnfactoredTerm:
        """operator @ self."""
        return Mapped(operator, self, None)

    def width(self) -> int | None:
        """The columns that an exact factored form takes, if there is one."""
        return None

    def expanded(self) -> LazySum:
        """That factored form."""
        raise TypeError(f"a {type(self).__name__} part has no factored form")

    def operands(self) -> tuple[LazySum, ...]:
        """The matrices from which the entries are computed."""
        return ()


class Stored(UnfactoredTerm):
    """A dense array."""

    def __init__(self, backend: Backend, array: Array) -> None:
        self.backend, self.array = backend, array
        self.shape, self.dtype = (array.shape[0], array.shape[1]), backend.dtype(array)

    def block(self, rows: Rows, columns: Rows) -> Array:
        array = self.array if is_all(rows) else self.backend.take_rows(self.array, rows)
        return array if is_all(columns) else self.backend.take_rows(array.T, columns).T

    def products(self, right: Array, left: Array) -> tuple[Array, Array]:
        return (
            None if right is None else self.backend.matmul(self.array, right),
            None if left is None else self.backend.matmul(self.array.T, left),
        )

    def transposed(self) -> UnfactoredTerm:
        return Stored(self.backend, self.array.T)

    def conjugated(self) -> UnfactoredTerm:
        return Stored(self.backend, self.backend.conj(self.array))

    def moved(self, backend: Backend) -> UnfactoredTerm:
        return Stored(backend, _registry.move(self.array, backend))


class SparseEntries(UnfactoredTerm):
    """A SciPy CSR array, which stays on the host."""

    def __init__(self, backend: Backend, matrix: Any) -> None:
        self.backend, self.shape, self.dtype = backend, matrix.shape, matrix.dtype
        self._matrix, self._operator = matrix, Sparse(matrix)

    def block(self, rows: Rows, columns: Rows) -> Array:
        return self.backend.asarray(self._matrix[rows][:, columns].toarray())

    def products(self, right: Array, left: Array) -> tuple[Array, Array]:
        return (
            None if right is None else apply(self._operator, self.backend, right),
            None if left is None else apply(self._operator.T, self.backend, left),
        )

    def transposed(self) -> UnfactoredTerm:
        return SparseEntries(self.backend, self._matrix.T.tocsr())

    def conjugated(self) -> UnfactoredTerm:
        return SparseEntries(self.backend, self._matrix.conj())

    def moved(self, backend: Backend) -> UnfactoredTerm:
        return SparseEntries(backend, self._matrix)


class Mapped(UnfactoredTerm):
    """left @ inner @ rightᵀ, where an operator that is None stands for the identity."""

    def __init__(
        self, left: Operator | None, inner: UnfactoredTerm, right: Operator | None
    ) -> None:
        self.left, self.inner, self.right = left, inner, right
        self.backend, self.dtype = inner.backend, inner.dtype
        self.shape = (
            left.shape[0] if left else inner.shape[0],
            right.shape[0] if right else inner.shape[1],
        )
        for operator in filter(None, (left, right)):
            self.dtype = absorbing(self.dtype, operator.dtype)

    def _through(self, operator: Operator | None, X: Array) -> Array:
        return X if operator is None or X is None else apply(operator, self.backend, X)

    def block(self, rows: Rows, columns: Rows) -> Array:
        left, read_rows = _restricted(self.left, rows)
        right, read_columns = _restricted(self.right, columns)
        block = self._through(left, self.inner.block(read_rows, read_columns))
        return self._through(right, block.T).T

    def products(self, right: Array, left: Array) -> tuple[Array, Array]:
        forward, backward = self.inner.products(
            self._through(self.right and self.right.T, right),
            self._through(self.left and self.left.T, left),
        )
        return self._through(self.left, forward), self._through(self.right, backward)

    def transposed(self) -> UnfactoredTerm:
        return Mapped(self.right, self.inner.transposed(), self.left)

    def conjugated(self) -> UnfactoredTerm:
        left, right = self.left and self.left.conj(), self.right and self.right.conj()
        return Mapped(left, self.inner.conjugated(), right)

    def moved(self, backend: Backend) -> UnfactoredTerm:
        return Mapped(self.left, self.inner.moved(backend), self.right)

    def mapped(self, operator: Operator) -> UnfactoredTerm:
        left = Composition(operator, self.left) if self.left else operator
        return Mapped(left, self.inner, self.right)

    def operands(self) -> tuple[LazySum, ...]:
        return self.inner.operands() if self.shape == self.inner.shape else ()


def _restricted(operator: Operator | None, rows: Rows) -> tuple[Operator | None, Rows]:
    """Some rows of an operator, and the only rows of its argument that they read."""
    if operator is None:
        return None, rows
    if is_all(rows):
        return operator, ALL
    wanted = indices(rows, operator.shape[0])
    matrix = sparse_rows(operator, wanted)
    if matrix is None:
        return Composition(selection(wanted, operator.shape[0]), operator), ALL
    read, columns = np.unique(np.append(matrix.indices, 0), return_inverse=True)
    entries = (matrix.data, columns[:-1], matrix.indptr)
    return Sparse(scipy.sparse.csr_array(entries, shape=(len(wanted), len(read)))), read
