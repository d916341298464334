"""Matrices in the form U S Vᴴ."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from portabug._algebra.compress import ROUNDOFF, orthonormal_form, rank_for, tail_norms
from portabug._algebra.lazy_sum import FactoredTerm, LazySum
from portabug._algebra.operands import operand
from portabug._algebra.parts import Stored
from portabug._array.expression import Expression
from portabug._foundations import checks
from portabug._foundations.errors import NonFiniteError
from portabug._foundations.types import Array, DType, Small, double, epsilon, in_precision
from portabug.backend import Backend, _registry, small


def _tall(name: str, value: Any) -> Array:
    array = _registry.numeric(name, value)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or 0 in array.shape:
        raise ValueError(f"{name} must be a non-empty matrix, got shape {tuple(array.shape)}")
    return array


class LowRank(Expression):
    """The immutable matrix U S Vᴴ, with U n×r and V m×r. `S` is r×r or a vector.

    The factors are copied and need not be orthonormal; those of a solver's results are. They stay
    on their backend, and if only one is a NumPy array, it joins the other.
    """

    def __init__(self, U: Any, S: Any, V: Any) -> None:
        U, V = _tall("U", U), _tall("V", V)
        core = _registry.move(_registry.numeric("S", S), _registry.host())
        r = U.shape[1]
        if V.shape[1] != r or core.shape not in ((r,), (r, r)):
            raise ValueError(
                "U, S and V must have shapes (n, r), (r, r) or (r,), and (m, r), "
                f"got {tuple(U.shape)}, {core.shape} and {tuple(V.shape)}"
            )
        owners = _registry.owner(U), _registry.owner(V)
        backend = _registry.common(*owners)
        precision = np.result_type(owners[0].dtype(U), owners[1].dtype(V))
        U, V = (
            _registry.move(o.cast(o.snapshot(X), in_precision(o.dtype(X), precision)), backend)
            for o, X in zip(owners, (U, V), strict=True)
        )
        core = (np.diag(core) if core.ndim == 1 else core).astype(double(core.dtype))
        _, (U, W) = backend.evaluate([], [backend.as_tall(U), backend.as_tall(backend.conj(V))])
        self._adopt(backend, FactoredTerm(U, core, W), orthonormal=False)

    def _adopt(self, backend: Backend, term: FactoredTerm, orthonormal: bool) -> LowRank:
        U, core, W = self._term = term
        dtype = backend.combined_dtype([U, W], core)
        super().__init__(LazySum(backend, (U.shape[0], W.shape[0]), dtype, (term,)))
        self._backend, self._matrix.is_orthonormal = backend, orthonormal
        return self

    @staticmethod
    def _of(backend: Backend, term: FactoredTerm, orthonormal: bool = True) -> LowRank:
        """Take a term as it is, without copies or checks."""
        return LowRank.__new__(LowRank)._adopt(backend, term, orthonormal)

    @staticmethod
    def from_factors(A: Any, B: Any) -> LowRank:
        """The matrix A Bᴴ."""
        A, B = _tall("A", A), _tall("B", B)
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
        """The truncated SVD of a dense matrix; the arguments are those of `truncate`.

        If both sides are longer than 1024, randomised subspace iteration stands in for the SVD.
        """
        try:
            return truncated(as_matrix("X", X), rank, rtol, atol)
        except NonFiniteError:
            raise ValueError("X holds NaN or inf") from None

    @property
    def U(self) -> Array:
        """The left factor."""
        return self._backend.read_only(self._backend.cast(self._term.left, self.dtype))

    @property
    def S(self) -> Array:
        """The middle factor, as a square matrix."""
        return self._backend.small(self._term.core.astype(self.dtype))

    @property
    def V(self) -> Array:
        """The right factor."""
        backend = self._backend
        return backend.read_only(backend.cast(backend.conj(self._term.right), self.dtype))

    @property
    def rank(self) -> int:
        """r, the number of columns of the factors."""
        return int(min(self._term.core.shape))

    @cached_property
    def _orthonormal_core(self) -> Small:
        return self._matrix.orthogonalised().core

    def singular_values(self) -> Small:
        """The r singular values, largest first, as a NumPy vector."""
        sigma = np.zeros(self.rank, np.finfo(self.dtype).dtype)
        found = small.svd(self._orthonormal_core)[1]
        sigma[: len(found)] = found
        return sigma

    def norm(self) -> float:
        """The Frobenius norm."""
        return small.norm(self._orthonormal_core)

    def to(self, backend: str | Backend) -> LowRank:
        """The same matrix on another backend, such as "numpy", "dask" or "cupy"."""
        target = _registry.named(backend)
        return LowRank._of(target, self._matrix.moved(target).terms[0], self._matrix.is_orthonormal)

    def _in_dtype(self, dtype: DType) -> LowRank:
        U, core, W = self._term
        cast = self._backend.cast
        term = FactoredTerm(cast(U, dtype), core.astype(double(dtype)), cast(W, dtype))
        return LowRank._of(self._backend, term, self._matrix.is_orthonormal)

    def _writable(self) -> bool:
        return False

    def _assign(self, matrix: LazySum) -> NoReturn:
        raise TypeError("a LowRank is immutable: assign into Y.copy() instead")

    def __reduce__(self) -> tuple[Any, ...]:
        return LowRank._of, (self._backend, self._term, self._matrix.is_orthonormal)

    def __repr__(self) -> str:
        n, m = self.shape
        return f"<LowRank {n}×{m}, rank {self.rank}, {self.dtype}, {self._backend.name}>"


def as_matrix(name: str, value: Any, copy: bool = False) -> LazySum:
    """An expression, a sparse matrix, or a dense array whose memory the result shares."""
    if isinstance(value, Expression):
        return value._matrix
    array = operand(name, value)
    if len(array.shape) != 2 or 0 in array.shape:
        raise ValueError(f"{name} must be a non-empty matrix, got shape {tuple(array.shape)}")
    return (
        array if isinstance(array, LazySum) else LazySum.of(Stored(_registry.owner(array), array))
    )


def truncated(matrix: LazySum, rank: int | None, rtol: float | None, atol: float | None) -> LowRank:
    if rank is not None:
        rank = checks.rank_within("rank", rank, matrix.shape)
    exact_rank = rank is not None and rtol is None and atol is None
    roundoff = ROUNDOFF * epsilon(matrix.dtype) if atol is None else 0.0
    rtol = roundoff if rtol is None else checks.non_negative("rtol", rtol)
    atol = 0.0 if atol is None else checks.non_negative("atol", atol)

    with np.errstate(all="ignore"):
        (U, core, W), missed = orthonormal_form(matrix, rank, rtol, atol)
    left, sigma, right = small.svd(core)
    tails = tail_norms(sigma)
    tolerance = max(atol, rtol * tails[0])
    if missed < tolerance:
        tolerance *= math.sqrt(1 - (missed / tolerance) ** 2)
    kept = len(sigma) if exact_rank else max(1, rank_for(tails, tolerance))
    kept = kept if rank is None else min(kept, rank)

    backend = matrix.backend
    factors = [backend.combine([U], left[:, :kept]), backend.combine([W], right[:, :kept])]
    _, (U, W) = backend.evaluate([], [backend.cast(X, matrix.dtype) for X in factors])
    return LowRank._of(backend, FactoredTerm(U, np.diag(sigma[:kept]), W))


def term_of(Y: LowRank) -> FactoredTerm:
    return Y._term


def backend_of(Y: LowRank) -> Backend:
    return Y._backend


def from_term(backend: Backend, term: FactoredTerm, orthonormal: bool = True) -> LowRank:
    return LowRank._of(backend, term, orthonormal)


def in_dtype(Y: LowRank, dtype: DType) -> LowRank:
    return Y._in_dtype(dtype)


def orthonormal(name: str, value: Any) -> LowRank:
    X = as_matrix(name, value)
    return (
        value if isinstance(value, LowRank) and X.is_orthonormal else truncated(X, None, None, None)
    )
