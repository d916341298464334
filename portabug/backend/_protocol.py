"""The operations that the algorithms ask of an array library."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Hashable, Sequence
from typing import Any, ClassVar

import array_api_compat
import numpy as np
import scipy.sparse

from portabug import _small
from portabug._errors import NonFiniteError
from portabug._types import Array, DType, Rows, Small, absorbing
from portabug.backend._band import Band
from portabug.backend._jagged import jagged_product
from portabug.backend._stack import Stack
from portabug.backend._tiles import Tiled, panel_products, tile_grid

_DTYPE_NAMES = ("float64", "float32", "complex128", "complex64")
_LARGEST_INVERTED_SPARSE = 2048


class Backend:
    """The adapter for any array API namespace `xp`, and the base class of all others.

    A *tall* array has n or m rows and belongs to the library. A *small* array is a NumPy array
    on the host. `gram` and `peak` give small results that stay with the library until
    `evaluate` fetches many of them in one trip.
    """

    #: Entries in one tile of an entrywise term.
    tile_entries: ClassVar[int] = 2**20
    #: Whether arrays are recipes until `evaluate` computes them.
    lazy: ClassVar[bool] = False

    def __init__(self, xp: Any, device: Any = None) -> None:
        self.xp = xp
        self.device = device if device is not None else self._default_device()
        self.name: str = xp.__name__.removeprefix("array_api_compat.").partition(".")[0]

    def _default_device(self) -> Any:
        return array_api_compat.device(self.xp.zeros(1))

    @classmethod
    def for_array(cls, array: Array) -> Backend:
        """The adapter that keeps data where `array` is."""
        return cls(array_api_compat.array_namespace(array), array_api_compat.device(array))

    def _identity(self) -> Hashable:
        return self.name, str(self.device)

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Backend) and self._identity() == other._identity()
        )

    def __hash__(self) -> int:
        return hash(self._identity())

    def __repr__(self) -> str:
        return f"<{self.name} backend>"

    def __reduce__(self) -> tuple[Any, ...]:
        # Modules cannot be pickled, but an array can, and it leads back to its adapter.
        return type(self).for_array, (self.asarray(np.zeros(1, np.float32)),)

    # Types and transfers

    def dtype(self, array: Array) -> DType:
        """The NumPy dtype of an array."""
        if isinstance(array.dtype, np.dtype):
            return array.dtype
        for name in _DTYPE_NAMES:
            if array.dtype == getattr(self.xp, name):
                return np.dtype(name)
        exact = self.xp.isdtype(array.dtype, ("bool", "integral"))
        return np.dtype(np.int64 if exact else np.float16)

    def native(self, dtype: DType) -> Any:
        """The library's own name for a NumPy dtype."""
        return getattr(self.xp, dtype.name)

    def cast(self, array: Array, dtype: DType) -> Array:
        native = self.native(dtype)
        return array if array.dtype == native else self.xp.astype(array, native)

    def conj(self, array: Array) -> Array:
        return self.xp.conj(array) if self.dtype(array).kind == "c" else array

    def asarray(self, array: Small) -> Array:
        """A NumPy array in this library. The result may share its memory."""
        moved = self.xp.asarray(np.require(array, requirements=["C", "W"]), device=self.device)
        if array.dtype.kind in "fc" and self.dtype(moved) != array.dtype:
            raise TypeError(
                f"{self.name} turned {array.dtype} into {self.dtype(moved)}: enable double "
                "precision (in JAX, jax_enable_x64) or pass single-precision arrays"
            )
        return moved

    def small(self, array: Small) -> Array:
        """A small NumPy array in the form that combines with this library's arrays."""
        return self.asarray(array)

    def as_tall(self, array: Array, like: Array = None) -> Array:
        """An array in the layout that the other methods expect, or in that of `like`."""
        return array

    def snapshot(self, array: Array) -> Array:
        """An array that later writes to `array` leave alone."""
        return self.xp.asarray(array, copy=True)

    def read_only(self, array: Array) -> Array:
        """`array`, protected from writes where the library can do that for free."""
        return array

    def to_numpy(self, array: Array) -> Small:
        if array_api_compat.is_torch_array(array):
            return np.asarray(array.detach().cpu().resolve_conj().resolve_neg())
        if array_api_compat.is_jax_array(array):
            return np.asarray(array)
        return np.array(np.from_dlpack(array, device="cpu"))

    def evaluate(
        self, smalls: Sequence[Array], talls: Sequence[Array] = ()
    ) -> tuple[list[Small], list[Array]]:
        """In one trip, fetch `smalls` to the host and finish computing `talls` where they are."""
        return [self.to_numpy(small) for small in smalls], list(talls)

    def memory(self) -> int:
        """The bytes that one array can take at most."""
        try:
            return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        except (AttributeError, ValueError):  # Windows has no sysconf.
            return 2**37

    def failures(self) -> tuple[type[BaseException], ...]:
        """The exceptions that mean that work was lost, not that it is wrong."""
        return ()

    def stepping(self) -> contextlib.AbstractContextManager[Any]:
        """A context around the library's own work. A run enters the same one for each step."""
        return contextlib.nullcontext()

    def calling_user(self) -> contextlib.AbstractContextManager[Any]:
        """A context that undoes `stepping` while the user's right-hand side runs."""
        return contextlib.nullcontext()

    # Tall arrays

    def generate(
        self, rows: Callable[[int, int], Small], shape: tuple[int, int], dtype: DType
    ) -> Array:
        """The tall array whose rows from `start` to `stop` are `rows(start, stop)`."""
        return self.asarray(rows(0, shape[0]).astype(dtype, copy=False))

    def store(self, array: Array, target: Any) -> None:
        """Write a tall array into a Zarr array of the same shape."""
        height = target.chunks[0]
        for start in range(0, array.shape[0], height):
            rows = slice(start, min(start + height, array.shape[0]))
            target[rows] = self.to_numpy(self.take_rows(array, rows))

    def rowwise(
        self, function: Callable[..., Array], arrays: Sequence[Array], width: int, dtype: DType
    ) -> Array:
        """`function(*arrays)`, which gives `width` columns and treats each row by itself."""
        return function(*arrays)

    def take_rows(self, array: Array, rows: Rows) -> Array:
        if isinstance(rows, slice):
            return array[rows, :]
        return self.xp.take(array, self.asarray(rows.astype(np.int32)), axis=0)

    def join(self, blocks: Sequence[Array]) -> Array:
        """Tall blocks side by side."""
        return blocks[0] if len(blocks) == 1 else self.xp.concat(list(blocks), axis=1)

    def stack(self, capacity: int) -> Stack:
        """Room for a basis that is expected to reach `capacity` columns."""
        return Stack(self)

    def gram(self, blocks: Sequence[Array], others: Sequence[Array]) -> Array:
        """[blocks]ᴴ [others], to be fetched by `evaluate`."""
        other = self.join(others)
        products = [self.matmul(self.conj(block).T, other) for block in blocks]
        return self.xp.concat(products, axis=0)

    def peak(self, array: Array) -> Array:
        """The largest magnitude in an array, to be fetched by `evaluate`."""
        return self.xp.max(self.xp.abs(array))

    def combined_dtype(self, blocks: Sequence[Array], coefficients: Small) -> DType:
        """The precision of the blocks, complex if they or the coefficients are."""
        dtype = self.dtype(blocks[0])
        for block in blocks[1:]:
            dtype = np.promote_types(dtype, self.dtype(block))
        return dtype if dtype == coefficients.dtype else absorbing(dtype, coefficients.dtype)

    def combine(self, blocks: Sequence[Array], coefficients: Small) -> Array:
        """[blocks] @ coefficients, in `combined_dtype`."""
        weights = self.small(coefficients.astype(self.combined_dtype(blocks, coefficients)))
        total, start = None, 0
        for block in blocks:
            stop = start + block.shape[1]
            product = self.matmul(block, weights[start:stop, :])
            total, start = product if total is None else total + product, stop
        return total

    def qr(self, array: Array) -> tuple[Array, Small]:
        """The reduced QR factorisation of a tall array of any rank."""
        Q, R = self.xp.linalg.qr(array, mode="reduced")
        return Q, self.evaluate([R])[0][0]

    def svd(self, array: Array) -> tuple[Array, Small, Array]:
        """U, σ and W with `array` = U diag(σ) Wᵀ."""
        if not np.isfinite(self.evaluate([self.peak(array)])[0][0]):
            raise NonFiniteError
        U, values, Wt = self.xp.linalg.svd(array, full_matrices=False)
        sigma = self.evaluate([values])[0][0]
        if not np.isfinite(sigma).all():  # JAX's way to report a failure.
            raise np.linalg.LinAlgError("the SVD did not converge")
        return U, sigma, Wt.T

    def pivot_rows(self, array: Array) -> Small:
        """Indices of as many rows as `array` has columns, as independent as can be found."""
        xp, chosen = self.xp, []
        for _ in range(min(array.shape)):
            lengths = xp.sum(xp.abs(array) ** 2, axis=1)
            chosen.append(xp.reshape(xp.argmax(lengths), (1,)))
            row, length = xp.take(array, chosen[-1], axis=0), xp.max(lengths)
            length = xp.where(length > 0, length, xp.ones_like(length))
            array = array - self.matmul(array, self.conj(row).T) * (row / length)
        return np.unique(self.evaluate([xp.concat(chosen)])[0][0]).astype(np.intp)

    # Operators

    def fft(self, array: Array, inverse: bool = False) -> Array:
        """The discrete Fourier transform of each column."""
        transform = self.xp.fft.ifft if inverse else self.xp.fft.fft
        return transform(self.cast(array, absorbing(self.dtype(array), np.dtype(complex))), axis=0)

    def whole_columns(
        self, prepare: Callable[[Backend], Callable[[Array], Array]], rows: int, dtype: DType
    ) -> Callable[[Array], Array]:
        """A map of `dtype` to so many `rows` that needs each column in one piece.

        `prepare` builds the map for the backend that holds such columns.
        """
        return prepare(self)

    def multiplier(
        self, symbol: Small, grid: tuple[int, ...], axes: tuple[int, ...], real: bool
    ) -> Callable[[Array], Array]:
        """The map X ↦ ifftn(symbol · fftn(X)) over some axes of each column, seen as a grid.

        `symbol` broadcasts to the grid. If `real`, the map takes real arrays to real ones.
        """
        xp, stored = self.xp, self.asarray(symbol[..., None])

        def product(X: Array) -> Array:
            kind = self.dtype(X)
            cube = xp.reshape(self.cast(X, absorbing(kind, np.dtype(complex))), (*grid, X.shape[1]))
            cube = xp.fft.ifftn(stored * xp.fft.fftn(cube, axes=axes), axes=axes)
            return xp.reshape(xp.real(cube) if real and kind.kind != "c" else cube, X.shape)

        return product

    def sparse(self, matrix: Any) -> Callable[[Array], Array]:
        """The map X ↦ matrix @ X for a SciPy CSR array, with the matrix moved here once."""
        return jagged_product(self, matrix)

    def stencil(self, band: Band) -> Callable[[Array], Array]:
        """The map X ↦ band @ X."""
        return self.sparse(band.rows(np.arange(band.n)))

    def host_map(self, function: Callable[[Small], Small], rows: int, array: Array) -> Array:
        """Apply a linear map that only exists for NumPy arrays, such as a `LinearOperator`."""
        raise TypeError(
            f"a SciPy LinearOperator runs on NumPy only, not on {self.name}: "
            "pass a sparse or dense matrix, a Stencil or a Fourier operator"
        )

    def solver(self, matrix: Any) -> Callable[[Array], Array]:
        """The map X ↦ matrix⁻¹ X for a NumPy or SciPy CSR array, factorised once."""
        if scipy.sparse.issparse(matrix):
            if matrix.shape[0] > _LARGEST_INVERTED_SPARSE:
                raise NotImplementedError(
                    f"the {self.name} backend cannot solve with a sparse matrix or non-periodic "
                    f"Stencil of more than {_LARGEST_INVERTED_SPARSE} rows: use a periodic "
                    "Stencil, a Fourier or Diagonal operator, or backend='numpy'"
                )
            matrix = matrix.toarray()
        inverse = self.asarray(_small.inverse(matrix))
        return lambda X: self.matmul(inverse, X)

    # Dense and entrywise matrices

    def matmul(self, A: Array, B: Array) -> Array:
        if A.dtype != B.dtype:
            dtype = np.result_type(self.dtype(A), self.dtype(B))
            A, B = self.cast(A, dtype), self.cast(B, dtype)
        return self.xp.matmul(A, B)

    def outer(self, left: Array, right: Array) -> Array:
        """The dense matrix left @ rightᵀ of two tall arrays."""
        return self.matmul(left, right.T)

    def entrywise(
        self, kernel: Callable[..., Array], tiles: Sequence[Array], dtype: DType
    ) -> Array:
        """`kernel(*tiles)` for dense arrays of one shape."""
        return self.cast(kernel(*tiles), dtype)

    def sample(self, dtype: DType) -> Array:
        """A 1×1 array of the kind that kernels are given."""
        return self.small(np.ones((1, 1), dtype))

    def sweep(self, matrix: Tiled, right: Array, left: Array) -> tuple[Array, Array]:
        """E @ right and Eᵀ @ left in one pass over the tiles of E. Either may be None."""
        panels, _ = tile_grid(matrix.shape, self.tile_entries)
        forward, backward = panel_products(self, matrix, panels, right, left)
        return None if right is None else self.xp.concat(forward, axis=0), backward
