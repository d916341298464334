"""Operators on grids of several dimensions, built from operators on their axes."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.sparse

from portabug._foundations.types import Array, DType, Small, in_precision
from portabug.backend import Backend
from portabug.operators._base import Action, Fraction, Operator
from portabug.operators._matrices import Dense, as_operator, wrap
from portabug.operators._multipliers import multiplier_action
from portabug.operators._spectral import Fourier, Identity
from portabug.operators._spectrum import Spectrum, merged

# A sparse solver may be given the product if it has this many entries, in all or in each row.
_MOST_ENTRIES = 2**22
_MOST_ENTRIES_IN_A_ROW = 64
_LARGEST_FACTOR_MADE_DENSE = 256
_SHORT_AXIS = 64  # Up to this length, a dense matrix is faster than an FFT.


def _along_axis(backend: Backend, action: Action, before: int, length: int, X: Array) -> Array:
    """Apply `action` to the middle axis of each column, seen as a grid (before, length, rest)."""
    xp, width = backend.xp, X.shape[1]
    lines, after = width * before, X.shape[0] // (before * length)
    grid = xp.permute_dims(xp.reshape(X.T, (lines, length, after)), (0, 2, 1))
    result = action(xp.reshape(grid, (lines * after, length)).T)
    length = result.shape[0]
    grid = xp.permute_dims(xp.reshape(result.T, (lines, after, length)), (0, 2, 1))
    return xp.reshape(grid, (width, before * length * after)).T


def _dense_along_axis(backend: Backend, matrix: Small, before: int) -> Action:
    """The same for a matrix on the host, as a stack of products with no copy to reorder."""
    (rows, length), transposed = matrix.shape, matrix.T.copy()

    def action(X: Array) -> Array:
        width, after = X.shape[1], len(X) // (before * length)
        if after == 1:
            result = backend.matmul(X.T.reshape(width, before, length), transposed)
        else:
            result = backend.matmul(matrix, X.T.reshape(width * before, length, after))
        return result.reshape(width, before * rows * after).T

    return action


class Kronecker(Operator):
    """The Kronecker product of its factors."""

    def __init__(self, factors: Sequence[Operator]) -> None:
        rows, columns = (math.prod(A.shape[i] for A in factors) for i in (0, 1))
        super().__init__((rows, columns), np.result_type(*(A.dtype for A in factors)))
        self._factors = list(factors)

    def _acting(self) -> list[tuple[int, Operator]]:
        """Each factor that is no identity, after the number of rows of those before it."""
        return [
            (math.prod(B.shape[0] for B in self._factors[:i]), A)
            for i, A in enumerate(self._factors)
            if not isinstance(A, Identity)
        ]

    def _prepare(self, backend: Backend, dtype: DType) -> Action:
        return backend.whole_columns(partial(self._axis_by_axis, dtype), self.shape[0], dtype)

    def _axis_by_axis(self, dtype: DType, backend: Backend) -> Action:
        steps: list[Action] = []
        rows = self.shape[1]
        for before, A in self._acting():
            if backend.is_host and isinstance(A, Dense | Fourier) and max(A.shape) <= _SHORT_AXIS:
                matrix = A.to_dense().astype(in_precision(A.dtype, dtype), order="C")
                steps.append(_dense_along_axis(backend, matrix, before))
            elif isinstance(A, Fourier):  # An FFT works along any axis, with no copy to reorder.
                steps.append(
                    multiplier_action(backend, A._spectrum().behind(before), rows, dtype, A.dtype)
                )
            else:
                steps.append(
                    partial(_along_axis, backend, partial(A._apply, backend), before, A.shape[1])
                )
            rows = rows // A.shape[1] * A.shape[0]
        return lambda X: reduce(lambda X, step: step(X), steps, X)

    def _prepare_shifted(self, backend: Backend, dtype: DType, shift: complex) -> Action:
        acting = self._acting()
        if len(acting) != 1:
            return super()._prepare_shifted(backend, dtype, shift)
        ((before, A),) = acting

        def on_its_axis(local: Backend) -> Action:
            solve = A._prepare_shifted(local, dtype, shift)
            return partial(_along_axis, local, solve, before, A.shape[1])

        return backend.whole_columns(on_its_axis, self.shape[0], dtype)

    def _with(self, change: Callable[[Operator], Operator]) -> Operator:
        return Kronecker([change(A) for A in self._factors])

    def _transposed(self) -> Operator:
        return self._with(lambda A: A.T)

    def _conjugated(self) -> Operator:
        return self._with(lambda A: A.conj())

    def _may_change(self) -> bool:
        return any(A._may_change() for A in self._factors)

    def _is_finite(self) -> bool:
        return all(A._is_finite() for A in self._factors)

    def _explicit(self) -> Any:
        matrices = []
        for A in self._factors:
            matrix = A._explicit()
            if matrix is None and max(A.shape) > _LARGEST_FACTOR_MADE_DENSE:
                return None
            matrices.append(scipy.sparse.csr_array(A.to_dense() if matrix is None else matrix))
        entries = math.prod(matrix.nnz for matrix in matrices)
        if entries > max(_MOST_ENTRIES, _MOST_ENTRIES_IN_A_ROW * self.shape[0]):
            return None
        return reduce(partial(scipy.sparse.kron, format="csr"), matrices)

    def _sparse_rows(self, indices: Small) -> Any:
        return None

    def _fraction(self, on_the_left: bool) -> Fraction | None:
        fractions = [A._fraction(on_the_left) for A in self._factors]
        if not any(fractions):
            return None
        masses, numerators = [], []
        for A, fraction in zip(self._factors, fractions, strict=True):
            identity = Identity(A.shape[0 if on_the_left else 1])
            masses.append(fraction.mass if fraction else identity)
            numerators.append((fraction.numerator or identity) if fraction else A)
        return Fraction(Kronecker(masses), Kronecker(numerators))

    def _contents(self) -> Hashable:
        return tuple(A._key for A in self._factors)

    def _spectrum(self) -> Spectrum | None:
        return self._product_of([(before, A._spectrum()) for before, A in self._acting()])

    def _averaged(self) -> Spectrum | None:
        return self._product_of([(before, A._averaged()) for before, A in self._acting()])

    @staticmethod
    def _product_of(spectra: list[tuple[int, Spectrum | None]]) -> Spectrum | None:
        return merged(
            lambda *values: math.prod(values, start=np.ones(())),
            *(spectrum and spectrum.behind(before) for before, spectrum in spectra),
        )


def kron(*factors: Any) -> Operator:
    """The Kronecker product of operators or matrices, as `numpy.kron` would give it.

    It acts on a grid that is flattened in C order, with one factor for each axis. The factors are
    applied one after another, and the product is never formed. On an n×m grid,
    `kron(D, Identity(m))` applies D along the first axis and `kron(Identity(n), D)` along the last.

    Parameters
    ----------
    *factors : Operator or matrix

    Returns
    -------
    Operator

    Examples
    --------
    >>> A = pb.operators.kron(pb.operators.Diagonal([1, 10]), pb.operators.Identity(2))
    >>> A @ np.ones(4)
    array([ 1.,  1., 10., 10.])
    """
    if not factors:
        raise TypeError("kron needs at least one factor")
    operators: list[Operator] = []
    for i, factor in enumerate(factors):
        name = f"factor {i} of kron"
        if 0 in (shape := as_operator(name, factor).shape):
            raise ValueError(f"{name} must not be empty, got shape {shape}")
        operators += factor._factors if isinstance(factor, Kronecker) else [wrap(factor)]
    return Kronecker(operators)
