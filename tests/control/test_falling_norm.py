"""Runs whose end is far smaller than their past, or that grow from a weak direction."""

import warnings

import numpy as np
import pytest
from scipy.linalg import expm

import portabug as pb
from marks import seeds
from oracles import distance

C, E = np.outer(np.cos(np.arange(6)), [1, 2, 3]), np.outer(np.arange(6), [1, 0, -1])
WAVES = 1j * np.linspace(-3, 3, 6)[:, None]


def swinging(rates, omega, rest):
    """The solution is cos(ωt) C, plus a small rest."""

    def exact(t):
        return np.cos(omega * t) * C + rest * E + 0 * rates

    return lambda t, Y: rates * (Y - exact(t)) - omega * np.sin(omega * t) * C, exact


def solved(*arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        solution = pb.solve(*arguments, **options)
    assert all("a source has cancelled" in str(each.message) for each in caught)
    return solution.final, bool(caught)


@pytest.mark.parametrize("seed", seeds(6, slow=150))
@pytest.mark.parametrize("rates", [WAVES, -0.1, -5, -20], ids=["waves", "weak", "strong", "stiff"])
def test_end_near_zero_is_right_or_warned_of(seed, rates):
    rng = np.random.default_rng(seed)
    omega, rtol = rng.uniform(1, 5), 10 ** rng.uniform(-7, -3)
    f, exact = swinging(rates, omega, 10 ** rng.uniform(-3.5, -0.5))
    end = (rng.integers(4) + 0.5) * np.pi / omega
    result, is_warned = solved(f, (0, end), exact(0), rtol=rtol)
    assert is_warned or distance(result, exact(end)) < 10 * rtol


def test_warning_allows_for_errors_that_strong_damping_hides_from_the_estimate():
    for omega in np.linspace(2.3, 2.6, 10):
        (f, exact), end = swinging(-20, omega, 1e-3), 1.5 * np.pi / omega
        result, is_warned = solved(f, (0, end), exact(0), rtol=2e-5)
        assert is_warned or distance(result, exact(end)) < 2e-4


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("method", [None, "heun3", pb.ImplicitBUG()], ids=str)
def test_warning_gives_a_bound_that_serves_as_atol(sign, method):
    f, exact = swinging(WAVES, 2, 1e-4)
    span, options = (0, sign * 3 * np.pi / 4), {"rtol": 1e-4, "method": method}
    with pytest.warns(RuntimeWarning, match="a source has cancelled") as caught:
        result = pb.solve(f, span, exact(0), **options).final
    bound = float(str(caught[0].message).split("reach ")[1].split()[0])
    assert bound / 100 < np.linalg.norm(result.to_dense() - exact(span[1])) < bound
    assert not solved(f, span, exact(0), atol=bound, **options)[1]


def test_source_that_has_ended_still_counts():
    def f(t, Y):
        return WAVES * Y - (t < 3) * np.exp(WAVES * t) * C / 3.001

    result, is_warned = solved(f, (0, 5), C, rtol=1e-5, jumps=[3])
    assert distance(result, np.exp(5 * WAVES) * C / 3001) > 1e-4
    assert is_warned


def test_resumed_run_still_warns(tmp_path):
    f, exact = swinging(WAVES, 1, 1e-4)

    def interrupted(t, Y):
        if t > 1.5:
            raise KeyboardInterrupt
        return f(t, Y)

    options = {"t_eval": [1.5, np.pi / 2], "rtol": 1e-7, "checkpoint": tmp_path / "run"}
    with pytest.raises(KeyboardInterrupt):
        pb.solve(interrupted, (0, np.pi / 2), exact(0), **options)
    with pytest.warns(RuntimeWarning) as resumed:
        pb.solve(f, (0, np.pi / 2), exact(0), **options)
    with pytest.warns(RuntimeWarning) as whole:
        pb.solve(f, (0, np.pi / 2), exact(0), **options | {"checkpoint": None})
    assert str(resumed[0].message) == str(whole[0].message)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("f", "exact", "end"),
    [
        (lambda t, Y: -Y, lambda t: np.exp(-t) * C, 20),
        (lambda t, Y: -(Y**3), lambda t: C / np.sqrt(1 + 2 * t * C**2), 1e5),
        (lambda t, Y: -Y * (t < 9), lambda t: np.exp(-min(t, 9)) * C, 20),
        (lambda t, Y: -(Y**2) / Y, lambda t: np.exp(-t) * C, 10),
        (lambda t, Y: 1e-3 * C - Y, lambda t: (1e-3 + np.exp(-t)) * C, 20),
        (lambda t, Y: 2 * np.exp(-t) * C - 3 * Y, lambda t: np.exp(-t) * C, 12),
        (lambda t, Y: (1e-9 * C - Y) * (t < 9), lambda t: (1e-9 + np.exp(-min(t, 9))) * C, 20),
        (*swinging(WAVES, 1, 1e-4), np.pi),
    ],
    ids=["decay", "cubic", "ended", "pole", "steady", "tracking", "faint source", "passed"],
)
def test_no_warning_if_errors_fall_with_the_norm(f, exact, end, sign):
    result = pb.solve(lambda t, Y: sign * f(sign * t, Y), (0, sign * end), exact(0)).final
    assert distance(result, exact(end)) < 1e-5


