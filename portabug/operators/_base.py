"""What all operators share, and their sums and products."""

from __future__ import annotations

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable
from functools import cached_property, partial, reduce
from operator import add, matmul
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
import scipy.sparse

from portabug._foundations.random import Stream, gaussian
from portabug._foundations.sparse import canonical, require_well_formed
from portabug._foundations.types import (
    Array,
    DType,
    Small,
    Tall,
    absorbing,
    in_precision,
    real_part,
)
from portabug.backend import Backend, _registry
from portabug.backend._devices import on_own_device
from portabug.backend._lu import require_solvable
from portabug.backend._memory import require_memory
from portabug.operators._multipliers import multiplier_action
from portabug.operators._operands import as_number, is_one_number, left_to
from portabug.operators._spectrum import Spectrum, merged

Action: TypeAlias = Callable[[Tall], Tall]

_FACTORISATIONS_KEPT = 12
_POWER_ROUNDS = 3
# An explicit form is compact if it has few entries, or few for each that the operator holds.
_FEW_ENTRIES, _MOST_FILL = 2**16, 16
# A longer sum of sparse operators is applied as one matrix.
_MOST_SUMMANDS_APART = 32
_SUMMAND = "the matrix added to an operator"


class Fraction(NamedTuple):
    """mass⁻¹ @ numerator or numerator @ mass⁻¹. A numerator of None is the identity."""

    mass: Operator
    numerator: Operator | None


def digest(*arrays: Small) -> Hashable:
    """A short value that is equal for arrays of equal contents."""
    hashed = hashlib.sha1(usedforsecurity=False)
    for array in arrays:
        hashed.update(np.ascontiguousarray(array).data)
    return hashed.digest(), *((array.shape, array.dtype.char) for array in arrays)


def own_copy(array: Array) -> Array:
    """A snapshot that is a copy even of a read-only array, whose holder may unlock it."""
    owner = _registry.owner(array)
    return owner.read_only(array.copy(order="K")) if owner.is_host else owner.snapshot(array)


def mismatch(left: tuple[int, ...], right: tuple[int, ...]) -> ValueError:
    return ValueError(f"shapes {tuple(left)} and {tuple(right)} do not fit in a matrix product")


