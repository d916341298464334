"""Few and large products, for a library that computes at once and can write into its arrays."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import lru_cache
from typing import Any

import numpy as np

from portabug._foundations.types import Array, DType, Small, Tall, absorbing, in_precision
from portabug.backend._column_stack import ColumnStack
from portabug.backend._protocol import Backend
from portabug.backend._registry import host
from portabug.backend._stack import Stack


@lru_cache(maxsize=64)
def _strip_height(n: int, about: int) -> int:
    """One that divides n if there is one nearby, since the rest takes a product of its own."""
    divisors = (height for height in range(about // 2, 2 * about + 1) if n % height == 0)
    return min(divisors, key=lambda height: abs(height - about), default=about)


class InPlaceBackend(Backend):
    """Its tall arrays are column-major, so that neighbouring columns are one block of memory.

    `xp.matmul` must take `out`.
    """

    #: A Gram product is a batch of strips of about so many rows, or with None a single product.
    #: That has a long sum and a small result, which gives few of a GPU's cores any work.
    strip_rows: int | None = 1024

    def stack(self, capacity: int) -> Stack:
        return ColumnStack(self, capacity)

    def evaluate(
        self, smalls: Sequence[Array], talls: Sequence[Array] = ()
    ) -> tuple[list[Small], list[Array]]:
        """All the small results travel in one array, so the host waits once."""
        if len(smalls) < 2:
            return super().evaluate(smalls, talls)
        dtypes = [self.dtype(small) for small in smalls]
        common = np.result_type(*dtypes)
        packed = self.xp.concat([self.xp.reshape(self.cast(X, common), (-1,)) for X in smalls])
        ends = np.cumsum([math.prod(small.shape) for small in smalls])
        values = [
            (flat if dtype.kind == "c" else flat.real).astype(dtype).reshape(small.shape)
            for flat, dtype, small in zip(
                np.split(self.to_numpy(packed), ends[:-1]), dtypes, smalls, strict=True
            )
        ]
        return values, list(talls)

    # The small algebra is the host's, which holds BLAS to one thread for it.

    def stepping(self) -> AbstractContextManager[Any]:
        return host().stepping()

    def calling_user(self) -> AbstractContextManager[Any]:
        return host().calling_user()

    def after_exception(self) -> None:
        host().after_exception()

    def generate(
        self, rows: Callable[[int, int], Small], shape: tuple[int, int], dtype: DType
    ) -> Array:
        return self.asarray(np.ascontiguousarray(rows(0, shape[0]).T, dtype)).T

    def matmul(self, A: Array, B: Array, out: Array = None) -> Array:
        if out is None:
            return super().matmul(A, B)
        dtype = self.dtype(out)
        return self.xp.matmul(self.cast(A, dtype), self.cast(B, dtype), out=out)

    def add_product(self, A: Array, B: Array, total: Array) -> None:
        total += self.matmul(A, B)

    def join(self, blocks: Sequence[Tall]) -> Tall:
        if len(blocks) == 1:
            return blocks[0]
        joined: Tall = self.xp.concat([block.T for block in blocks], axis=0).T
        return joined

    def combine(self, blocks: Sequence[Tall], coefficients: Small) -> Tall:
        dtype = self.combined_dtype(blocks, coefficients)
        return self._combined(blocks, self.small(np.ascontiguousarray(coefficients, dtype)))

    def factored_product(
        self, lefts: Sequence[Tall], core: Small, rights: Sequence[Tall], X: Tall
    ) -> Tall:
        """The core goes to the device, so that the host need not wait."""
        inner = self.conj(self.gram(rights, [self.conj(X)]))
        dtype = absorbing(self.combined_dtype(lefts, core), self.dtype(inner))
        weights = self.matmul(self.small(core.astype(in_precision(core.dtype, dtype))), inner)
        return self._combined(lefts, self.cast(weights, dtype))

    def _combined(self, blocks: Sequence[Tall], weights: Array) -> Tall:
        out, start = self.empty(blocks[0].shape[0], weights.shape[1], self.dtype(weights)), 0
        for block in blocks:
            stop = start + block.shape[1]
            # Transposed, because the libraries write a product row by row.
            (self.add_product if start else self.matmul)(weights[start:stop].T, block.T, out.T)
            start = stop
        result: Tall = out
        return result

    def gram(self, blocks: Sequence[Tall], others: Sequence[Tall]) -> Array:
        other = self.join(others)
        # The narrow side is the one to conjugate, which takes a copy, and to put first.
        if other.shape[1] > sum(block.shape[1] for block in blocks):
            products = [self._long_sum(self.conj(block), other) for block in blocks]
        else:
            other = self.conj(other)
            products = [self.conj(self._long_sum(other, block)).T for block in blocks]
        return products[0] if len(products) == 1 else self.xp.concat(products, axis=0)

    def _long_sum(self, A: Array, B: Array) -> Array:
        """Aᵀ B."""
        xp, n, about = self.xp, A.shape[0], self.strip_rows
        # The strips' results must be far smaller than the strips.
        if about is None or n < 4 * about or 8 * min(A.shape[1], B.shape[1]) > about:
            return self.matmul(A.T, B)
        height = _strip_height(n, about)
        end = n - n % height
        left, right = (xp.reshape(X[:end], (n // height, height, X.shape[1])) for X in (A, B))
        total = xp.sum(self.matmul(left.mT, right), axis=0)
        if end < n:
            self.add_product(A[end:].T, B[end:], total)
        return total
