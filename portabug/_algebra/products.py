"""Entrywise products, which have an exact factored form when their factors do."""

from __future__ import annotations

import itertools
import math
import operator
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial, reduce

import array_api_compat
import numpy as np

from portabug._algebra import ranges
from portabug._algebra.coefficients import traced_product
from portabug._algebra.entrywise import Entrywise, namespace
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.terms import FactoredTerm, UnfactoredTerm, once_each
from portabug._foundations.types import Array, DType, Small, is_single

# No factored form of more columns could be held.
WIDEST = 2**16


def _multiplied(*tiles: Array) -> Array:
    return reduce(operator.mul, tiles)


class Product(Entrywise):
    """The entrywise product of its arguments. A power repeats one of them."""

    def __init__(self, factors: Sequence[LazySum]) -> None:
        dtype = np.result_type(*(A.dtype for A in factors))
        super().__init__(_multiplied, factors, dtype, ranges.product)
        self._width = _product_width(factors)

    def with_arguments(self, arguments: Sequence[LazySum]) -> Entrywise:
        return Product(arguments)

    def conjugated(self) -> UnfactoredTerm:
        if self._width is None:
            return super().conjugated()
        return Product([factor.conj() for factor in self.arguments])

    def as_factors(self) -> Sequence[LazySum]:
        return self.arguments

    def width(self) -> int | None:
        return self._width

    def expanded(self) -> tuple[FactoredTerm, ...]:
        """Products of columns, one from each factor. In a power, their order does not matter."""
        lefts, rights, choices = [], [], []
        for factor, power in Counter(self.arguments).items():
            A, B = (factor.expanded() if factor.unfactored else factor).factors
            lefts += [A] * power
            rights += [B] * power
            choices.append(list(itertools.combinations_with_replacement(range(A.shape[1]), power)))
        chosen = list(itertools.product(*choices))
        columns = np.array([sum(choice, ()) for choice in chosen], np.int32).T
        core = np.diag([float(math.prod(map(_orderings, choice))) for choice in chosen])
        A, B = (
            self.backend.rowwise(partial(_column_products, columns), side, len(core), self.dtype)
            for side in (lefts, rights)
        )
        return (FactoredTerm(A, core, B),)


def _product_width(factors: Sequence[LazySum]) -> int | None:
    total = 1
    for factor, power in Counter(factors).items():
        if (width := factor.width()) is None:
            return None
        total *= math.comb(max(width, 1) + power - 1, power)
    return total if total <= WIDEST else None


def _orderings(choice: tuple[int, ...]) -> int:
    return math.factorial(len(choice)) // math.prod(map(math.factorial, Counter(choice).values()))


def _column_products(columns: Small, *blocks: Array) -> Array:
    xp, device = namespace(blocks[0]), array_api_compat.device(blocks[0])
    picked = (
        xp.take(block, xp.asarray(np.ascontiguousarray(picks), device=device), axis=1)
        for block, picks in zip(blocks, columns, strict=True)
    )
    return reduce(operator.mul, picked)


def _is_mild(weight: complex, dtype: DType) -> bool:
    """Whether it can be taken out of a product, with little risk that the rest leaves the range."""
    limit = 1e5 if is_single(dtype) else 1e40
    return 1 / limit < abs(weight) < limit


def product(factors: Sequence[LazySum]) -> LazySum:
    """The entrywise product, with nested products flattened so that Y·Y·Y counts as a power."""
    if any(factor.is_traced for factor in factors):
        return traced_product(product, factors)
    if len(factors) == 1:
        return factors[0]
    flat: list[LazySum] = []
    scale: complex = 1.0
    unweighted: Callable[[LazySum], LazySum] = once_each(lambda A: LazySum.of(A.unfactored[0][1]))
    for factor in factors:
        if not factor.factored and len(factor.unfactored) == 1:
            ((weight, term),) = factor.unfactored
            # Outside, the weight multiplies narrow products, and not every entry.
            if _is_mild(scale * weight, term.dtype) and (weight != 1 or isinstance(term, Product)):
                scale *= weight
                flat += term.arguments if isinstance(term, Product) else [unweighted(factor)]
                continue
        flat.append(factor)
    result = LazySum.of(Product(flat)).scaled(scale)
    # A complex matrix may hold a real product, whose flattening forgets that.
    return reduce(LazySum.plus, (factor.only() for factor in factors), result)