class Operator(ABC):
    """The base class of the operators.

    Operators multiply by numbers, and add and compose with `@`, with each other and with sparse
    matrices. A product keeps the precision of the array or expression that the operator acts on.
    An operator never changes, and threads may share it.

    Attributes
    ----------
    shape : pair of ints
    dtype : dtype

    Examples
    --------
    >>> D = pb.operators.Diagonal([1, 2])
    >>> (D @ D - 2 * D.T) @ np.ones(2)
    array([-1.,  0.])
    """

    __array_ufunc__ = None  # Makes `array @ operator` come here.

    def __init__(self, shape: tuple[int, int], dtype: DType) -> None:
        self.shape = shape
        self.dtype = dtype
        self._actions: dict[Hashable, Action] = {}
        self._solvers: dict[Hashable, Action] = {}

    @abstractmethod
    def _prepare(self, backend: Backend, dtype: DType) -> Action:
        """Move the operator to a backend, with its values in `dtype`."""

    @abstractmethod
    def _transposed(self) -> Operator: ...

    @abstractmethod
    def _conjugated(self) -> Operator: ...

    def _explicit(self) -> Any:
        """The operator as a SciPy CSR or NumPy array, or None if it has no such form."""
        return None

    def _sparse_rows(self, indices: Small) -> Any:
        """Some rows as a SciPy CSR array, or None if the operator is not sparse."""
        matrix = self._explicit()
        return matrix[indices] if scipy.sparse.issparse(matrix) else None

    def _fill(self) -> tuple[float, float]:
        """The mean number of entries in a row of the explicit form, and the entries held now."""
        matrix = self._explicit()
        entries = 0 if matrix is None else matrix.size
        return entries / self.shape[0], entries

    def _may_change(self) -> bool:
        return False

    def _is_finite(self) -> bool:
        return True

    def _norm(self, backend: Backend, dtype: DType) -> float:
        """About the largest singular value, from a few rounds of power iteration."""
        X, size = gaussian(backend, self.shape[1], 1, dtype, (0, Stream.NORM)), 1.0
        for A in (None, *[self, self.H] * _POWER_ROUNDS):
            X = X if A is None else A._apply(backend, X / size)
            (G,), (X,) = backend.evaluate([backend.gram([X], [X])], [X])
            if not 0 < (size := math.sqrt(abs(G.item()))) < math.inf:
                break
        return size

    def _spectrum(self) -> Spectrum | None:
        """The eigenvalues, if the eigenvectors are Fourier modes or grid points on each axis."""
        return None

    def _averaged(self) -> Spectrum | None:
        """The spectrum with constants in place of variable coefficients, as a preconditioner."""
        spectrum = self._spectrum()
        return spectrum and spectrum.in_fourier_space()

    def _fraction(self, on_the_left: bool) -> Fraction | None:
        """The operator with a mass matrix taken out on one side, if it has that form."""
        return None

    def _contents(self) -> Hashable:
        """Equal only for operators that are equal, even if they were made separately."""
        return self

    @cached_property
    def _finiteness(self) -> bool:
        return self._is_finite()

    @cached_property
    def _norms(self) -> dict[DType, float]:
        return {}

    @cached_property
    def _key(self) -> Hashable:
        return type(self), self.shape, self._contents()

    def _prepare_shifted(self, backend: Backend, dtype: DType, shift: complex) -> Action:
        """X ↦ (I − shift·self)⁻¹ X."""
        if (spectrum := self._spectrum()) is not None:
            inverse = spectrum._replace(values=np.asarray(1 / (1 - shift * spectrum.values)))
            return multiplier_action(backend, inverse, self.shape[0], dtype, dtype)
        for on_the_left in True, False:
            if (pencil := matrix_pencil(self, on_the_left)) is None:
                continue
            mass, E, N = pencil
            require_solvable(shifted := (E - shift * N).astype(dtype))
            solve = backend.solver(shifted)
            if mass is None:
                return solve
            times_mass = partial(mass._apply, backend)
            outer, inner = (solve, times_mass) if on_the_left else (times_mass, solve)
            return partial(_composed, outer, inner)
        raise NotImplementedError(
            f"shifted solves are not available for {self!r}: its parts must all be diagonal "
            "or periodic (Fourier, Diagonal, periodic Stencil), or all have few enough entries "
            "to factorise (Stencil, Diagonal, a sparse or dense matrix, with one inverse() as the "
            "first or last factor). Or give a solver of your own to wrap(A, shifted_solve=)"
        )

    def _apply(self, backend: Backend, X: Tall) -> Tall:
        key = (backend, in_precision(self.dtype, backend.dtype(X)))
        action = self._actions.get(key)
        if action is None:
            action = self._actions[key] = self._prepare(*key)
        return action(X)

    def _solve_shifted(self, backend: Backend, X: Tall, shift: float) -> Tall:
        dtype = absorbing(backend.dtype(X), self.dtype)
        key = (backend, dtype, shift)
        solver = self._solvers.get(key) or self._prepare_shifted(*key)
        # The stalest comes first. The dict is replaced, since another thread may be reading it.
        others = [pair for pair in self._solvers.items() if pair[0] != key]
        self._solvers = dict([*others, (key, solver)][-_FACTORISATIONS_KEPT:])
        return solver(backend.cast(X, dtype))

    @cached_property
    def T(self) -> Operator:
        """The transpose."""
        return self._transposed()

    @cached_property
    def H(self) -> Operator:
        """The conjugate transpose."""
        return self.T.conj()

    @cached_property
    def _conjugate(self) -> Operator:
        return self._conjugated()

    def conj(self) -> Operator:
        """The complex conjugate.

        Returns
        -------
        Operator

        Examples
        --------
        >>> pb.operators.Diagonal([1 + 2j]).conj().to_dense()
        array([[1.-2.j]])
        """
        return self._conjugate if self.dtype.kind == "c" else self

    def to_dense(self) -> Small:
        """The operator as a NumPy array.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> pb.operators.Identity(2).to_dense()
        array([[1., 0.],
               [0., 1.]])
        """
        require_memory(_registry.host(), self.shape, self.dtype)
        return np.asarray(self @ np.eye(self.shape[1]))

    def __matmul__(self, other: Any) -> Any:
        # A low-rank matrix forms this product itself.
        return NotImplemented if hasattr(other, "__portabug_backend__") else self._times(other)

    @on_own_device
    def _times(self, other: Any) -> Any:
        if isinstance(other, Operator):
            if self.shape[1] != other.shape[0]:
                raise mismatch(self.shape, other.shape)
            return Composition(self, other)
        if scipy.sparse.issparse(other := _registry.unwrapped(other)):
            return self @ Sparse.checked("the operand of @", other)
        if _registry.is_array(other):
            return self._times_array(other)
        return left_to(other, "__rmatmul__", self, self._times_array)

    def _times_array(self, other: Any) -> Any:
        if not (hasattr(other, "shape") or isinstance(other, list | tuple)):
            return NotImplemented
        X = _registry.numeric("the operand of @", other)
        if X.ndim not in (1, 2) or X.shape[0] != self.shape[1]:
            raise mismatch(self.shape, X.shape)
        backend = _registry.owner(X)
        columns = X if X.ndim == 2 else X[:, None]
        result = self._apply(backend, columns)
        if result is columns:  # An identity must give a new array too.
            result = backend.xp.asarray(result, copy=True)
        return backend.offer(result if X.ndim == 2 else result[:, 0])

    @on_own_device
    def __rmatmul__(self, other: Any) -> Any:
        if scipy.sparse.issparse(other := _registry.unwrapped(other)):
            return Sparse.checked("the operand of @", other) @ self
        if not (hasattr(other, "shape") or isinstance(other, list | tuple)):
            return NotImplemented
        X = _registry.numeric("the operand of @", other)
        if X.ndim not in (1, 2) or X.shape[-1] != self.shape[0]:
            raise mismatch(X.shape, self.shape)
        return (self.T @ X.T).T if X.ndim == 2 else self.T @ X

    def __mul__(self, factor: Any) -> Operator:
        if is_one_number(factor):
            return self.__rmul__(factor)
        return left_to(factor, "__rmul__", self, self.__rmul__)

    def __rmul__(self, factor: Any) -> Operator:
        if isinstance(factor, Operator) or np.prod(getattr(factor, "shape", ())) != 1:
            raise TypeError(
                f"an operator can only be scaled by a number, got {factor!r:.60}: write @ for a "
                "product, and Diagonal(values) @ A to scale the rows"
            )
        return Combination([(as_number("the factor of an operator", factor), self)])

    def __truediv__(self, divisor: Any) -> Operator:
        if is_one_number(divisor):
            divisor = as_number("the divisor of an operator", divisor)
        return cast(Operator, self * (1 / divisor))

    def __neg__(self) -> Operator:
        return self * -1.0

    def __add__(self, other: Any) -> Operator:
        if isinstance(other := _summand(other), Operator):
            return self.__radd__(other)
        return left_to(other, "__radd__", self, self.__radd__)

    def __radd__(self, other: Any) -> Operator:
        if isinstance(other := _summand(other), int | float) and other == 0:  # As sum starts.
            return self
        if not isinstance(other, Operator):
            _registry.numeric(_SUMMAND, other)  # It knows the remedy for what is no array.
            raise TypeError(
                f"cannot add a {type(other).__name__} to an operator: wrap() a dense matrix, and "
                "write c * Identity(n) for a multiple of the identity"
            )
        if self.shape != other.shape:
            raise ValueError(f"cannot add operators of shapes {self.shape} and {other.shape}")
        return Combination([(1.0, self), (1.0, other)])

    def __sub__(self, other: Any) -> Operator:
        return cast(Operator, self + -_summand(other))

    def __rsub__(self, other: Any) -> Operator:
        return (-self).__radd__(other)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.shape[0]}×{self.shape[1]}, {self.dtype}>"

    def __getstate__(self) -> dict[str, Any]:
        state = {**self.__dict__, "_actions": {}, "_solvers": {}}
        state.pop("_key", None)
        return state


