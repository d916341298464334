"""A matrix as a sum of terms, which is evaluated only as far as needed."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np

from portabug._algebra.reading import current_reading
from portabug._algebra.rows import ALL, constant_column, count, is_all, picked_rows
from portabug._algebra.terms import (
    FactoredTerm,
    SparseEntries,
    Stored,
    UnfactoredTerm,
    is_small,
    once_each,
)
from portabug._foundations.account import timed
from portabug._foundations.types import Array, DType, Rows, Small, Tall, absorbing
from portabug.backend import Backend, Factors, _registry, small
from portabug.backend._tiles import tile_grid
from portabug.operators._base import Operator, apply

# A step holds several right-hand sides at once; together they should stay well under n·m.
_FACTORED_SHARE = 1 / 8


def layout(arrays: Iterable[Tall]) -> tuple[list[Tall], dict[int, slice], int]:
    """The distinct arrays, the columns that each takes when they are joined, and the total."""
    distinct, places, width = [], {}, 0
    for array in arrays:
        if id(array) not in places:
            distinct.append(array)
            places[id(array)] = slice(width, width + array.shape[1])
            width += array.shape[1]
    return distinct, places, width


class LazySum:
    """An immutable sum of factored terms and weighted unfactored ones. With neither, it is zero."""

    #: Whether this is a `Traced` matrix, whose dependence on a state is being recorded.
    is_traced = False
    #: Whether it stands for a longer sum, which it has been condensed from.
    is_condensed = False

    def __init__(
        self,
        backend: Backend,
        shape: tuple[int, int],
        dtype: DType,
        factored: tuple[FactoredTerm, ...] = (),
        unfactored: tuple[tuple[complex, UnfactoredTerm], ...] = (),
    ) -> None:
        self.backend, self.shape, self.dtype = backend, shape, dtype
        self.factored, self.unfactored = factored, unfactored
        #: Whether there is a single term, and its tall factors are known to be orthonormal.
        self.is_orthonormal = False
        self._copies: dict[Backend, LazySum] = {}

    @staticmethod
    def of(term: UnfactoredTerm) -> LazySum:
        return LazySum(term.backend, term.shape, term.dtype, (), ((1.0, term),))

    def __getstate__(self) -> dict[str, object]:
        kept = ("backend", "shape", "dtype", "factored", "unfactored", "is_orthonormal")
        return {"_copies": {}, **{name: self.__dict__[name] for name in kept}}

    @property
    def is_small(self) -> bool:
        return is_small(self.shape)

    def only(
        self,
        factored: tuple[FactoredTerm, ...] = (),
        unfactored: tuple[tuple[complex, UnfactoredTerm], ...] = (),
    ) -> LazySum:
        """A matrix like this one with other summands."""
        return LazySum(self.backend, self.shape, self.dtype, factored, unfactored)

    # Linear algebra

    def plus(self, other: LazySum) -> LazySum:
        if other.is_traced:
            return other.plus(self)
        terms = list(self.factored)
        for new in other.factored:
            for i, old in enumerate(terms):
                if old.left is new.left and old.right is new.right:
                    terms[i] = FactoredTerm(old.left, old.core + new.core, old.right)
                    break
            else:
                terms.append(new)
        dtype = np.promote_types(self.dtype, other.dtype)
        return LazySum(
            self.backend, self.shape, dtype, tuple(terms), self.unfactored + other.unfactored
        )

    def scaled(self, factor: complex) -> LazySum:
        dtype = self.dtype
        if isinstance(factor, complex):
            dtype = absorbing(dtype, np.dtype(complex))
        terms = tuple(FactoredTerm(A, factor * core, B) for A, core, B in self.factored)
        unfactored = tuple((factor * weight, term) for weight, term in self.unfactored)
        result = LazySum(self.backend, self.shape, dtype, terms, unfactored)
        result.is_condensed = self.is_condensed
        return result

    @cached_property
    def T(self) -> LazySum:
        terms = tuple(term.T for term in self.factored)
        unfactored = tuple((weight, term.T) for weight, term in self.unfactored)
        return LazySum(self.backend, self.shape[::-1], self.dtype, terms, unfactored)

    @cached_property
    def _conjugate(self) -> LazySum:
        conj = once_each(self.backend.conj)
        return self.only(
            tuple(FactoredTerm(conj(A), core.conj(), conj(B)) for A, core, B in self.factored),
            tuple((weight.conjugate(), term.conjugated()) for weight, term in self.unfactored),
        )

    def conj(self) -> LazySum:
        return self._conjugate if self.dtype.kind == "c" else self

    def mapped(self, operator: Operator) -> LazySum:
        """operator @ self."""
        return self.mapped_by(operator, apply)

    def mapped_by(
        self, operator: Operator, product: Callable[[Operator, Backend, Tall], Tall]
    ) -> LazySum:
        """The same, where `product` applies the operator to a tall factor."""
        source = current_reading().before_operator(self) if self.unfactored else self
        image = once_each(lambda A: product(operator, self.backend, A))
        terms = tuple(FactoredTerm(image(A), core, B) for A, core, B in source.factored)
        unfactored = tuple((weight, term.mapped(operator)) for weight, term in source.unfactored)
        shape, dtype = (operator.shape[0], self.shape[1]), absorbing(self.dtype, operator.dtype)
        return LazySum(self.backend, shape, dtype, terms, unfactored)

    def taken(self, rows: Rows, columns: Rows) -> LazySum:
        """Some rows and columns. The other entries have no effect, even if they are not finite."""
        if is_all(rows) and is_all(columns):
            return self
        left = once_each(lambda A: picked_rows(self.backend, A, rows))
        right = once_each(lambda B: picked_rows(self.backend, B, columns))
        terms = tuple(FactoredTerm(left(A), core, right(B)) for A, core, B in self.factored)
        unfactored = tuple((weight, term.taken(rows, columns)) for weight, term in self.unfactored)
        shape = count(rows, self.shape[0]), count(columns, self.shape[1])
        return LazySum(self.backend, shape, self.dtype, terms, unfactored)

    def moved(self, backend: Backend) -> LazySum:
        """This matrix on a backend. The copy is kept, so a constant in `f` moves once."""
        if backend is self.backend or backend == self.backend:
            return self
        if backend not in self._copies:
            move = once_each(lambda A: _registry.move(A, backend))
            terms = tuple(FactoredTerm(move(A), core, move(B)) for A, core, B in self.factored)
            unfactored = tuple((weight, term.moved(backend)) for weight, term in self.unfactored)
            copy = LazySum(backend, self.shape, self.dtype, terms, unfactored)
            copy.is_orthonormal = self.is_orthonormal
            self._copies[backend] = copy.evaluated()
        return self._copies[backend]

    def evaluated(self) -> LazySum:
        """This matrix with its factors computed, so that a lazy backend computes them once."""
        return self.with_factors(lambda talls: self.backend.evaluate([], talls)[1])

    def deferred(self) -> LazySum:
        """The same, but the backend may wait until it needs them."""
        return self.with_factors(self.backend.defer)

    def with_factors(self, finish: Callable[[list[Tall]], list[Tall]]) -> LazySum:
        if not self.backend.lazy:
            return self
        talls = layout(X for A, _, B in self.factored for X in (A, B))[0]
        done = dict(zip(map(id, talls), finish(talls), strict=True))
        terms = tuple(FactoredTerm(done[id(A)], core, done[id(B)]) for A, core, B in self.factored)
        result = self.only(terms, self.unfactored)
        result.is_orthonormal = self.is_orthonormal
        return result

    # Choosing a form

    def width(self) -> int | None:
        """The columns that an exact factored form takes, if there is one."""
        total = min(
            layout(t.left for t in self.factored)[2], layout(t.right for t in self.factored)[2]
        )
        for _, term in self.unfactored:
            if (extra := term.width()) is None:
                return None
            total += extra
        return total

    def factoring_pays(self, term: UnfactoredTerm) -> bool:
        if (width := term.width()) is None:
            return False
        if width <= term.preferred_width:
            return True
        n, m = self.shape
        affordable = self.backend.memory() / (4 * self.dtype.itemsize)
        return width * (n + m) <= _FACTORED_SHARE * min(n * m, affordable)

    def resolved(self) -> LazySum:
        """The same matrix with each term in its cheapest form: factored, dense or by tiles."""
        return self._resolved if self.unfactored else self

    @cached_property
    def _resolved(self) -> LazySum:
        result, remaining = self.only(self.factored), []
        for weight, term in self.unfactored:
            if self.factoring_pays(term):
                result = result.plus(self.only(term.expanded()).scaled(weight))
            else:
                remaining.append((weight, term))
        rest = self.only(unfactored=tuple(remaining))
        if len(remaining) == 1 and self.is_small and remaining[0][1].dtype == self.dtype:
            # The weight stays outside, where it multiplies narrow products and not every entry.
            ((weight, term),) = remaining
            rest = self.only(unfactored=((weight, self._whole(term)),))
        elif remaining and self.is_small:
            rest = LazySum.of(self._whole(rest))
        return result.plus(rest)

    @timed("entries")
    def _whole(self, matrix: LazySum | UnfactoredTerm) -> Stored:
        return Stored(self.backend, matrix.block(ALL, ALL))

    def expanded(self) -> LazySum:
        """The exact factored form. `width` tells whether there is one."""
        result = self.only(self.factored)
        for weight, term in self.unfactored:
            result = result.plus(self.only(term.expanded()).scaled(weight))
        return result

    def joined(self) -> tuple[list[Tall], Small, list[Tall]]:
        """The factored terms as [lefts] @ core @ [rights]ᵀ, with each tall array once."""
        terms = self.factored or (self._zero_term(),)
        if len(terms) == 1:
            return [terms[0].left], terms[0].core, [terms[0].right]
        lefts, rows, height = layout(term.left for term in terms)
        rights, columns, width = layout(term.right for term in terms)
        core = np.zeros((height, width), np.result_type(*(term.core for term in terms)))
        for term in terms:
            core[rows[id(term.left)], columns[id(term.right)]] += term.core
        return lefts, core, rights

    def _zero_term(self) -> FactoredTerm:
        A, B = (constant_column(self.backend, n, 1.0, self.dtype) for n in self.shape)
        return FactoredTerm(A, np.zeros((1, 1)), B)

    @cached_property
    def factors(self) -> Factors:
        """The factored terms as one pair of tall arrays, as narrow as they can be without a QR."""
        backend, (lefts, core, rights) = self.backend, self.joined()
        if core.shape[0] < core.shape[1]:
            A, B = backend.join(lefts), backend.combine(rights, core.T)
        else:
            A, B = backend.combine(lefts, core), backend.join(rights)
        return Factors(*backend.evaluate([], [backend.cast(X, self.dtype) for X in (A, B)])[1])

    # Evaluation

    def stored(self) -> LazySum:
        """The same matrix as one dense array, computed now."""
        _, (dense,) = self.backend.evaluate([], [self.block(ALL, ALL)])
        return LazySum.of(Stored(self.backend, dense))

    def weighted(self, summands: Iterable[tuple[complex, Array]]) -> Array:
        """Σ weight · array, in at least this matrix's dtype."""
        total = None
        for weight, array in summands:
            array = self.backend.cast(array, absorbing(self.dtype, self.backend.dtype(array)))
            array = array if weight == 1 else weight * array
            total = array if total is None else total + array
        return total

    def block(self, rows: Rows, columns: Rows) -> Array:
        """Some rows and columns as a dense array, which may be a view of stored data."""
        summands = [(weight, term.block(rows, columns)) for weight, term in self.unfactored]
        if self.factored or not summands:
            (A, B), take = self.factors, self.backend.take_rows
            summands.append((1.0, self.backend.outer(take(A, rows), take(B, columns))))
        return self.weighted(summands)

    def unfactored_products(self, right: Array, left: Array) -> tuple[Array, Array]:
        """`UnfactoredTerm.products` for the sum of the unfactored terms."""
        weights = [weight for weight, _ in self.unfactored]
        forward, backward = zip(*(p.products(right, left) for _, p in self.unfactored), strict=True)
        return (
            None if right is None else self.weighted(zip(weights, forward, strict=True)),
            None if left is None else self.weighted(zip(weights, backward, strict=True)),
        )

    def times(self, X: Tall) -> Tall:
        """self @ X for a tall X."""
        backend, source, summands = self.backend, self.resolved(), []
        if source.unfactored:
            summands.append((1.0, source.unfactored_products(X, None)[0]))
        if source.factored or not summands:
            summands.append((1.0, backend.factored_product(*source.joined(), X)))
        product: Tall = self.weighted(summands)
        return product

    def orthogonalised(self) -> FactoredTerm:
        """The factored terms as one, with orthonormal tall factors."""
        if self.is_orthonormal:
            return self.factored[0]
        lefts, core, rights = self.joined()
        (U, R), (W, T) = (
            self.backend.qr(self.backend.cast(self.backend.join(blocks), self.dtype))
            for blocks in (lefts, rights)
        )
        return FactoredTerm(U, R @ core.astype(np.promote_types(core.dtype, float)) @ T.T, W)

    @timed("entries")
    def tile_values(self, value: Callable[[Array], Array]) -> Small:
        """A number for each tile, without ever holding the whole matrix."""
        panels, strips = tile_grid(self.shape, self.backend.tile_entries)
        values = [value(self.block(rows, columns)) for rows in panels for columns in strips]
        return np.array(self.backend.evaluate(values)[0])

    def sparse_entries(self) -> Any:
        """It as a SciPy CSR array, if that is its only term."""
        if self.factored or len(self.unfactored) != 1:
            return None
        ((weight, term),) = self.unfactored
        return weight * term.matrix if isinstance(term, SparseEntries) else None

    def norm(self) -> float:
        """The Frobenius norm, without cancellation between the summands."""
        if (entries := self.sparse_entries()) is not None:
            entries.sum_duplicates()
            return small.norm(entries.data.astype(np.result_type(entries.data, float)))
        source = current_reading().to_roundoff(self).resolved()
        if not source.unfactored:
            return small.norm(source.orthogonalised().core)
        xp = self.backend.xp

        def tile_norm(tile: Array) -> Array:
            magnitudes = xp.abs(tile)
            peak = xp.max(magnitudes)
            scale = xp.where((peak > 0) & xp.isfinite(peak), peak, xp.ones_like(peak))
            return peak * xp.sqrt(xp.sum((magnitudes / scale) ** 2))

        return small.norm(source.tile_values(tile_norm).astype(float))
