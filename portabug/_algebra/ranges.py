"""Interval arithmetic that also tells whether samples can stand for the values between them.

Each array here has an entry for each block of a matrix. A function is *smooth* on a block if its
argument varies there by less than the scale on which the function has features. What is not smooth
is *rough*, and may hide anything within its range.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np

# A polynomial of a higher degree can have features that are much narrower than its argument's.
SMOOTH_DEGREE = 8
# A value keeps its size while its radius is within this many times its least size.
_KEPT_SIZE = 3


class Interval(NamedTuple):
    """Real values."""

    low: Any
    high: Any
    #: A bound on the rough part of the variation, or None if there is none at any block size.
    rough: Any = None
    degree: float = 1

    @property
    def centre(self) -> Any:
        return self.low / 2 + self.high / 2

    @property
    def radius(self) -> Any:
        return self.high / 2 - self.low / 2

    @property
    def size(self) -> Any:
        return np.maximum(-self.low, self.high)

    @property
    def least_size(self) -> Any:
        return np.maximum(np.maximum(self.low, -self.high), 0.0)


class Disc(NamedTuple):
    """Complex values."""

    centre: Any
    radius: Any
    rough: Any = None
    degree: float = 1

    @property
    def size(self) -> Any:
        return abs(self.centre) + self.radius

    @property
    def least_size(self) -> Any:
        return np.maximum(abs(self.centre) - self.radius, 0.0)


Range: TypeAlias = Interval | Disc
#: From the ranges of a function's arguments, some of which may be numbers, to that of its values.
Bound: TypeAlias = Callable[..., Range]


def around(centre: Any, radius: Any) -> Range:
    if np.iscomplexobj(centre):
        return Disc(centre, radius)
    return Interval(centre - radius, centre + radius)


def as_range(value: Range | complex) -> Range:
    if isinstance(value, Interval | Disc):
        return value
    number = np.asarray(value)[()]  # NumPy's numbers give inf where Python's raise.
    return (
        Disc(number, 0.0, None, 0) if number.imag else Interval(number.real, number.real, None, 0)
    )


def unknown(like: Range) -> Range:
    return like._replace(**dict.fromkeys(like._fields[:3], np.nan * like.radius))


def passed_on(*pairs: tuple[Range, Any]) -> Any:
    """The rough parts of some arguments, each times the slope with which it enters."""
    parts = [np.where(x.rough == 0, 0.0, x.rough * k) for x, k in pairs if x.rough is not None]
    return sum(parts[1:], parts[0]) if parts else None


def judged(image: Range, is_smooth: Any, inherited: Any) -> Range:
    """The range of a function that is rough wherever it is not known to be smooth."""
    kept = 0.0 if inherited is None else np.fmin(inherited, image.radius)
    return image._replace(rough=np.where(is_smooth, kept, image.radius), degree=1)


def composed(image: Range, x: Range, is_smooth: Any) -> Range:
    """The same for one argument. Where a function is smooth, its slope is near the mean slope."""
    return judged(image, is_smooth, passed_on((x, 2 * image.radius / x.radius)))


def _polynomial(image: Range, degree: float, inherited: Any, has_simple_zeros: bool) -> Range:
    """One of a high degree is smooth where it keeps its size, or passes through zero slowly."""
    if degree <= SMOOTH_DEGREE:
        return image._replace(rough=inherited, degree=degree)
    least = image.least_size
    if has_simple_zeros:
        least = np.maximum(least, np.max(least, initial=0, where=np.isfinite(least)) / 10)
    return judged(image, image.radius <= _KEPT_SIZE * least, inherited)._replace(degree=degree)


def added(a: Range, b: Range) -> Range:
    rest = passed_on((a, 1.0), (b, 1.0)), max(a.degree, b.degree)
    if isinstance(a, Interval) and isinstance(b, Interval):
        return Interval(a.low + b.low, a.high + b.high, *rest)
    return Disc(a.centre + b.centre, a.radius + b.radius, *rest)


def _times(a: Range, b: Range) -> Range:
    image: Range
    if isinstance(a, Interval) and isinstance(b, Interval):
        corners = [x * y for x in a[:2] for y in b[:2]]
        image = Interval(reduce(np.minimum, corners), reduce(np.maximum, corners))
    else:
        image = Disc(a.centre * b.centre, abs(a.centre) * b.radius + a.radius * b.size)
    inherited, degree = passed_on((a, b.size), (b, a.size)), a.degree + b.degree
    if not (a.degree and b.degree):
        return image._replace(rough=inherited, degree=degree)
    return _polynomial(image, degree, inherited, has_simple_zeros=True)


def scaled(factor: complex, x: Range) -> Range:
    return x if factor == 1 else _times(as_range(factor), x)


def weighted_sum(weights: Sequence[complex], *summands: Range) -> Range:
    return reduce(added, map(scaled, weights, summands))


def whole_power(x: Range, p: int) -> Range:
    image: Range
    if p == 1:
        return x
    if isinstance(x, Disc):
        image = Disc(x.centre**p, p * x.radius * x.size ** max(p - 1, 0))
    else:
        image = Interval(x.low**p, x.high**p) if p % 2 else Interval(x.least_size**p, x.size**p)
    inherited = passed_on((x, p * x.size ** max(p - 1, 0)))
    return _polynomial(image, p * x.degree, inherited, has_simple_zeros=False)


def product(*factors: Range | complex) -> Range:
    distinct = {id(x): as_range(x) for x in factors}
    powers = Counter(map(id, factors)).items()
    return reduce(_times, (whole_power(distinct[key], p) for key, p in powers))


def same(x: Range) -> Range:
    return x


def conjugate(x: Range) -> Range:
    return x._replace(centre=np.conj(x.centre)) if isinstance(x, Disc) else x


def _part(centre: Any, x: Range) -> Range:
    return Interval(centre - x.radius, centre + x.radius, x.rough, x.degree)


def real(x: Range) -> Range:
    return _part(np.real(x.centre), x)


def imag(x: Range) -> Range:
    return _part(np.imag(x.centre), x)


def squared_magnitude(x: Range) -> Range:
    return whole_power(Interval(x.least_size, x.size, x.rough, x.degree), 2)


def degree_of(bound: Bound | None, degrees: list[float]) -> float:
    """Of a function with this bound, for arguments of those degrees."""
    if bound is product or bound is squared_magnitude:
        return sum(degrees) * (1 if bound is product else 2)
    is_linear = getattr(bound, "func", bound) in (weighted_sum, same, conjugate, real, imag)
    return max(degrees) if is_linear else np.inf
