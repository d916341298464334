"""The adapter class, with the optional fast paths for bases, operators and tiles."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from portabug._foundations.types import Array, DType, Small, absorbing
from portabug.backend import small
from portabug.backend._band import Band
from portabug.backend._banded import BandedSolve, solve_on_host
from portabug.backend._cyclic import CyclicSolve, cyclic_solver
from portabug.backend._jagged import jagged_product
from portabug.backend._lu import sparse_solver
from portabug.backend._stack import Stack
from portabug.backend._tall import TallAlgebra
from portabug.backend._tiles import Tiled


class Backend(TallAlgebra):
    """The adapter for any array API namespace `xp`, and the base class of all others.

    An adapter must understand `__init__`, `for_array`, `asarray`, `to_numpy` and `evaluate`.
    Every other method is an optional fast path with a default in the array API standard.
    """

    def stack(self, capacity: int) -> Stack:
        """Room for a basis that is expected to reach `capacity` columns."""
        return Stack(self)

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

    def banded(self, bands: Small) -> BandedSolve:
        """The solves with sums of some banded matrices Nᵢ, which are moved here once.

        `bands[i, r, d]` is the entry of Nᵢ in row r and column r + d − w, for a half width w. The
        result takes couplings C of shape (groups, i, c, c) and a tall X. For each group g of c
        columns, it gives the Z with Σᵢ Nᵢ Z C[g, i]ᵀ = X, or NaN where it cannot.
        """
        return partial(solve_on_host, bands) if self.is_host else CyclicSolve(self, bands)

    def narrow_solver(self, matrix: Any) -> Callable[[Array], Array] | None:
        """`solver` by cyclic reduction, if a sparse matrix is banded and needs no pivoting."""
        return None if self.is_host else cyclic_solver(self, matrix)

    def solver(self, matrix: Any) -> Callable[[Array], Array]:
        """The map X ↦ matrix⁻¹ X for a NumPy or SciPy CSR array, factorised once."""
        if scipy.sparse.issparse(matrix):
            if (narrow := self.narrow_solver(matrix)) is not None:
                return narrow
            # The standard has no triangular solves, so the columns visit SuperLU on the host.
            solve = sparse_solver(matrix)
            return lambda X: self.asarray(solve(self.evaluate([X])[0][0]))
        inverse = self.asarray(small.inverse(matrix))
        return lambda X: self.matmul(inverse, X)

    def sweep(self, matrix: Tiled, right: Array, left: Array) -> tuple[Array, Array]:
        """E @ right and Eᵀ @ left in one pass over the tiles of E. Either may be None."""
        panels, _ = matrix.grid(self)
        forward, backward = matrix.panel_products(self, panels, right, left)
        return None if right is None else self.xp.concat(forward, axis=0), backward
