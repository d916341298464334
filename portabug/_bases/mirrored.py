"""The right basis of a Hermitian matrix, as a view of the left one."""

from __future__ import annotations

from collections.abc import Sequence

from portabug._bases.basis import Basis, BasisCoordinates, Summands
from portabug._bases.round_trips import Routine
from portabug._foundations.types import Array, Small, Tall
from portabug.backend import Stack


class MirroredCoordinates(BasisCoordinates):
    """The conjugate of other coordinates, which grows with them."""

    __slots__ = ("_source",)

    def __init__(self, source: BasisCoordinates) -> None:
        self._source = source

    @property
    def coordinates(self) -> Small:  # type: ignore[override]
        return self._source.coordinates.conj()

    @property
    def outside(self) -> Array:
        return self._source.outside


class MirroredBasis(Basis):
    """The conjugate of `source`. It has no tall data of its own, and grows when that does."""

    def __init__(self, source: Basis) -> None:
        self._source = source
        self.backend, self.rows, self.dtype = source.backend, source.rows, source.dtype
        self._known, self._stack = {}, Stack(source.backend)
        # By id. Each entry holds its array, so that the id is not given to another.
        self._conjugates: dict[int, tuple[Tall, Tall]] = {}

    @property
    def blocks(self) -> list[Tall]:
        return [self.backend.conj(block) for block in self._source.blocks]

    @property
    def correction(self) -> Small:  # type: ignore[override]
        return self._source.correction.conj()

    @property
    def width(self) -> int:
        return self._source.width

    def expand(self, coordinates: Small) -> Tall:
        columns: Tall = self.backend.conj(self._source.expand(coordinates.conj()))
        return columns

    def locate(self, arrays: Sequence[Tall]) -> Routine[list[BasisCoordinates]]:
        unknown = [X for X in arrays if id(X) not in self._known]
        for X in unknown:
            if id(X) not in self._conjugates:
                self._conjugates[id(X)] = X, self.backend.conj(X)
        found = yield from self._source.locate([self._conjugates[id(X)][1] for X in unknown])
        mirrored = map(MirroredCoordinates, found)
        return [self._known[id(X)][1] if id(X) in self._known else next(mirrored) for X in arrays]

    def known(self, X: Tall) -> Small | None:
        if id(X) not in self._conjugates:
            return super().known(X)
        coordinates = self._source.known(self._conjugates[id(X)][1])
        return None if coordinates is None else coordinates.conj()

    def forget(self, X: Tall) -> None:
        self._known.pop(id(X), None)
        if id(X) in self._conjugates:
            self._source.forget(self._conjugates.pop(id(X))[1])

    def extend(self, summands: Summands, negligible: float = 0.0) -> Routine[None]:
        raise AssertionError("a mirrored basis grows only with its source")
