"""The inverse of a matrix, such as the mass matrix of finite elements."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import scipy.sparse

from portabug._foundations.types import DType, Tall, epsilon
from portabug.backend import Backend, _registry, small
from portabug.operators._base import Action, Fraction, Operator
from portabug.operators._kronecker import Kronecker
from portabug.operators._matrices import copied_operator
from portabug.operators._multipliers import multiplier_action
from portabug.operators._spectral import Diagonal, Identity
from portabug.operators._spectrum import Spectrum

_SINGULAR = "E is singular to working precision, so it has no inverse"


def _reciprocal(spectrum: Spectrum | None) -> Spectrum | None:
    return spectrum and spectrum._replace(values=np.asarray(1 / spectrum.values))


class Inverse(Operator):
    """Solves with a matrix, which is factorised once for each backend and dtype."""

    def __init__(self, matrix: Operator) -> None:
        super().__init__(matrix.shape, matrix.dtype)
        self._matrix = matrix

    def _prepare(self, backend: Backend, dtype: DType) -> Action:
        if (spectrum := self._spectrum()) is not None:
            return multiplier_action(backend, spectrum, self.shape[0], dtype, self.dtype)
        solve = backend.solver(self._matrix._explicit().astype(dtype))

        def action(X: Tall) -> Tall:
            if backend.dtype(X).kind != "c" or dtype.kind == "c":
                result: Tall = solve(backend.cast(X, dtype))
            else:
                result = solve(backend.xp.real(X)) + 1j * solve(backend.xp.imag(X))
            return result

        return action

    def _transposed(self) -> Operator:
        # A symmetric matrix keeps its one factorisation.
        matrix = self._matrix._explicit()
        is_symmetric = matrix is not None and not (matrix != matrix.T).sum()
        return self if is_symmetric else Inverse(self._matrix.T)

    def _conjugated(self) -> Operator:
        return Inverse(self._matrix.conj())

    def _spectrum(self) -> Spectrum | None:
        return _reciprocal(self._matrix._spectrum())

    def _fraction(self, on_the_left: bool) -> Fraction:
        return Fraction(self._matrix, None)

    def _contents(self) -> Hashable:
        return self._matrix._key


def _check_regular(operator: Inverse, matrix: Any) -> None:
    """Roundoff keeps most singular matrices from giving a zero pivot, so a solve is tried."""
    if not np.isfinite(matrix.data if scipy.sparse.issparse(matrix) else matrix).all():
        raise ValueError("E holds NaN or inf")
    # Scaled like the rows, so that a graded mesh does not count as singular.
    sizes = np.asarray(abs(matrix).sum(axis=1)).reshape(-1, 1)
    load = (sizes * np.random.default_rng(0).uniform(1, 2, sizes.shape)).astype(operator.dtype)
    try:
        solution: Any = operator._apply(_registry.host(), load)
    except np.linalg.LinAlgError:
        raise ValueError(_SINGULAR) from None
    if not small.largest(solution) * epsilon(operator.dtype) < 1:
        raise ValueError(_SINGULAR)


def _inverted(E: Operator) -> Operator:
    if E.shape[0] != E.shape[1]:
        raise ValueError(f"E must be square, got shape {E.shape}")
    if not E.shape[0]:
        return E
    if isinstance(E, Identity | Inverse):
        return E._matrix if isinstance(E, Inverse) else E
    if isinstance(E, Kronecker):
        return Kronecker([_inverted(factor) for factor in E._factors])
    if (spectrum := E._spectrum()) is not None:
        sizes = np.abs(spectrum.values)
        is_fourier = any(axis.is_fourier for axis in spectrum.axes)
        if not np.isfinite(sizes).all():
            raise ValueError("E holds NaN or inf")
        if sizes.min() <= is_fourier * 4 * epsilon(E.dtype) * sizes.max():
            raise ValueError(_SINGULAR)
        return Diagonal(1 / E._values) if isinstance(E, Diagonal) else Inverse(E)
    if (matrix := E._explicit()) is None:
        raise TypeError(
            f"E has no entries to factorise: {E!r} must be a sparse or dense matrix, or be made of "
            "Stencil, Diagonal or Fourier operators"
        )
    _check_regular(result := Inverse(E), matrix)
    return result


def inverse(E: Any) -> Operator:
    """The inverse of a matrix, as an operator that solves with it. It is never formed.

    A shifted solve with `inverse(E) @ A` is (E − γA)⁻¹ E, so it is as sparse as E and A are. The
    same holds for `A @ inverse(E)`, and for sums of such terms that share E.

    Parameters
    ----------
    E : Operator, or sparse or dense matrix
        It is copied, and factorised once.

    Returns
    -------
    Operator

    Raises
    ------
    ValueError
        If E is singular or not square.

    Examples
    --------
    >>> pb.operators.inverse([[2.0, 1.0], [0.0, 4.0]]) @ np.array([4.0, 8.0])
    array([1., 2.])
    """
    return _inverted(copied_operator("E", E, keep=True))
