"""Each bound holds every value of its function, and calls it rough where samples would mislead."""

import numpy as np
import pytest
import scipy.special

from portabug._algebra import range_rules, ranges

NAMES = sorted(range_rules._RULES)


def function_named(name):
    return getattr(np, name, None) or getattr(scipy.special, name)


def assert_holds(image, values):
    is_claimed = np.isfinite(values) & np.isfinite(image.radius)
    slack = 1e-12 * (1 + abs(image.centre) + image.radius)
    assert (abs(values - image.centre) <= image.radius + slack)[is_claimed].all()
    return is_claimed.mean()


def arguments(rng, count, dtype):
    """Ranges of many widths, and 200 values in each."""
    for _ in range(count):
        centre, radius = rng.normal(size=300) * 2, 10 ** rng.uniform(-3, 0.7, 300)
        offsets = rng.uniform(-1, 1, (200, 300))
        if dtype is complex:
            centre = centre + 1j * rng.normal(size=300)
            offsets = offsets * np.exp(1j * rng.uniform(0, 7, offsets.shape))
        yield ranges.around(centre, radius), centre + radius * offsets


@pytest.mark.parametrize("name", NAMES)
def test_real_values_lie_in_their_range(name, rng):
    function = function_named(name)
    count = getattr(function, "nin", 3 if name == "where" else 1)
    given, values = zip(*arguments(rng, count, float), strict=True)
    with np.errstate(all="ignore"):
        image = range_rules.bound_of(function)(*given)
        assert assert_holds(image, function(*values) * 1.0) > 0.1


@pytest.mark.parametrize("name", ["exp", "sin", "cos", "sinh", "cosh", "tan", "divide", "fabs"])
def test_complex_values_lie_in_their_range(name, rng):
    function = function_named(name)
    given, values = zip(*arguments(rng, function.nin, complex), strict=True)
    with np.errstate(all="ignore"):
        image = range_rules.bound_of(function)(*given)
        assert assert_holds(image, (abs if name == "fabs" else function)(*values)) > 0.5


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("power", [-3, 2, 3, 12])
def test_products_and_powers(rng, dtype, power):
    (a, x), (b, y) = arguments(rng, 2, dtype)
    with np.errstate(all="ignore"):
        assert assert_holds(range_rules.bound_of(np.power)(a, power), x**power) > 0.5
        assert assert_holds(ranges.product(a, b, a, 2j), 2j * x * x * y) == 1
        assert assert_holds(ranges.squared_magnitude(a), abs(x) ** 2) == 1


@pytest.mark.parametrize(
    ("function", "others", "smooth", "rough"),
    [
        (np.exp, (), (3, 4), (-30, 0)),
        (np.tanh, (), (-0.5, 0.5), (-9, 9)),
        (np.sin, (), (7, 8), (0, 20)),
        (np.log, (), (2, 3), (1e-3, 1)),
        (np.reciprocal, (), (-3, -2), (-1, 1)),
        (np.maximum, (0.0,), (0.1, 9), (-1, 1)),
        (np.greater, (0.0,), (0.1, 9), (-1, 1)),
        (np.floor, (), (2.1, 2.9), (1.9, 2.1)),
        (np.power, (40.0,), (1, 1.01), (0.5, 1)),
        (np.power, (0.5,), (1, 2), (0, 1)),
    ],
)
def test_smooth_and_rough_blocks(function, others, smooth, rough):
    with np.errstate(all="ignore"):
        image = range_rules.bound_of(function)(
            ranges.Interval(*np.c_[smooth, rough] * 1.0), *others
        )
    assert image.rough[0] == 0
    assert image.rough[1] == image.radius[1] > 0


def test_another_function_of_the_same_name_is_not_known():
    def exp(x):
        return x > 0

    assert range_rules.bound_of(exp) is None
