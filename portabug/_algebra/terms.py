"""The summands of a `LazySum`: factored terms, and those that are known only by their entries."""

from __future__ import annotations

import weakref
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, MutableMapping
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse

from portabug._algebra.rows import ALL, count, indices, is_all, picked_rows, unit_columns
from portabug._foundations.account import timed
from portabug._foundations.types import Array, DType, Rows, Small, Tall, absorbing, double
from portabug.backend import Backend, _registry
from portabug.operators._base import Composition, Operator, Sparse, apply, digest, sparse_rows
from portabug.operators._matrices import selection

T = TypeVar("T")

# Up to this many entries, evaluating a matrix once and keeping it beats tiles.
DENSE_ENTRIES = 2**20
_MOST_LISTED_ENTRIES = 64
_COPIES = 16
# A product with so many columns costs about as much as forming the entries does.
_FEW_LINES = 16


def is_small(shape: tuple[int, ...]) -> bool:
    return shape[0] * shape[1] <= DENSE_ENTRIES


def fits_in_memory(matrix: Any) -> bool:
    """Whether a dense copy of a sum or a term, and the temporaries that make it, easily fit."""
    n, m = matrix.shape
    return bool(_COPIES * n * m * matrix.dtype.itemsize <= matrix.backend.memory())


class FactoredTerm(NamedTuple):
    """left @ core @ rightᵀ, with a small core.

    The transpose is a plain one, so that both sides follow the same rules and nothing tall is
    conjugated. For U S Vᴴ, `right` is the conjugate of V.
    """

    left: Tall
    core: Small
    right: Tall

    @property
    def T(self) -> FactoredTerm:
        return FactoredTerm(self.right, self.core.T, self.left)


def once_each(function: Callable[[T], T]) -> Callable[[T], T]:
    """`function`, remembering its results: terms that share a tall array go on sharing it."""
    results: dict[int, T] = {}

    def remembering(value: T) -> T:
        if id(value) not in results:
            results[id(value)] = function(value)
        return results[id(value)]

    return remembering


_TRANSPOSES: MutableMapping[Any, Callable[[], Any]] = weakref.WeakKeyDictionary()


class UnfactoredTerm(ABC):
    backend: Backend
    shape: tuple[int, int]
    dtype: DType
    #: Up to this width, the factored form is used however small the matrix is.
    preferred_width = 0

    @abstractmethod
    def block(self, rows: Rows, columns: Rows) -> Array:
        """Some rows and columns as a dense array."""

    @abstractmethod
    def taken(self, rows: Rows, columns: Rows) -> UnfactoredTerm:
        """Some rows and columns as a term, on which the other entries have no effect."""

    @abstractmethod
    def products(self, right: Array, left: Array) -> tuple[Array, Array]:
        """self @ right and selfᵀ @ left. Either may be None."""

    @abstractmethod
    def transposed(self) -> UnfactoredTerm: ...

    @property
    def T(self) -> UnfactoredTerm:
        """The transpose of this is the term itself again, so that A G and G B share their G."""
        other: UnfactoredTerm | None = _TRANSPOSES.get(self, lambda: None)()
        if other is None:
            other = self.transposed()
            _TRANSPOSES[self], _TRANSPOSES[other] = weakref.ref(other), weakref.ref(self)
        return other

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

    def expanded(self) -> tuple[FactoredTerm, ...]:
        """That factored form."""
        raise TypeError(f"a {type(self).__name__} term has no factored form")


class Stored(UnfactoredTerm):
    """A dense array."""

    def __init__(self, backend: Backend, array: Array) -> None:
        self.backend, self.array = backend, array
        self.shape, self.dtype = (array.shape[0], array.shape[1]), backend.dtype(array)

    def block(self, rows: Rows, columns: Rows) -> Array:
        array = self.array if is_all(rows) else self.backend.take_rows(self.array, rows)
        return array if is_all(columns) else self.backend.take_rows(array.T, columns).T

    def taken(self, rows: Rows, columns: Rows) -> UnfactoredTerm:
        backend = self.backend
        return Stored(
            backend, picked_rows(backend, picked_rows(backend, self.array, rows).T, columns).T
        )

    @timed("entries")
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


class Contents:
    """An array as the key of a cache. The array can be taken out, so that the cache holds none."""

    def __init__(self, array: Small) -> None:
        self.held, self._key = [array], digest(array)

    @property
    def checksum(self) -> int:
        """A number that tells arrays apart in any process."""
        return zlib.crc32(repr(self._key).encode())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Contents) and self._key == other._key


