"""Finding the part of F that the tangent space cannot see, with random directions."""

from __future__ import annotations

import math
import weakref
from collections import deque
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from portabug._algebra.lazy_sum import LazySum, layout
from portabug._bases.basis import Basis
from portabug._bases.round_trips import together
from portabug._foundations.cache import Recent
from portabug._foundations.random import Stream, gaussian
from portabug._foundations.types import DType, Small, Tall
from portabug._kinds.matrix.hermitian_sums import HermitianSum
from portabug.backend import Backend, small
from portabug.operators import Operator
from portabug.operators._base import apply, key_of, solve_shifted

# With four directions, the estimate is ten times too low once in 5,000 fixed cases.
DIRECTIONS = 4
_IMAGES_KEPT = 8


def samples_between(F: LazySum, X: Tall, Z: Tall) -> Small:
    """Xᵀ T Z for each term T of F, and real X and Z."""
    # Conjugating the samples of a Hermitian sum spares tall copies of its right factors.
    backend, terms = F.backend, F.one_sided if isinstance(F, HermitianSum) else F.factored
    lefts, rows, _ = layout(term.left for term in terms)
    rights, columns, _ = layout(term.right for term in terms)
    grams = [backend.gram([X], [F.only(unfactored=(term,)).times(Z)]) for term in F.unfactored]
    for directions, factors in (X, lefts), (Z, rights):
        if factors:
            grams.append(
                backend.gram([directions], [backend.as_tall(A, directions) for A in factors])
            )
    found = backend.evaluate(grams)[0]
    if terms and isinstance(F, HermitianSum):
        found[-1] = found[-1].conj()
    samples = [
        found[-2][:, rows[id(A)]] @ core @ found[-1][:, columns[id(B)]].T for A, core, B in terms
    ]
    return np.array([*samples, *found[: len(F.unfactored)]] or [np.zeros((DIRECTIONS, DIRECTIONS))])


def samples_by_term(F: LazySum, dtype: DType, key: tuple[int, ...]) -> Small:
    """The same, with random directions that depend on `key` alone."""
    sides = enumerate(F.shape)
    X, Z = (gaussian(F.backend, n, DIRECTIONS, dtype, (*key, side)) for side, n in sides)
    return samples_between(F, X, Z)


class Probe:
    def __init__(self, backend: Backend, shape: tuple[int, int], dtype: DType, seed: int) -> None:
        self.backend, self._shape, self.dtype, self.seed = backend, shape, dtype, seed
        self._recent: deque[tuple[weakref.ref[LazySum], Tall]] = deque(maxlen=2)
        self._images: Recent[Tall] = Recent(_IMAGES_KEPT)

    def _fixed_directions(self, rows: int, *key: int) -> Tall:
        # These never enlarge a basis. If they did, the basis would fit them, and they would
        # underestimate what it misses.
        directions = gaussian(self.backend, rows, DIRECTIONS, self.dtype, (self.seed, *key))
        computed: Tall = self.backend.evaluate([], [directions])[1][0]
        return computed

    @cached_property
    def left_directions(self) -> Tall:
        return self._fixed_directions(self._shape[0], Stream.GAUGE)

    @cached_property
    def right_directions(self) -> Tall:
        return self._fixed_directions(self._shape[1], Stream.PROBE)

    def image(self, A: Operator) -> Tall:
        """Aᵀ times the right directions."""
        backend, X = self.backend, self.right_directions
        return self._images.get(key_of(A), lambda: backend.defer([apply(A.T, backend, X)])[0])

    def sample(self, F: LazySum) -> Tall:
        # The F at the end of a step is sampled again at the start of the next.
        for known, sample in self._recent:
            if known() is F:
                return sample
        self._recent.append((weakref.ref(F), F.times(self.right_directions)))
        return self._recent[-1][1]

    def sketch(
        self, F: LazySum, A: Operator | None = None, B: Operator | None = None, shift: float = 0.0
    ) -> Small:
        """A small matrix of about F's norm. With A or B, one for each side that they damp.

        They act on the columns and on the rows, as (I − shift·A)⁻¹.
        """
        backend, left, right, grams = F.backend, self.left_directions, self.right_directions, []
        if A is not None or B is None:
            X = self.sample(F) if A is None else solve_shifted(A, backend, self.sample(F), shift)
            grams.append(backend.gram([left], [X]))
        if B is not None:
            grams.append(backend.gram([right], [solve_shifted(B, backend, F.T.times(left), shift)]))
        sketch: Small = np.array(backend.evaluate(grams)[0]) / DIRECTIONS
        return sketch

    def size_of_terms(self, F: LazySum) -> float:
        """About the sum of the norms of those that are factored."""
        each = samples_between(F.only(F.factored), self.left_directions, self.right_directions)
        return sum(map(small.norm, each)) / DIRECTIONS

    def samples_in(self, left: Basis, right: Basis, E: Small) -> Small:
        """The products with the directions of a matrix that is given in these bases."""
        locating = left.locate([self.left_directions]), right.locate([self.right_directions])
        (X,), (Z,) = together(self.backend, *locating)
        samples: Small = small.adjoint(X.coordinates) @ E @ Z.coordinates.conj()
        return samples

    def missed(self, sample: Tall, projected: Small, left: Basis, right: Basis) -> float:
        """An estimate of the distance between F and its projection on the bases."""
        backend = self.backend
        ((directions,),) = together(backend, right.locate([self.right_directions]))
        seen = left.correction @ (projected @ directions.coordinates.conj())
        weights = np.concatenate([-seen, small.identity(DIRECTIONS)])
        ((_, G, scale),) = together(backend, left.measure([*left.blocks, sample], weights))
        return float(scale * math.sqrt(G.trace().real / DIRECTIONS))

    def enlarge(self, F: LazySum, bases: Sequence[Basis], count: int, negligible: float) -> None:
        """Extend the bases by `count` random samples of the columns and rows of F."""
        key, routines = (self.seed, Stream.ENLARGE, bases[0].width, bases[-1].width), []
        for side, basis in enumerate(bases):
            X = gaussian(self.backend, F.shape[1 - side], count, self.dtype, (*key, side))
            routines.append(basis.include((F.T if side else F).times(X), negligible))
        together(self.backend, *routines)