def _summand(value: Any) -> Any:
    is_sparse = scipy.sparse.issparse(matrix := _registry.unwrapped(value, _SUMMAND))
    return Sparse.checked(_SUMMAND, matrix) if is_sparse else value


def _composed(outer: Action, inner: Action, X: Tall) -> Tall:
    return outer(inner(X))


def matrix_pencil(operator: Operator, on_the_left: bool) -> tuple[Operator | None, Any, Any] | None:
    """The mass matrix if there is one, and explicit E and N with operator = E⁻¹ N or N E⁻¹."""
    identity = scipy.sparse.eye_array(operator.shape[0], format="csr")
    if (fraction := operator._fraction(on_the_left)) is None:
        matrix = None if operator._fraction(not on_the_left) else operator._explicit()
        return None if matrix is None else (None, identity, matrix)
    E = fraction.mass._explicit()
    N = identity if fraction.numerator is None else fraction.numerator._explicit()
    return None if E is None or N is None else (fraction.mass, E, N)


def apply(operator: Operator, backend: Backend, X: Tall) -> Tall:
    """operator @ X for a tall X of that backend, without checks. The result may be X itself."""
    return operator._apply(backend, X)


def solve_shifted(operator: Operator, backend: Backend, X: Tall, shift: float) -> Tall:
    """(I − shift·operator)⁻¹ X."""
    return operator._solve_shifted(backend, X, shift)


