"""The public matrices: `Expression`, and `LowRank`, which is one in the form U S Vᴴ."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from portabug._algebra.compress import truncated_term
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.operands import as_lazy_sum, checked_factor, checked_term
from portabug._algebra.terms import FactoredTerm
from portabug._array.dense import NeedsDense, densely
from portabug._array.functions import pointwise
from portabug._array.protocols import ArrayProtocols, assign, in_place
from portabug._array.window import NUMBERS, Kind, Window
from portabug._foundations import notebook
from portabug._foundations.account import note
from portabug._foundations.errors import NonFiniteError
from portabug._foundations.exposure import exposed
from portabug._foundations.types import Array, DType, Small, double
from portabug._sampling.forms import is_worth_sampling
from portabug.backend import Backend, _registry, small
from portabug.backend._devices import methods_on_own_device
from portabug.backend._memory import require_memory
from portabug.backend._registry import offered


def _given(value: Any) -> Any:
    return offered(exposed(value))


@methods_on_own_device("__init__", "_dressed", "shape", "size", "dtype", "T", "mT")
class Expression(ArrayProtocols):
    """A lazy matrix: what arithmetic on a `LowRank` gives.

    It behaves like a two-dimensional NumPy array, and is dense only where that is cheapest. What
    it cannot do as NumPy does, it refuses. docs/right-hand-sides.md lists the operations and their
    costs.

    Examples
    --------
    >>> Y = pb.LowRank.from_factors([1.0, 2.0], [1.0, 10.0])
    >>> F = 2 * Y + Y.T
    >>> F[0] += 1
    >>> F.to_dense()
    array([[ 4., 23.],
           [14., 60.]])
    """

    ndim = 2

    def __init__(self, window: Window) -> None:
        self.__dict__["_window"] = window  # Past the `__setattr__` of a subclass, for speed.

    @staticmethod
    def _dressed(value: Any) -> Any:
        return MutableExpression(value) if isinstance(value, Window) else _given(value)

    @property
    def shape(self) -> tuple[int, int]:
        """(n, m)."""
        return self._window.shape

    @property
    def size(self) -> int:
        """n·m."""
        return self.shape[0] * self.shape[1]

    @property
    def dtype(self) -> DType:
        """The NumPy dtype of the entries, on every backend."""
        return pointwise.dtype_of(self._window)

    @property
    def T(self) -> Expression:
        """The transpose, without conjugation, as a view."""
        return MutableExpression(self._window.T)

    mT = T

    @property
    def H(self) -> Expression:
        """The conjugate transpose, as a new matrix."""
        return MutableExpression(Window.of(self._window.value().conj().T, self._window.kind))

    @property
    def real(self) -> Expression:
        """The real part, as a view."""
        return MutableExpression(self._window.component("real"))

    @property
    def imag(self) -> Expression:
        """The imaginary part, as a view."""
        return MutableExpression(self._window.component("imag"))

    @property
    def flat(self) -> Any:
        """NumPy's flat iterator, for a small matrix."""
        return np.asarray(self).flat

    def conj(self) -> Expression:
        """The complex conjugate. As in NumPy, that of a real matrix is a view.

        Returns
        -------
        Expression

        Examples
        --------
        >>> pb.LowRank.from_dense([[1 + 2j]]).conj().to_dense().round(9)
        array([[1.-2.j]])
        """
        return self.real if self.dtype.kind != "c" else self.H.T.copy()

    conjugate = conj

    def copy(self, order: str = "C") -> Expression:
        """The same matrix, to assign into. No data are copied.

        Parameters
        ----------
        order : str, optional
            Ignored, since an expression has no layout.

        Returns
        -------
        Expression

        Examples
        --------
        >>> F = pb.LowRank.from_factors([1.0], [2.0, 3.0]).copy()
        >>> F[0, 1] = 0
        >>> F.to_dense()
        array([[2., 0.]])
        """
        return MutableExpression(Window.of(self._window.value(), self._window.kind))

    def astype(self, dtype: Any, *, copy: bool = True) -> Any:
        """The same matrix with another dtype.

        Parameters
        ----------
        dtype : dtype
            A floating, complex or boolean dtype, or `int`. A large matrix holds integers as floats.
        copy : bool, default True
            If false, a matrix that has this dtype already is returned as a view.

        Returns
        -------
        Expression
            Or a dense array, for the integers of a small matrix.

        Examples
        --------
        >>> pb.LowRank.from_dense([[1.0]]).astype(np.float32).dtype
        dtype('float32')
        """
        try:
            return MutableExpression(pointwise.astype(self._window, dtype, copy=copy))
        except NeedsDense as reason:
            return _given(densely(".astype()", np.astype, (self._window, dtype), {}, str(reason)))

    def to_dense(self) -> Array:
        """The matrix as a new array of its backend, which combines with NumPy's arrays.

        Returns
        -------
        array of shape (n, m)

        Raises
        ------
        MemoryError
            If it cannot fit.

        Examples
        --------
        >>> pb.LowRank.from_factors([1.0], [2.0, 3.0]).to_dense()
        array([[2., 3.]])
        """
        require_memory(self._window.backend, self.shape, self._window.dtype)
        if is_worth_sampling(self.shape):
            note("dense", ".to_dense()", only_within="f")
        return _given(self._window.to_dense())

    def norm(self) -> float:
        """The Frobenius norm.

        Returns
        -------
        float

        Examples
        --------
        >>> round(pb.LowRank.from_factors([1.0], [3.0, 4.0]).norm(), 9)
        5.0
        """
        return exposed(self._window.value().norm())

    def truncate(
        self, rank: int | None = None, *, rtol: float | None = None, atol: float | None = None
    ) -> LowRank:
        """The best approximation of the lowest rank within a tolerance.

        With no argument, only roundoff is dropped. If both sides of an entrywise or dense term are
        longer than 1024, randomised subspace iteration stands in for the SVD.

        Parameters
        ----------
        rank : int, optional
            The highest rank.
        rtol, atol : float, optional
            The error may be max(`atol`, `rtol`·norm) in the Frobenius norm.

        Returns
        -------
        LowRank
            With orthonormal U and V, and a diagonal S.

        Examples
        --------
        >>> Y = pb.LowRank.from_dense(np.diag([1.0, 1e-2, 1e-4]))
        >>> (Y + Y).truncate(rtol=1e-3).rank
        2
        """
        return exposed(truncated(self._window.value(), rank, rtol, atol))  # It can jump.

    def sum(self, *args: Any, **kwargs: Any) -> Any:
        """As `numpy.sum`.

        Parameters
        ----------
        *args, **kwargs
            Those of `numpy.sum`, after the array.

        Returns
        -------
        number, array or Expression
            As NumPy's result has no, one or two dimensions.

        Examples
        --------
        >>> pb.LowRank.from_factors([1.0, 2.0], [1.0, 3.0]).sum(axis=0)
        array([3., 9.])
        """
        return np.sum(self, *args, **kwargs)

    def mean(self, *args: Any, **kwargs: Any) -> Any:
        """As `numpy.mean`.

        Parameters
        ----------
        *args, **kwargs
            Those of `numpy.mean`, after the array.

        Returns
        -------
        number, array or Expression
            As NumPy's result has no, one or two dimensions.

        Examples
        --------
        >>> pb.LowRank.from_factors([1.0, 2.0], [1.0, 3.0]).mean(axis=1)
        array([2., 4.])
        """
        return np.mean(self, *args, **kwargs)

    def max(self, *args: Any, **kwargs: Any) -> Any:
        """As `numpy.max`.

        Parameters
        ----------
        *args, **kwargs
            Those of `numpy.max`, after the array.

        Returns
        -------
        number, array or Expression
            As NumPy's result has no, one or two dimensions.

        Examples
        --------
        >>> pb.LowRank.from_factors([1.0, 2.0], [1.0, 3.0]).max(axis=0)
        array([2., 6.])
        """
        return np.max(self, *args, **kwargs)

    def min(self, *args: Any, **kwargs: Any) -> Any:
        """As `numpy.min`.

        Parameters
        ----------
        *args, **kwargs
            Those of `numpy.min`, after the array.

        Returns
        -------
        number, array or Expression
            As NumPy's result has no, one or two dimensions.

        Examples
        --------
        >>> pb.LowRank.from_factors([1.0, 2.0], [1.0, 3.0]).min(axis=0)
        array([1., 3.])
        """
        return np.min(self, *args, **kwargs)

    def trace(self, *args: Any, **kwargs: Any) -> Any:
        """As `numpy.trace`.

        Parameters
        ----------
        *args, **kwargs
            Those of `numpy.trace`, after the array.

        Returns
        -------
        number

        Examples
        --------
        >>> pb.LowRank.from_factors([1.0, 2.0], [1.0, 3.0]).trace()
        np.float64(7.0)
        """
        return np.trace(self, *args, **kwargs)

    def diagonal(self, *args: Any, **kwargs: Any) -> Array:
        """As `numpy.diagonal`.

        Parameters
        ----------
        *args, **kwargs
            Those of `numpy.diagonal`, after the array.

        Returns
        -------
        array

        Examples
        --------
        >>> pb.LowRank.from_factors([1.0, 2.0], [1.0, 3.0]).diagonal()
        array([1., 6.])
        """
        return np.diagonal(self, *args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        return expression, (self._window.value(), self._window.kind)

    def __repr__(self) -> str:
        matrix = self._window.value()
        kinds = [f"{len(matrix.factored)} factored"] * bool(matrix.factored)
        kinds += [f"{len(matrix.unfactored)} dense or entrywise"] * bool(matrix.unfactored)
        return (
            f"<Expression {self.shape[0]}×{self.shape[1]}, {self.dtype}, {matrix.backend.name}, "
            f"terms: {' and '.join(kinds) or 'none'}>"
        )


@methods_on_own_device("__setattr__")
class MutableExpression(Expression):
    """An expression that takes assignment. Its value is replaced, and never changed."""

    __setitem__ = assign
    __iadd__, __isub__ = in_place(np.add), in_place(np.subtract)
    __imul__, __itruediv__ = in_place(np.multiply), in_place(np.divide)
    __ifloordiv__, __imod__ = in_place(np.floor_divide), in_place(np.remainder)
    __ipow__, __imatmul__ = in_place(np.power), in_place(np.matmul)
    __iand__, __ior__ = in_place(np.bitwise_and), in_place(np.bitwise_or)
    __ixor__ = in_place(np.bitwise_xor)

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in ("real", "imag"):
            super().__setattr__(name, value)
        elif name == "imag" and self.dtype.kind != "c":
            raise TypeError("a real matrix has no imaginary part to set")
        else:
            getattr(self, name)[...] = value

    def fill(self, value: complex) -> None:
        assign(self, ..., value)


@methods_on_own_device("__init__", "dtype", "rank", "norm", "_norm")
class LowRank(Expression):
    """The immutable matrix U S Vᴴ.

    The factors are copied and need not be orthonormal; those of a solver's results are. They stay
    on their backend, and if only one is a NumPy array, it joins the other. As for a number,
    `Y += Z` binds the name Y to a new matrix.

    Parameters
    ----------
    U : array of shape (n, r)
    S : array of shape (r, r) or (r,)
        A vector stands for a diagonal matrix.
    V : array of shape (m, r)

    Examples
    --------
    >>> Y = pb.LowRank(np.eye(1000, 2), [3.0, 4.0], np.eye(500, 2))
    >>> Y
    <LowRank 1000×500, rank 2, float64, numpy>
    >>> float(Y[1, 1])
    4.0
    """

    def __init__(self, U: Any, S: Any, V: Any) -> None:
        super().__init__(_frozen(*checked_term(U, S, V), is_orthonormal=False))

    @staticmethod
    def _of(backend: Backend, term: FactoredTerm, orthonormal: bool = True) -> LowRank:
        """Pickles of the first release name this."""
        return from_term(backend, term, orthonormal)

    @staticmethod
    def from_factors(A: Any, B: Any) -> LowRank:
        """The matrix A Bᴴ.

        Parameters
        ----------
        A : array of shape (n, r) or (n,)
        B : array of shape (m, r) or (m,)

        Returns
        -------
        LowRank

        Examples
        --------
        >>> pb.LowRank.from_factors([1.0, 2.0], [1.0, 10.0]).to_dense()
        array([[ 1., 10.],
               [ 2., 20.]])
        """
        A, B = checked_factor("A", A), checked_factor("B", B)
        if A.shape[1] != B.shape[1]:
            raise ValueError(
                "A and B must have the same number of columns, "
                f"got shapes {tuple(A.shape)} and {tuple(B.shape)}"
            )
        return LowRank(A, np.ones(A.shape[1]), B)

    @staticmethod
    def from_dense(
        X: Any, rank: int | None = None, *, rtol: float | None = None, atol: float | None = None
    ) -> LowRank:
        """The truncated SVD of a dense or sparse matrix.

        Parameters
        ----------
        X : array of shape (n, m)
        rank, rtol, atol : optional
            As in `Expression.truncate`.

        Returns
        -------
        LowRank

        Examples
        --------
        >>> pb.LowRank.from_dense(np.ones((30, 20))).rank
        1
        """
        try:
            return exposed(truncated(as_matrix("X", X), rank, rtol, atol))
        except NonFiniteError:
            raise ValueError("X holds NaN or inf") from None

    @property
    def U(self) -> Array:
        """The left factor."""
        backend = backend_of(self)
        return _given(backend.read_only(backend.cast(term_of(self).left, self.dtype)))

    @property
    def S(self) -> Array:
        """The middle factor, as a square matrix."""
        return _given(backend_of(self).small(term_of(self).core.astype(self.dtype)))

    @property
    def V(self) -> Array:
        """The right factor."""
        backend = backend_of(self)
        V = backend.cast(backend.conj(term_of(self).right), self.dtype)
        return _given(backend.read_only(V))

    @property
    def dtype(self) -> DType:
        """The NumPy dtype of the entries, on every backend."""
        return self._window.cell.value.dtype

    @property
    def rank(self) -> int:
        """r, the number of columns of the factors."""
        return int(min(term_of(self).core.shape))

    @cached_property
    def _orthonormal_core(self) -> Small:
        return value_of(self).orthogonalised().core

    def singular_values(self) -> Small:
        """The r singular values, largest first.

        Returns
        -------
        ndarray of shape (r,)
            A NumPy array, on every backend.

        Examples
        --------
        >>> pb.LowRank(np.eye(5, 2), [3.0, -4.0], np.eye(5, 2)).singular_values()
        array([4., 3.])
        """
        sigma = np.zeros(self.rank, np.finfo(self.dtype).dtype)
        found = small.svd(self._orthonormal_core)[1]
        sigma[: len(found)] = found
        return exposed(sigma)

    @cached_property
    def _norm(self) -> float:
        return small.norm(self._orthonormal_core)

    def norm(self) -> float:
        return exposed(self._norm)

    def to(self, backend: str | Backend) -> LowRank:
        """The same matrix on another backend.

        Parameters
        ----------
        backend : str or Backend
            Such as "numpy", "dask" or "cupy".

        Returns
        -------
        LowRank

        Examples
        --------
        >>> pb.LowRank.from_dense([[1.0]]).to("numpy")
        <LowRank 1×1, rank 1, float64, numpy>
        """
        target, matrix = _registry.named(backend), value_of(self)
        return from_term(target, matrix.moved(target).factored[0], matrix.is_orthonormal)

    def __setitem__(self, key: Any, value: Any) -> NoReturn:
        raise TypeError("a LowRank is immutable: assign into Y.copy() instead")

    def __reduce__(self) -> tuple[Any, ...]:
        return from_term, (backend_of(self), term_of(self), value_of(self).is_orthonormal)

    def __repr__(self) -> str:
        n, m = self.shape
        return f"<LowRank {n}×{m}, rank {self.rank}, {self.dtype}, {backend_of(self).name}>"

    def _repr_html_(self) -> str:
        (n, m), size = self.shape, self.dtype.itemsize
        factors, dense = map(notebook.size, ((n + m) * self.rank * size, n * m * size))
        rows = {
            "shape": f"{n} × {m}",
            "rank": str(self.rank),
            "memory": f"{factors}; dense, {dense}",
        }
        try:
            sigma = self.singular_values().astype(float)
        except (NonFiniteError, np.linalg.LinAlgError):
            sigma = np.array([np.nan])
        rows["singular values"] = f"{sigma[0]:.3g} to {sigma[-1]:.3g}"
        logs = np.log(sigma[sigma > 0])
        pictures = {"singular values": notebook.sparkline(np.arange(len(logs)), logs)}
        return notebook.table(f"LowRank of {self.dtype} on {backend_of(self).name}", rows, pictures)


# How the layers below the public interface make these matrices, and look into them.


def _frozen(backend: Backend, term: FactoredTerm, is_orthonormal: bool) -> Window:
    U, core, W = term
    matrix = LazySum(
        backend, (U.shape[0], W.shape[0]), backend.combined_dtype([U, W], core), (term,)
    )
    matrix.is_orthonormal = is_orthonormal
    return Window.of(matrix, is_frozen=True)


def from_term(backend: Backend, term: FactoredTerm, orthonormal: bool = True) -> LowRank:
    """Take a term as it is, without copies or checks."""
    Y = LowRank.__new__(LowRank)
    Expression.__init__(Y, _frozen(backend, term, orthonormal))
    return Y


def with_value(value: LazySum) -> LowRank:
    """Take a sum of one factored term as it is."""
    Y = LowRank.__new__(LowRank)
    Expression.__init__(Y, Window.of(value, is_frozen=True))
    return Y


def expression(value: LazySum, kind: Kind = NUMBERS) -> Expression:
    return MutableExpression(Window.of(value, NUMBERS if kind == NUMBERS else kind))


def value_of(Y: Expression) -> LazySum:
    return Y._window.value()  # noqa: SLF001


def term_of(Y: LowRank) -> FactoredTerm:
    return value_of(Y).factored[0]


def backend_of(Y: LowRank) -> Backend:
    return value_of(Y).backend


def as_matrix(name: str, value: Any, copy: bool = False) -> LazySum:
    """An expression, or a sparse or dense matrix. Without `copy`, it may share memory."""
    return value_of(value) if isinstance(value, Expression) else as_lazy_sum(name, value, copy)


def truncated(matrix: LazySum, rank: int | None, rtol: float | None, atol: float | None) -> LowRank:
    return from_term(matrix.backend, truncated_term(matrix, rank, rtol, atol))


def orthonormal(name: str, value: Any) -> LowRank:
    matrix = as_matrix(name, value)
    if isinstance(value, LowRank) and matrix.is_orthonormal:
        return value
    return truncated(matrix, None, None, None)


def in_dtype(Y: LowRank, dtype: DType) -> LowRank:
    (U, core, W), backend = term_of(Y), backend_of(Y)
    term = FactoredTerm(backend.cast(U, dtype), core.astype(double(dtype)), backend.cast(W, dtype))
    return from_term(backend, term, value_of(Y).is_orthonormal)