class SparseEntries(UnfactoredTerm):
    """A SciPy CSR array, which stays on the host."""

    preferred_width = 8

    def __init__(self, backend: Backend, matrix: Any) -> None:
        self.backend, self.shape, self.dtype = backend, matrix.shape, matrix.dtype
        self.matrix = matrix

    @cached_property
    def _operator(self) -> Operator:
        return Sparse(self.matrix)

    def block(self, rows: Rows, columns: Rows) -> Array:
        return self.backend.asarray(self.matrix[rows][:, columns].toarray())

    def taken(self, rows: Rows, columns: Rows) -> SparseEntries:
        return SparseEntries(self.backend, self.matrix[rows][:, columns])

    def products(self, right: Array, left: Array) -> tuple[Array, Array]:
        return (
            None if right is None else apply(self._operator, self.backend, right),
            None if left is None else apply(self._operator.T, self.backend, left),
        )

    def transposed(self) -> SparseEntries:
        return SparseEntries(self.backend, self.matrix.T.tocsr())

    def conjugated(self) -> SparseEntries:
        return SparseEntries(self.backend, self.matrix.conj())

    def moved(self, backend: Backend) -> SparseEntries:
        return SparseEntries(backend, self.matrix)

    def expanded(self) -> tuple[FactoredTerm, ...]:
        entries = self.matrix.tocoo()
        if not entries.nnz:
            return ()
        A, B = (
            unit_columns(self.backend, n, places, self.dtype)
            for n, places in zip(self.shape, entries.coords, strict=True)
        )
        return (FactoredTerm(A, np.diag(entries.data.astype(double(self.dtype))), B),)

    def width(self) -> int | None:
        is_few = self.matrix.nnz <= _MOST_LISTED_ENTRIES and np.isfinite(self.matrix.data).all()
        return self.matrix.nnz if is_few else None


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
        wants_all = is_all(rows) and is_all(columns)
        if is_all(read_rows) and is_all(read_columns) and not (wants_all or is_small(self.shape)):
            # Each such block takes a pass over all entries, so tiles come from one dense copy.
            is_tile = min(map(count, (rows, columns), self.shape)) > _FEW_LINES
            if is_tile and fits_in_memory(self):
                return self._whole.block(rows, columns)
            return Mapped(left, self.inner, right).by_products()
        block = self._through(left, self.inner.block(read_rows, read_columns))
        return self._through(right, block.T).T

    @cached_property
    def _whole(self) -> Stored:
        return Stored(self.backend, self.backend.evaluate([], [self.block(ALL, ALL)])[1][0])

    def by_products(self) -> Array:
        """All entries, without ever holding all of `inner`."""
        k = min(self.shape)
        identity = unit_columns(self.backend, k, np.arange(k), self.dtype)
        if k == self.shape[1]:
            return self.products(identity, None)[0]
        return self.products(None, identity)[1].T

    def taken(self, rows: Rows, columns: Rows) -> UnfactoredTerm:
        left, read_rows = _restricted(self.left, rows)
        right, read_columns = _restricted(self.right, columns)
        return Mapped(left, self.inner.taken(read_rows, read_columns), right)

    def products(self, right: Array, left: Array) -> tuple[Array, Array]:
        forward, backward = self.inner.products(
            self._through(self.right and self.right.T, right),
            self._through(self.left and self.left.T, left),
        )
        return self._through(self.left, forward), self._through(self.right, backward)

    def transposed(self) -> UnfactoredTerm:
        return Mapped(self.right, self.inner.T, self.left)

    def conjugated(self) -> UnfactoredTerm:
        left, right = self.left and self.left.conj(), self.right and self.right.conj()
        return Mapped(left, self.inner.conjugated(), right)

    def moved(self, backend: Backend) -> UnfactoredTerm:
        return Mapped(self.left, self.inner.moved(backend), self.right)

    def mapped(self, operator: Operator) -> UnfactoredTerm:
        left = Composition(operator, self.left) if self.left else operator
        return Mapped(left, self.inner, self.right)

    def width(self) -> int | None:
        return self.inner.width()

    def expanded(self) -> tuple[FactoredTerm, ...]:
        left, right = (once_each(partial(self._through, A)) for A in (self.left, self.right))
        return tuple(FactoredTerm(left(A), core, right(B)) for A, core, B in self.inner.expanded())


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
    read, columns = np.unique(matrix.indices, return_inverse=True)
    read = read.astype(np.intp) if len(read) else np.zeros(1, np.intp)
    entries = (matrix.data, columns, matrix.indptr)
    return Sparse(scipy.sparse.csr_array(entries, shape=(len(wanted), len(read)))), read