def sparse_rows(operator: Operator, indices: Small) -> Any:
    """Some rows as a SciPy CSR array, or None if the operator is not sparse."""
    return operator._sparse_rows(indices)


def may_change(operator: Operator) -> bool:
    """Whether it runs a user's code, whose state cannot be copied."""
    return operator._may_change()


def norm_of(operator: Operator, backend: Backend, dtype: DType) -> float:
    """About the most by which it amplifies an error. For a sum or a product, it may be more."""
    if (dtype := real_part(dtype)) not in operator._norms:
        operator._norms[dtype] = operator._norm(backend, dtype)
    return operator._norms[dtype]


def is_finite(operator: Operator) -> bool:
    """False if it is known to hold NaN or inf. Nothing is computed or called to find out."""
    return operator._finiteness


def fraction_of(operator: Operator, on_the_left: bool) -> Fraction | None:
    return operator._fraction(on_the_left)


def _is_sparse(operator: Operator) -> bool:
    return operator._sparse_rows(np.zeros(0, np.intp)) is not None


def _is_compact(operator: Operator) -> bool:
    in_a_row, held = operator._fill()
    return in_a_row * operator.shape[0] <= max(_FEW_ENTRIES, _MOST_FILL * held)


def compact_matrix(operator: Operator) -> Any:
    """Its CSR or NumPy array, or None if it has none or that would be far larger than its parts."""
    return operator._explicit() if _is_compact(operator) else None


def is_solved_compactly(operator: Operator) -> bool:
    """Whether a shifted solve, if there is one, forms nothing far larger than the operator."""
    fraction = operator._fraction(True) or operator._fraction(False)
    return all(_is_compact(part) for part in fraction or [operator] if part is not None)


def key_of(operator: Operator) -> Hashable:
    """Equal only for operators that are equal, even if they were made separately."""
    return operator._key


def averaged_spectrum(operator: Operator) -> Spectrum | None:
    """Its Fourier spectrum if its coefficients were constant."""
    return operator._averaged()


