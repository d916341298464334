"""The range of each elementary function, and where it is smooth. Others cannot be vouched for."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.special

from portabug._algebra import ranges
from portabug._algebra.ranges import Bound, Disc, Interval, Range, as_range, composed, passed_on

_LARGEST_WHOLE_POWER = 2**31


def _everywhere(length: float) -> Callable[[Any], Any]:
    return lambda _: length


def _to_singularity(*places: complex) -> Callable[[Any], Any]:
    return lambda x: np.min([abs(x - place) for place in places], axis=0) / 2


def _monotone(function: Any, reach: Callable[[Any], Any], x: Range) -> Range:
    """`reach` is the radius around a point within which the function is smooth."""
    if isinstance(x, Disc):
        return ranges.unknown(x)
    ends = function(x.low), function(x.high)
    return composed(Interval(np.minimum(*ends), np.maximum(*ends)), x, x.radius <= reach(x.centre))


def _wave(function: Any, frequency: float, x: Range) -> Range:
    """For a function whose values lie within ±1, and whose slope is at most its frequency."""
    if isinstance(x, Disc):
        return ranges.unknown(x)
    image = ranges.around(function(x.centre), np.minimum(frequency * x.radius, 2.0))
    return composed(image, x, frequency * x.radius <= 1)


def _exp(x: Range) -> Range:
    if isinstance(x, Interval):
        return _monotone(np.exp, _everywhere(1.0), x)
    image = Disc(np.exp(x.centre), -np.exp(x.centre.real + x.radius) * np.expm1(-x.radius))
    return composed(image, x, x.radius <= 1)


def _of_exponentials(function: Any, turn: complex, weights: list[complex], x: Range) -> Range:
    """The function Σ weight · exp(±turn · x)."""
    if isinstance(x, Interval) and turn != 1:
        return _wave(function, 1.0, x)
    return ranges.weighted_sum(weights, *(_exp(ranges.scaled(k, x)) for k in (turn, -turn)))


def _reciprocal(x: Range) -> Range:
    gap, image = x.least_size, x
    if isinstance(x, Interval):
        image = Interval(
            np.where(gap > 0, 1 / x.high, -np.inf), np.where(gap > 0, 1 / x.low, np.inf)
        )
    else:
        image = Disc(1 / x.centre, x.radius / abs(x.centre) / gap)
    return composed(image, x, x.radius <= gap)


def _divide(a: Range, b: Range) -> Range:
    return ranges.product(a, _reciprocal(b))


def _power(base: Range, exponent: Range) -> Range:
    if exponent.degree or isinstance(exponent, Disc):
        return _exp(ranges.product(exponent, _MONOTONE["log"](base)))
    p = float(exponent.low)
    if p.is_integer() and abs(p) < _LARGEST_WHOLE_POWER:
        return ranges.whole_power(_reciprocal(base) if p < 0 else base, int(abs(p)))
    return _monotone(lambda x: x**p, lambda x: x / max(2.0, abs(p)), base)


def _of_reals(rule: Bound, *arguments: Range) -> Range:
    """A function that compares its arguments, which complex numbers do not suit."""
    discs = [x for x in arguments if isinstance(x, Disc)]
    return ranges.unknown(ranges.real(discs[0])) if discs else rule(*arguments)


def _maximum(a: Interval, b: Interval) -> Range:
    image = Interval(np.maximum(a.low, b.low), np.maximum(a.high, b.high))
    kink = np.maximum(np.minimum(a.high - b.low, b.high - a.low), 0.0)
    inherited = passed_on((a, a.high >= b.low), (b, b.high >= a.low))
    rough = np.minimum(kink if inherited is None else kink + inherited, image.radius)
    return image._replace(rough=rough, degree=max(a.degree, b.degree))


def _minimum(a: Interval, b: Interval) -> Range:
    negated = (Interval(-x.high, -x.low, x.rough, x.degree) for x in (a, b))
    return ranges.scaled(-1.0, _maximum(*negated))


def magnitude(x: Range) -> Range:
    if isinstance(x, Disc):
        return composed(Interval(x.least_size, x.size), x, x.radius <= x.least_size)
    kinked = _maximum(x, Interval(-x.high, -x.low, x.rough, x.degree))
    return Interval(x.least_size, x.size, kinked.rough, x.degree)


def _truth(is_certain: Any, is_possible: Any, *arguments: Range) -> Interval:
    # An unknown argument compares as false both ways, and must leave the answer open.
    is_known = reduce(np.logical_and, (x.radius >= 0 for x in arguments), np.True_)
    low, high = 1.0 * (is_certain & is_known), 1.0 * (is_possible | ~is_known)
    return Interval(low, high, (high - low) / 2)


def _greater(compare: Any, a: Interval, b: Interval) -> Range:
    return _truth(compare(a.low, b.high), compare(a.high, b.low), a, b)


def _is_true(x: Range) -> Interval:
    return _truth(x.least_size > 0, x.size > 0, x)


def _differs(a: Range, b: Range) -> Interval:
    return _is_true(ranges.added(a, ranges.scaled(-1.0, b)))


def _negated(truth: Interval) -> Range:
    return Interval(1 - truth.high, 1 - truth.low, truth.rough)


def _connected(connect: Any, a: Range, b: Range) -> Range:
    a, b = _is_true(a), _is_true(b)
    return _truth(connect(a.low, b.low), connect(a.high, b.high))


def _where(condition: Range, a: Range, b: Range) -> Range:
    truth = _is_true(condition)

    def chosen(first: Any, second: Any, either: Any) -> Any:
        return np.where(truth.low, first, np.where(truth.high, either, second))

    image: Range
    if isinstance(a, Interval) and isinstance(b, Interval):
        low, high = np.minimum(a.low, b.low), np.maximum(a.high, b.high)
        image = Interval(chosen(a.low, b.low, low), chosen(a.high, b.high, high))
    else:
        reach = np.maximum(a.radius, abs(a.centre - b.centre) + b.radius)
        image = Disc(chosen(a.centre, b.centre, a.centre), chosen(a.radius, b.radius, reach))
    first, second = (0.0 if x.rough is None else x.rough for x in (a, b))
    return image._replace(
        rough=chosen(first, second, image.radius), degree=max(1, a.degree, b.degree)
    )


def _tan(x: Range) -> Range:
    return _divide(_RULES["sin"](x), _RULES["cos"](x))


def _hypot(a: Range, b: Range) -> Range:
    return _MONOTONE["sqrt"](ranges.added(*map(ranges.squared_magnitude, (a, b))))


def _heaviside(x: Range, at_zero: Range) -> Range:
    return _where(_is_true(x), _RULES["greater"](x, as_range(0.0)), at_zero)


_REACHES: list[tuple[Callable[[Any], Any], Any, str]] = [
    (_everywhere(1.0), np, "exp2 expm1"),
    (_everywhere(1.0), scipy.special, "expit ndtr"),
    (_everywhere(0.75), np, "tanh"),
    (_everywhere(0.75), scipy.special, "erf erfc"),
    (_to_singularity(0), np, "log log2 log10 sqrt cbrt"),
    (_to_singularity(-1), np, "log1p"),
    (_to_singularity(1j), np, "arctan arcsinh"),
    (_to_singularity(-1, 1), np, "arcsin arccos arctanh arccosh"),
    (_to_singularity(0, 1), scipy.special, "logit"),
    (_everywhere(-1.0), np, "sign floor ceil trunc rint"),
    (_everywhere(np.inf), np, "deg2rad rad2deg radians degrees"),
]
_MONOTONE: dict[str, Bound] = {
    name: partial(_monotone, getattr(module, name), reach)
    for reach, module, names in _REACHES
    for name in names.split()
}
_RULES: dict[str, Bound] = {
    **_MONOTONE,
    "exp": _exp,
    "sin": partial(_of_exponentials, np.sin, 1j, [-0.5j, 0.5j]),
    "cos": partial(_of_exponentials, np.cos, 1j, [0.5, 0.5]),
    "sinh": partial(_of_exponentials, np.sinh, 1, [0.5, -0.5]),
    "cosh": partial(_of_exponentials, np.cosh, 1, [0.5, 0.5]),
    "tan": _tan,
    "sinc": partial(_wave, np.sinc, np.pi),
    "j0": partial(_wave, scipy.special.j0, 1.0),
    "j1": partial(_wave, scipy.special.j1, 1.0),
    "reciprocal": _reciprocal,
    "divide": _divide,
    "hypot": _hypot,
    "heaviside": _heaviside,
    "where": _where,
    "fabs": magnitude,
    **dict.fromkeys(["power", "float_power"], _power),
    **dict.fromkeys(["maximum", "fmax"], partial(_of_reals, _maximum)),
    **dict.fromkeys(["minimum", "fmin"], partial(_of_reals, _minimum)),
    "greater": partial(_of_reals, partial(_greater, np.greater)),
    "greater_equal": partial(_of_reals, partial(_greater, np.greater_equal)),
    "less": lambda a, b: _RULES["greater"](b, a),
    "less_equal": lambda a, b: _RULES["greater_equal"](b, a),
    "not_equal": _differs,
    "equal": lambda a, b: _negated(_differs(a, b)),
    "logical_not": lambda x: _negated(_is_true(x)),
    "logical_and": partial(_connected, np.logical_and),
    "logical_or": partial(_connected, np.logical_or),
    "logical_xor": lambda a, b: _differs(_is_true(a), _is_true(b)),
}


def _applied(name: str, *arguments: Range | complex) -> Range:
    return _RULES[name](*map(as_range, arguments))


def bound_of(function: Any) -> Bound | None:
    """That of a function of NumPy or SciPy, if it is known."""
    name = function.__name__
    is_known = name in _RULES and function is getattr(np, name, getattr(scipy.special, name, None))
    return partial(_applied, name) if is_known else None
