"""What the operators of one side make of some columns, and their projections."""

from __future__ import annotations

import numpy as np

from portabug._algebra.round_trips import Routine
from portabug._foundations.errors import NonFiniteError
from portabug._foundations.types import Small, Tall, double
from portabug._implicit.side import Side
from portabug.operators import Operator
from portabug.operators._base import apply


class Images:
    """Columns X, each product A X, and the matrices (M X)ᴴ A X for a metric M."""

    def __init__(self, side: Side, metric: Operator | None, in_double: bool) -> None:
        self.side, self.metric, self.in_double, self.width = side, metric, in_double, 0
        #: Each block is [X, A₁ X, A₂ X, …] for the columns that were added together.
        self.blocks: list[Tall] = []
        self._tests: list[Tall] = []
        # For each operator and column, its place among the columns of the blocks.
        self._places = np.zeros((len(side.sizes), 0), np.intp)
        self._products: Small = np.zeros((0, 0))

    def add(self, X: Tall) -> Routine[None]:
        backend, count = self.side.backend, X.shape[1]
        (X,) = backend.defer([backend.cast(X, double(backend.dtype(X))) if self.in_double else X])
        images = [X, *(apply(A, backend, X) for A in self.side.operators)]
        dtype = backend.combined_dtype(images, np.zeros(0))
        block = backend.join([backend.as_tall(backend.cast(Z, dtype), X) for Z in images])
        test = X if self.metric is None else backend.as_tall(apply(self.metric, backend, X), X)
        grams = [backend.gram([*self._tests, test], [block])]
        grams += [backend.gram(self.blocks, [test])] if self.blocks else []
        (columns, *rows), (block, test) = yield grams, [block, test]
        old = np.concatenate([self._products, rows[0].conj().T]) if rows else columns[:, :0]
        self._products = np.concatenate([old, columns], axis=1).astype(double(columns.dtype))
        if not np.isfinite(self._products).all():
            raise NonFiniteError
        places = self._places.size + np.arange(block.shape[1]).reshape(-1, count)
        self._places = np.concatenate([self._places, places], axis=1)
        self.blocks.append(block)
        self._tests.append(test)
        self.width += count

    def by_operator(self, products: Small) -> Small:
        """Split the columns of a product with the blocks, into one matrix for each operator."""
        return products[:, self._places].swapaxes(0, 1)

    @property
    def projections(self) -> Small:
        return self.by_operator(self._products)

    def combined(self, coefficients: Small) -> Tall:
        """Σᵢ Aᵢ X coefficients[i]."""
        weights = np.empty((self._places.size, coefficients.shape[2]), coefficients.dtype)
        weights[self._places] = coefficients
        return self.side.backend.combine(self.blocks, weights)
