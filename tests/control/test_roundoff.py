"""Roundoff that adds up over a run: the result is within ten tolerances, or the run warns."""

import warnings

import numpy as np
import pytest
import scipy.linalg

import portabug as pb
from oracles import distance, normal

X = np.outer(np.linspace(1, 2, 12), np.linspace(2, 1, 8))


def slow_source(real, eps):
    source = normal(np.random.default_rng(0), *X.shape)
    source *= 400 * 12 * eps * np.linalg.norm(X) / np.linalg.norm(source)
    options = {"dt": 1 / 400, "method": "heun"}
    return lambda t, Y: source, X.astype(real), X + source, options


def wave(real, eps):
    rates = np.linspace(10, 30, 12)[:, None] * 1j * (eps * 2**23) ** 0.15
    return lambda t, Y: rates * Y, X.astype(real) * 1j, 1j * np.exp(rates) * X, {}


def outputs(real, eps):
    return lambda t, Y: -Y, X.astype(real), X / np.e, {"t_eval": np.linspace(0, 1, 301)}


def number(real, eps):
    rate = 300 * 0.4 * eps  # A step adds less than half a unit in the last place.
    return lambda t, y: (rate,), (real(1),), 1 + rate, {"dt": 1 / 300, "method": "euler"}


@pytest.mark.parametrize("problem", [slow_source, wave, outputs, number])
@pytest.mark.parametrize("real", [np.float32, np.float64])
@pytest.mark.parametrize("units", [8, 100, 20_000])
@pytest.mark.long
def test_right_or_warns_and_quiet_where_there_is_room(problem, real, units):
    eps = float(np.finfo(real).eps)
    f, y0, exact, options = problem(real, eps)
    with warnings.catch_warnings(record=True, action="always") as told:
        Y = pb.solve(f, (0, 1), y0, rtol=units * eps, **options).final
    error = abs(float(Y[0]) - exact) if problem is number else distance(Y, exact)
    assert error < 10 * units * eps or told
    assert len(told) <= (units < 20_000)
    for warning in told:
        assert "the roundoff of" in str(warning.message)
        assert ("use double precision" in str(warning.message)) == (real is np.float32)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("stiffness", [50, 1e4])
@pytest.mark.long
def test_exponential_method_takes_as_few_steps_in_single_precision(order, stiffness):
    A, B = (stiffness * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)) for n in (30, 20))
    x, y = np.linspace(0, 1, 30), np.linspace(0, 1, 20)
    y0, source = np.outer(np.sin(3 * x), 1 + y), stiffness / 50 * np.outer(x, np.cos(4 * y))
    steady = scipy.linalg.solve_sylvester(A, B, -source)
    exact = steady + scipy.linalg.expm(A) @ (y0 - steady) @ scipy.linalg.expm(B)
    f, options = pb.Semilinear(A, B, source), {"rtol": 1e-4, "method": pb.ExponentialBUG(order)}
    single, double = (pb.solve(f, (0, 1), y0.astype(real), **options) for real in "fd")
    assert distance(single.final, exact) < 1e-3
    assert single.stats.steps <= 2 * double.stats.steps


def drift(pace, steps):
    """A flow that turns X by a share `pace` of its norm in each step, and its result."""
    rng = np.random.default_rng(1)
    A, B = (normal(rng, n, n) * pace * steps / (2 * n**0.5) for n in X.shape)
    A, B = A - A.T, B - B.T
    return pb.Semilinear(A, B), scipy.linalg.expm(A) @ X @ scipy.linalg.expm(B)


@pytest.mark.parametrize(
    ("method", "step"),
    [("rk4", "max_step"), (pb.ImplicitBUG(), "dt"), (pb.ParallelBUG(), "dt"), ("rk4", "dt")],
)
@pytest.mark.parametrize("units", [3, 10, 30])
@pytest.mark.long
def test_drift_below_the_roundoff_of_the_bases(method, step, units):
    eps, steps = 2.0**-23, 60
    f, exact = drift(units * eps, steps)
    options = {"rtol": 0.5 * units * eps * steps / 10, "method": method, step: 1 / steps}
    with warnings.catch_warnings(record=True, action="always") as told:
        Y = pb.solve(f, (0, 1), X.astype(np.float32), **options).final
    assert distance(Y, exact) < 10 * options["rtol"] or "roundoff" in str(told[0].message)


@pytest.mark.long
def test_drift_below_the_tolerance_of_implicit_solves():
    f, exact = drift(2e-8, 1000)
    Y = pb.solve(f, (0, 1), X, rtol=1e-6, dt=1e-3, method=pb.ImplicitBUG()).final
    assert distance(Y, exact) < 5e-6
