"""Optional: products and factorisations of tall arrays, where a step spends its time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import ClassVar

import numpy as np

from portabug._foundations.errors import NonFiniteError
from portabug._foundations.types import Array, DType, Indices, Small, Tall, absorbing
from portabug.backend._handling import ArrayHandling


class TallAlgebra(ArrayHandling):
    """`gram` and `peak` give small results, which stay with the library until `evaluate`."""

    #: Whether `sketch` is there. It costs some work, and saves a third of the trips of a step.
    sketches: ClassVar[bool] = False
    #: For NumPy's own arrays: factors with at most so many entries are treated as small data.
    short_entries: ClassVar[int] = 0

    def rowwise(
        self, function: Callable[..., Array], arrays: Sequence[Array], width: int, dtype: DType
    ) -> Array:
        """`function(*arrays)`, which gives `width` columns and treats each row by itself."""
        return function(*arrays)

    def by_chunks(
        self,
        function: Callable[[int, Array], Array],
        array: Tall,
        shape: tuple[int, int],
        dtype: DType,
    ) -> Array:
        """`function(first row, chunk)` for chunks of rows, one result of `shape` below the other.

        It is to be fetched by `evaluate`.
        """
        return function(0, array)

    def join(self, blocks: Sequence[Tall]) -> Tall:
        """Tall blocks side by side."""
        return blocks[0] if len(blocks) == 1 else self.xp.concat(list(blocks), axis=1)

    def gram(self, blocks: Sequence[Tall], others: Sequence[Tall]) -> Array:
        """[blocks]ᴴ [others], to be fetched by `evaluate`."""
        other = self.join(others)
        products = [self.matmul(self.conj(block).T, other) for block in blocks]
        return self.xp.concat(products, axis=0)

    def sketch(self, array: Tall, rows: int) -> Array:
        """The sum of `bucket_sums` over the parts of an array, to be fetched by `evaluate`."""
        raise NotImplementedError(f"the {self.name} backend makes no sketches")

    def peak(self, array: Array) -> Array:
        """The largest magnitude in an array, to be fetched by `evaluate`."""
        return self.xp.max(self.xp.abs(array))

    def combined_dtype(self, blocks: Sequence[Tall], coefficients: Small) -> DType:
        """The precision of the blocks, complex if they or the coefficients are."""
        dtype = self.dtype(blocks[0])
        for block in blocks[1:]:
            dtype = np.promote_types(dtype, self.dtype(block))
        return dtype if dtype == coefficients.dtype else absorbing(dtype, coefficients.dtype)

    def combine(self, blocks: Sequence[Tall], coefficients: Small) -> Tall:
        """[blocks] @ coefficients, in `combined_dtype`."""
        weights = self.small(coefficients.astype(self.combined_dtype(blocks, coefficients)))
        total: Array = None
        start = 0
        for block in blocks:
            stop = start + block.shape[1]
            product = self.matmul(block, weights[start:stop, :])
            total, start = product if total is None else total + product, stop
        result: Tall = total
        return result

    def combine_with_gram(self, blocks: Sequence[Tall], coefficients: Small) -> tuple[Tall, Array]:
        """W from `combine`, and WᴴW, which an adapter may sum up while it forms W."""
        W = self.combine(blocks, coefficients)
        return W, self.gram([W], [W])

    def factored_product(
        self, lefts: Sequence[Tall], core: Small, rights: Sequence[Tall], X: Tall
    ) -> Tall:
        """[lefts] @ core @ [rights]ᵀ @ X."""
        (inner,), _ = self.evaluate([self.gram(rights, [self.conj(X)])])
        return self.combine(lefts, core @ inner.conj())

    def qr(self, array: Tall) -> tuple[Tall, Small]:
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

    def top_rows(self, array: Array, count: int) -> Indices:
        """The rows that hold the `count` largest entries of any column of a real array."""
        xp = self.xp
        best = xp.argmax(array, axis=0) if count == 1 else xp.argsort(-array, axis=0)
        best = best if count == 1 else best[: min(count, array.shape[0]), :]
        return np.unique(self.evaluate([best])[0][0]).astype(np.intp)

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