class Sparse(Operator):
    """A copy of a well-formed SciPy sparse matrix, in canonical form."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = canonical(matrix)
        super().__init__(self._matrix.shape, self._matrix.dtype)

    @staticmethod
    def checked(name: str, matrix: Any) -> Sparse:
        require_well_formed(name, matrix)
        return Sparse(matrix)

    def _prepare(self, backend: Backend, dtype: DType) -> Action:
        matrix = self._matrix
        return backend.sparse(matrix if matrix.dtype == dtype else canonical(matrix, dtype))

    def _transposed(self) -> Operator:
        return Sparse(self._matrix.T)

    def _conjugated(self) -> Operator:
        return Sparse(self._matrix.conj())

    def _explicit(self) -> Any:
        return self._matrix

    def _is_finite(self) -> bool:
        return bool(np.isfinite(self._matrix.data).all())

    def _norm(self, backend: Backend, dtype: DType) -> float:
        sizes = abs(self._matrix)
        return math.prod(math.sqrt(sizes.sum(axis=axis).max(initial=0)) for axis in (0, 1))

    def _contents(self) -> Hashable:
        return digest(self._matrix.data, self._matrix.indices, self._matrix.indptr)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _matrix=canonical(state["_matrix"]))


class Combination(Operator):
    """A weighted sum of operators. It is kept flat, so that any number can be added up."""

    def __init__(self, summands: list[tuple[complex, Operator]]) -> None:
        dtypes = {np.result_type(weight, operator.dtype) for weight, operator in summands}
        super().__init__(summands[0][1].shape, np.result_type(*dtypes))
        self._summands: list[tuple[complex, Operator]] = []
        for weight, A in summands:
            if not isinstance(A, Combination):
                self._summands.append((weight, A))
            elif weight == 1:  # Many times faster, for a sum that is built in a loop.
                self._summands += A._summands
            else:
                self._summands += [(weight * w, B) for w, B in A._summands]

    def _prepare(self, backend: Backend, dtype: DType) -> Action:
        if len(self._summands) > _MOST_SUMMANDS_APART and _is_sparse(self) and _is_compact(self):
            return backend.sparse(canonical(self._explicit(), dtype))

        def action(X: Array) -> Array:
            result = absorbing(backend.dtype(X), dtype)
            terms = (w * backend.cast(A._apply(backend, X), result) for w, A in self._summands)
            return reduce(add, terms)

        return action

    def _transposed(self) -> Operator:
        return Combination([(w, A.T) for w, A in self._summands])

    def _conjugated(self) -> Operator:
        return Combination([(w.conjugate(), A.conj()) for w, A in self._summands])

    def _may_change(self) -> bool:
        return any(A._may_change() for _, A in self._summands)

    def _is_finite(self) -> bool:
        return all(np.isfinite(w) and A._is_finite() for w, A in self._summands)

    def _norm(self, backend: Backend, dtype: DType) -> float:
        return sum(abs(weight) * norm_of(A, backend, dtype) for weight, A in self._summands)

    def _weighted(self, forms: Iterable[Any]) -> Any:
        total = None
        for (weight, _), form in zip(self._summands, forms, strict=True):
            if form is None:
                return None
            total = weight * form if total is None else total + weight * form
        return total

    def _explicit(self) -> Any:
        return self._weighted(A._explicit() for _, A in self._summands)

    def _fill(self) -> tuple[float, float]:
        in_a_row, held = map(sum, zip(*(A._fill() for _, A in self._summands), strict=True))
        return min(in_a_row, self.shape[1]), held

    def _sparse_rows(self, indices: Small) -> Any:
        return self._weighted(A._sparse_rows(indices) for _, A in self._summands)

    def _spectrum(self) -> Spectrum | None:
        spectra = (A._spectrum() for _, A in self._summands)
        return merged(lambda *values: self._weighted(list(values)), *spectra)

    def _averaged(self) -> Spectrum | None:
        spectra = (A._averaged() for _, A in self._summands)
        return merged(lambda *values: self._weighted(list(values)), *spectra)

    def _fraction(self, on_the_left: bool) -> Fraction | None:
        fractions = [A._fraction(on_the_left) for _, A in self._summands]
        masses = {fraction.mass._key: fraction.mass for fraction in fractions if fraction}
        if len(masses) != 1:
            return None
        (mass,), numerators = masses.values(), []
        for (weight, A), fraction in zip(self._summands, fractions, strict=True):
            if fraction is None:
                numerators.append((weight, mass @ A if on_the_left else A @ mass))
            else:
                identity = Sparse(scipy.sparse.eye_array(self.shape[0], format="csr"))
                numerators.append((weight, fraction.numerator or identity))
        return Fraction(mass, Combination(numerators))

    def _contents(self) -> Hashable:
        return tuple((weight, A._key) for weight, A in self._summands)

    def _prepare_shifted(self, backend: Backend, dtype: DType, shift: complex) -> Action:
        if len(self._summands) > 1:
            return super()._prepare_shifted(backend, dtype, shift)
        ((weight, operator),) = self._summands
        return operator._prepare_shifted(backend, dtype, weight * shift)


class Composition(Operator):
    """A product of operators, of which the last acts first. It is kept flat too."""

    def __init__(self, *factors: Operator) -> None:
        dtype = np.result_type(*{A.dtype for A in factors})
        super().__init__((factors[0].shape[0], factors[-1].shape[1]), dtype)
        self._factors = [B for A in factors for B in factors_of(A)]

    def _prepare(self, backend: Backend, dtype: DType) -> Action:
        factors = self._factors[::-1]
        return lambda X: reduce(lambda X, A: A._apply(backend, X), factors, X)

    def _transposed(self) -> Operator:
        return Composition(*(A.T for A in reversed(self._factors)))

    def _conjugated(self) -> Operator:
        return Composition(*(A.conj() for A in self._factors))

    def _may_change(self) -> bool:
        return any(A._may_change() for A in self._factors)

    def _is_finite(self) -> bool:
        return all(A._is_finite() for A in self._factors)

    def _norm(self, backend: Backend, dtype: DType) -> float:
        return math.prod(norm_of(A, backend, dtype) for A in self._factors)

    def _explicit(self) -> Any:
        forms = [A._explicit() for A in self._factors]
        return None if any(form is None for form in forms) else reduce(matmul, forms)

    def _sparse_rows(self, indices: Small) -> Any:
        # Asked first, because the explicit form of a dense factor may have to be computed.
        return super()._sparse_rows(indices) if all(map(_is_sparse, self._factors)) else None

    def _fill(self) -> tuple[float, float]:
        in_a_row, held = 1.0, 0.0
        for A in self._factors:
            own, entries = A._fill()
            in_a_row, held = min(in_a_row * own, A.shape[1]), held + entries
        return in_a_row, held

    def _spectrum(self) -> Spectrum | None:
        return reduce(partial(merged, np.multiply), (A._spectrum() for A in self._factors))

    def _averaged(self) -> Spectrum | None:
        return reduce(partial(merged, np.multiply), (A._averaged() for A in self._factors))

    def _fraction(self, on_the_left: bool) -> Fraction | None:
        near, *far = self._factors if on_the_left else self._factors[::-1]
        if (fraction := near._fraction(on_the_left)) is None:
            return None
        rest = far if fraction.numerator is None else [fraction.numerator, *far]
        return Fraction(fraction.mass, product_of(rest if on_the_left else rest[::-1]))

    def _contents(self) -> Hashable:
        return tuple(A._key for A in self._factors)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_factors" not in state:  # A pickle may hold a pair instead.
            state["_factors"] = [state.pop("_outer"), state.pop("_inner")]
        vars(self).update(state)


def factors_of(operator: Operator) -> list[Operator]:
    return operator._factors if isinstance(operator, Composition) else [operator]


def product_of(factors: list[Operator]) -> Operator:
    return factors[0] if len(factors) == 1 else Composition(*factors)
