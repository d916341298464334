"""The state of a run is a tuple of members. A single matrix is a system of one."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np

from portabug._array.matrices import LowRank, value_of
from portabug._foundations.types import DType, Small, absorbing
from portabug.backend import small


class Plain:
    """An array or a number, or its slope, as a flat NumPy array that is never written to."""

    __slots__ = ("entries",)

    def __init__(self, entries: Small) -> None:
        self.entries = entries

    @property
    def dtype(self) -> DType:
        dtype: DType = self.entries.dtype
        return dtype

    def like(self, other: Plain) -> Plain:
        """The same values in the precision of `other`."""
        return Plain(self.entries.astype(absorbing(other.dtype, self.dtype), copy=False))

    def norm(self) -> float:
        return small.norm(self.entries)

    def only(self) -> Plain:
        """Zero."""
        return Plain(np.zeros_like(self.entries))

    def plus(self, other: Plain) -> Plain:
        return Plain(self.entries + other.entries)

    def scaled(self, factor: float) -> Plain:
        return Plain(factor * self.entries)


Member: TypeAlias = LowRank | Plain
# Each slope is of its member's kind, which a type checker cannot follow through a tuple.
Members: TypeAlias = tuple[Any, ...]
Slopes: TypeAlias = tuple[Any, ...]


def as_slope(Y: Member) -> Any:
    """A member in the form that slopes have, so that they can be added."""
    return Y if isinstance(Y, Plain) else value_of(Y)


def change_from(Y: Member, value: Any) -> Any:
    """`value` − Y, for a value in the form of a slope."""
    return value.plus(as_slope(Y).scaled(-1.0))


def distance(Y: Member, Z: Member) -> float:
    norm: float = change_from(Y, as_slope(Z)).norm()
    return norm


def replaced(Y: Members, index: int, member: Member) -> Members:
    return *Y[:index], member, *Y[index + 1 :]
