"""The arrays and numbers of a system, which take the stages of its matrices and lose nothing."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from operator import itemgetter, methodcaller
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse

from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.traced_arrays import traced_form, with_record
from portabug._array.matrices import Expression, value_of
from portabug._foundations.errors import NonFiniteError
from portabug._foundations.random import JITTER, Stream, gaussian
from portabug._foundations.schema import typed
from portabug._foundations.types import DType, Small, absorbing, epsilon
from portabug._kinds.frame import Frame, Spaces, frame_for, has_overshot
from portabug._state.curve import Curve
from portabug._state.kind import Kind, Request, wrong_shape
from portabug._state.outcome import Estimate, Outcome
from portabug._state.truncation import Truncation
from portabug.backend import Backend, _registry, small


class Vector:
    """An array or a number, or its slope, as a flat NumPy array that is never written to."""

    __slots__ = ("column", "entries")

    def __init__(self, entries: Small, column: LazySum | None = None) -> None:
        #: `column` is the same as a traced matrix, in a call of f that is recorded.
        self.entries, self.column = entries, column

    @property
    def dtype(self) -> DType:
        dtype: DType = self.entries.dtype
        return dtype

    def like(self, other: Vector) -> Vector:
        """The same values in the precision of `other`."""
        return Vector(self.entries.astype(absorbing(other.dtype, self.dtype), copy=False))

    def norm(self) -> float:
        return small.norm(self.entries)

    def only(self) -> Vector:
        """Zero."""
        return Vector(np.zeros_like(self.entries))

    def plus(self, other: Vector) -> Vector:
        return Vector(self.entries + other.entries)

    def scaled(self, factor: float) -> Vector:
        return Vector(factor * self.entries)


class ArrayCurve(NamedTuple):
    #: A row for each node.
    values: Small

    @property
    def nbytes(self) -> int:
        return int(self.values.nbytes)

    def untruncated(self, weights: Small) -> Vector:
        return Vector(weights.dot(self.values).astype(self.values.dtype))

    def combined(self, weights: Small) -> Iterable[Vector]:
        return map(self.untruncated, weights)

    def fields(self) -> dict[str, Any]:
        return {"values": self.values}


def _fetched(name: str, value: Any, like: DType | None = None) -> tuple[Small, Backend]:
    """A copy on the host, in the precision of `like` if that is given, and where it came from."""
    if isinstance(value, Expression):
        value = value.to_dense()
    array = _registry.numeric(
        name, value.toarray() if scipy.sparse.issparse(value) else value, like
    )
    owner = _registry.owner(array)
    return np.array(owner.evaluate([array])[0][0]), owner


@dataclass(frozen=True, eq=False)
class ArrayKind(Kind[Vector, Vector]):
    member, has_rank = Vector, False

    owner: Backend
    #: What makes the user's number from an array of one entry, or None for an array.
    number: Callable[[Small], Any] | None

    @staticmethod
    def claims(value: Any, in_system: bool) -> bool:
        return in_system

    @classmethod
    def of(cls, label: str, value: Any) -> tuple[Self, Vector]:
        array, owner = _fetched(label, value)
        python = methodcaller("item") if isinstance(value, numbers.Number) else None
        number = itemgetter(0) if isinstance(value, np.generic) else python
        return cls(label, array.shape, owner, number), Vector(array.ravel())

    def configured(self, X: Vector, request: Request) -> tuple[Self, Vector]:
        if not np.isfinite(X.entries).all():
            raise NonFiniteError
        return self, X

    def start(self, X: Vector, rule: Truncation) -> Outcome:
        return Outcome(X, 0.0)

    def restart(self, X: Vector, like: Vector, rule: Truncation, label: str) -> Outcome:
        if not np.isfinite((X := X.like(like)).entries).all():
            raise NonFiniteError
        return Outcome(X, 0.0)

    def given(self, Y: Vector) -> Any:
        """A copy, which the user may write to."""
        if self.number is not None:
            return with_record(self.number(Y.entries), Y.column)
        values = Y.entries.reshape(self.shape).copy()
        if Y.column is not None and self.owner.is_host:
            return with_record(values, Y.column)
        return self.owner.offer(self.owner.asarray(values))

    def slope(self, value: Any, Y: Vector, name: str, sampled: Callable[[Any], Any]) -> Vector:
        line = value_of(value) if isinstance(value, Expression) else traced_form(value)
        is_line = isinstance(line, LazySum) and line.is_traced and 1 in line.shape
        if not isinstance(value, Expression) or value.shape == self.shape:
            value, _ = _fetched(f"the result of {name} for {self.label}", value, Y.dtype)
        if value.shape != self.shape:
            raise wrong_shape(name, self.label, value.shape, self.shape)
        return Vector(value.ravel(), (line if line.shape[1] == 1 else line.T) if is_line else None)

    def as_slope(self, Y: Vector) -> Vector:
        return Y

    def sketch(self, slope: Vector, by_terms: bool = False) -> Small:
        return slope.entries[None]

    def jittered(self, Y: Vector, seed: int = 0) -> Vector:
        noise = np.random.default_rng((seed, Stream.JITTER)).uniform(-1, 1, len(Y.entries))
        return Vector(Y.entries * (1 + JITTER * epsilon(Y.dtype) * noise)).like(Y)

    def presented(self, Y: Vector, dtype: DType | None = None) -> Vector:
        return Y if dtype is None else Vector(Y.entries.astype(dtype, copy=False))

    def fingerprint(self, slope: Vector) -> Small:
        x, key = slope.entries, (0, Stream.FINGERPRINT)
        projections: Small = x @ gaussian(_registry.host(), len(x), 4, x.dtype, key)
        return projections[None]

    def curve(self, fields: dict[str, Any], count: int) -> ArrayCurve:
        if typed(fields["values"], np.ndarray).shape != (count, math.prod(self.shape)):
            raise ValueError("its dense output does not fit its state")
        return ArrayCurve(fields["values"])


class ArrayFrame(Frame[Vector, Small]):
    """It has no bases. The coordinates of a state or a slope are its entries."""

    def __init__(self, Y: Vector, h: float, rule: Truncation, *_: Any) -> None:
        self.h, self._rule, self.start, self.rank = h, rule, Y, 0

    @property
    def rule(self) -> Truncation:
        return self._rule

    @property
    def origin(self) -> Small:
        return self.start.entries

    def widened(self, S: Small) -> Small:
        return S

    def projected(self, slope: Small) -> Small:
        return slope

    def point(self, S: Small, rank: int | None = None) -> Vector:
        if not math.isfinite(small.norm(S)):
            raise NonFiniteError
        return Vector(S).like(self.start)

    def coordinates(self, point: Vector) -> Small:
        return point.entries

    def included(self, Y: Vector) -> Small:
        return Y.entries

    def member(self, point: Vector) -> Vector:
        return point

    def slope(self, F: Vector, point: Vector) -> Small:
        if not math.isfinite(F.norm()):
            raise NonFiniteError
        return F.entries

    absorb = slope

    def beyond(self, F: Vector, slope: Small) -> float:
        return 0.0

    def increment(self, weights: Iterable[float], slopes: Iterable[Small]) -> Small:
        pairs = zip(weights, slopes, strict=False)
        terms = (float(self.h * weight) * slope for weight, slope in pairs if weight)
        return sum(terms, np.zeros_like(self.origin))

    def spaces(self, slopes: Sequence[Small]) -> None:
        return None

    def truncate(self, S: Small, spaces: Spaces = None, share: float = 1.0) -> Vector:
        return self.point(S)

    result = truncate

    def local_error(self, E: Small, result: Vector, outside: float = 0.0) -> Estimate:
        return Estimate(E, outside, E)

    def outcome(
        self, point: Vector, first: Small | None = None, error: Estimate | None = None
    ) -> Outcome:
        overshot = first is not None and has_overshot(self.origin, first, self.h, point.norm())
        motion = 0.0 if first is None else abs(self.h) * small.norm(first)
        return Outcome(point, 0.0, error=error, overshot=overshot, motion=motion)

    def curve(self, values: Sequence[Small], rule: Truncation) -> Curve:
        rows = np.array(values)
        return ArrayCurve(rows.astype(absorbing(self.start.dtype, rows.dtype), copy=False))


frame_for.register(Vector, ArrayFrame)
