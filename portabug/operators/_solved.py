"""An operator whose shifted solves a user provides."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from portabug._foundations import checks
from portabug._foundations.random import Stream, gaussian
from portabug._foundations.types import Array, DType, Small, Tall, absorbing, epsilon
from portabug.backend import Backend, _registry, small
from portabug.operators._base import Action, Operator

# A solver may be iterative, and its results only choose directions. One that leaves more than this
# share of a random right-hand side solves some other equation.
_WORST_RESIDUAL = 0.1


class WithSolver(Operator):
    """`solve` is for a matrix A. This operator is A, or its transpose, conjugate or both."""

    def __init__(
        self,
        operator: Operator,
        solve: Callable[[float, Any], Any],
        transposed: bool = False,
        conjugated: bool = False,
    ) -> None:
        super().__init__(operator.shape, operator.dtype)
        self._operator, self._solve = operator, solve
        self._is_transposed, self._is_conjugated = transposed, conjugated

    @staticmethod
    def checked(operator: Operator, solve: Any) -> WithSolver:
        checks.function("shifted_solve", solve, "gamma", "X")
        if operator.shape[0] != operator.shape[1]:
            raise ValueError(f"shifted_solve needs a square matrix, got shape {operator.shape}")
        return WithSolver(operator, solve)

    def _prepare(self, backend: Backend, dtype: DType) -> Action:
        return partial(self._operator._apply, backend)

    def _sparse_rows(self, indices: Small) -> Any:
        return self._operator._sparse_rows(indices)

    def _may_change(self) -> bool:
        return self._operator._may_change()

    def _transposed(self) -> Operator:
        flags = not self._is_transposed, self._is_conjugated
        transposed = WithSolver(self._operator.T, self._solve, *flags)
        transposed.__dict__["T"] = self
        return transposed

    def _conjugated(self) -> Operator:
        flags = self._is_transposed, not self._is_conjugated
        return WithSolver(self._operator.conj(), self._solve, *flags)

    def _solved(self, backend: Backend, shift: float, conjugated: bool, X: Array) -> Array:
        dtype = backend.dtype(X)
        if dtype.kind == "c" and self.dtype.kind != "c":  # A real solver may drop imaginary parts.
            real, imag = (
                self._solved(backend, shift, False, part(X))
                for part in (backend.xp.real, backend.xp.imag)
            )
            return real + 1j * imag
        with backend.calling_user():
            result = self._solve(shift, backend.writable(backend.conj(X) if conjugated else X))
        if result is None:
            raise TypeError("shifted_solve returned None (is its return statement missing?)")
        result = _registry.numeric("the result of shifted_solve", result)
        if tuple(result.shape) != tuple(X.shape):
            raise ValueError(
                f"shifted_solve returned shape {tuple(result.shape)} for X of shape {X.shape}"
            )
        result = backend.snapshot(_registry.move(result, backend))
        result = backend.as_tall(backend.cast(result, absorbing(dtype, backend.dtype(result))), X)
        return backend.conj(result) if conjugated else result

    def _is_solved_by(self, action: Action, backend: Backend, dtype: DType, shift: float) -> bool:
        X = gaussian(backend, self.shape[0], 1, dtype, (0, Stream.FINGERPRINT))
        Z = action(backend.cast(X, dtype))
        images = [self._apply(backend, columns) for columns in (Z, X)]
        x, z, Az, Ax = backend.evaluate([X, Z, *images])[0]
        roundoff = 100 * epsilon(dtype) * abs(shift) * small.norm(Ax)
        return small.norm(z - shift * Az - x) <= _WORST_RESIDUAL * small.norm(x) + roundoff

    def _prepare_shifted(self, backend: Backend, dtype: DType, shift: complex) -> Action:
        if complex(shift).imag:
            raise NotImplementedError(
                "shifted_solve is given real shifts only: put the complex factor into the wrapped "
                "matrix and its solver"
            )
        gamma = complex(shift).real
        # The transpose of a symmetric matrix is the matrix, and that of a Hermitian its conjugate.
        choices = [self._is_conjugated, not self._is_conjugated][: 1 + self._is_transposed]
        for conjugated in choices:
            action: Callable[[Tall], Tall] = partial(self._solved, backend, gamma, conjugated)
            if self._is_solved_by(action, backend, dtype, gamma):
                return action
        if self._is_transposed:
            raise ValueError(
                "shifted_solve does not solve with the transpose of its matrix, which Y @ A needs: "
                "wrap the transpose with a solver for it, and write Y @ wrapped.T"
            )
        raise ValueError(
            f"shifted_solve(gamma, X) does not return (I − gamma·A)⁻¹ X for gamma = {gamma:.3g}"
        )