def test_no_warning_if_a_decay_to_a_source_ends_just_after_a_fourfold_fall():
    end, options = np.log(0.9 / 0.14999), {"method": "heun", "rtol": 1e-6}
    result = pb.solve(lambda t, Y: C / 10 - Y, (0, end), C, **options).final
    assert distance(result, 0.24999 * C) < 1e-5


def test_no_warning_for_a_damped_system_with_a_mass():
    def f(t, y):
        return y[1] / y[2], -4 * y[0] - y[1], 0 * y[2]

    X = pb.LowRank.from_dense(C)
    result, _, _ = pb.solve(f, (0, 9), (X, pb.LowRank.from_dense(0 * C), 1.0), rtol=1e-5).final
    assert distance(result, expm(9 * np.array([[0, 1], [-4, -1]]))[0, 0] * C) < 1e-4


@pytest.mark.parametrize(("rates", "end"), [([3j, 3j + 1], 12), ([3j - 1, 3j], 12)])
def test_long_steps_do_not_drop_a_weak_direction_of_the_start(rates, end):
    rates, X = np.array(rates)[:, None], np.diag([1, 1.5e-5])
    result = pb.solve(lambda t, Y: rates * Y, (0, end), X, rtol=1e-4).final
    assert distance(result, np.exp(end * rates) * X) < 1e-3


@pytest.mark.parametrize("seed", seeds(4, slow=40))
def test_faint_slow_modes_outlast_fast_ones(seed):
    rng = np.random.default_rng(seed)
    Q, rates = np.linalg.qr(rng.standard_normal((12, 12)))[0], np.repeat([0.1, 3], 6)
    A, weights = -Q * rates @ Q.T, np.repeat([3e-3, 1], 6)
    X = rng.standard_normal((12, 8)) * 0.3 ** np.arange(8) @ rng.standard_normal((8, 12))
    X = Q @ (np.maximum.outer(weights, weights) * X) @ Q.T
    result = pb.solve(lambda t, Y: A @ Y + Y @ A, (0, 5), X, rtol=1e-4).final
    assert distance(result, expm(5 * A) @ X @ expm(5 * A)) < 1e-3


@pytest.mark.parametrize("source", [0, 1e-9])
@pytest.mark.parametrize(("rate", "end"), [(8j - 1, 6), (30j - 1, 4)])
def test_no_warning_for_a_damped_wave_with_a_large_debt(source, rate, end):
    result = pb.solve(lambda t, Y: rate * Y + source * C, (0, end), C + 0j, rtol=1e-4).final
    assert distance(result, np.exp(rate * end) * C) < 1e-3


def test_no_warning_for_a_long_run_that_ends_at_a_third_of_its_size():
    f, exact = swinging(WAVES, 5, 1e-3)
    end = (20 * np.pi + np.arccos(0.3)) / 5
    assert distance(pb.solve(f, (0, end), exact(0), rtol=1e-5).final, exact(end)) < 1e-4
