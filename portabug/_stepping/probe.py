"""Finding the part of F that the tangent space cannot see, with random directions."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from portabug._algebra.matrix import Matrix
from portabug._random import Stream, gaussian
from portabug._stepping.basis import Basis
from portabug._stepping.trips import together
from portabug._types import Array, DType, Small
from portabug.backend import Backend

# With four directions, the estimate is ten times too low once in 5,000 fixed cases.
DIRECTIONS = 4


class Probe:
    def __init__(self, backend: Backend, columns: int, dtype: DType, seed: int) -> None:
        self._backend, self._columns, self._dtype, self._seed = backend, columns, dtype, seed

    @cached_property
    def _directions(self) -> Array:
        # Never used to enlarge a basis, so the bases cannot learn to hide from them.
        key = (self._seed, Stream.PROBE)
        directions = gaussian(self._backend, self._columns, DIRECTIONS, self._dtype, key)
        return self._backend.evaluate([], [directions])[1][0]

    def sample(self, F: Matrix) -> Array:
        return F.times(self._directions)

    def missed(self, sample: Array, projected: Small, left: Basis, right: Basis) -> float:
        """An estimate of the distance between F and its projection on the bases."""
        backend = self._backend
        ((directions,),) = together(backend, right.locate([self._directions]))
        seen = left.T @ (projected @ directions.coordinates.conj())
        residual = backend.combine([*left.blocks, sample], np.vstack([-seen, np.eye(DIRECTIONS)]))
        ((_, G, scale),) = together(backend, left.measure(residual))
        return float(scale * math.sqrt(G.trace().real / DIRECTIONS))

    def enlarge(self, F: Matrix, left: Basis, right: Basis, count: int) -> None:
        """Extend both bases by `count` random samples of the columns and rows of F."""
        backend, key = self._backend, (self._seed, Stream.ENLARGE, left.width, right.width)
        columns = F.times(gaussian(backend, right.rows, count, self._dtype, (*key, 0)))
        rows = F.T.times(gaussian(backend, left.rows, count, self._dtype, (*key, 1)))
        together(backend, left.include(columns), right.include(rows))
