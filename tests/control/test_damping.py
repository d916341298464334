"""A run counts on the damping that is there, and on no other."""

import numpy as np
import pytest
from scipy.linalg import block_diag

import portabug as pb
from oracles import distance
from portabug._control.budget import Budget

RATES = -np.linspace(1, 2, 6)[:, None]
C = np.outer(np.cos(np.arange(6)), [1, 2, 3])


def response(t):
    return (np.exp(2j * t) - np.exp(RATES * t)) / (2j - RATES) * C


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("as_system", [False, True])
@pytest.mark.long
def test_damped_forcing_costs_in_proportion_to_its_length(sign, as_system):
    def f(t, Y):
        return sign * (RATES * Y + np.exp(2j * sign * t) * C)

    def system(t, y):
        return f(t, y[0]), sign * (0.1j * (y[0][0, 0] - response(sign * t)[0, 0]) + 1 - y[1])

    y0 = pb.LowRank.from_dense(response(1e-3))
    span = sign * 1e-3, sign * 200
    solution = pb.solve(system, span, (y0, 5j)) if as_system else pb.solve(f, span, y0)
    assert distance(solution.final[0] if as_system else solution.final, response(200)) < 1e-6
    early, *_, late = np.histogram(sign * solution.stats.times, 5, (20, 200))[0]
    assert late < 1.1 * early


def weak_wave_beside_damped_forcing():
    rates, X = np.vstack([RATES, 5j]), np.vstack([0 * C, [0.01, 0, 0]])
    source = np.vstack([C, [0, 0, 0]])

    def exact(t):
        return np.vstack([response(t), np.exp(5j * t) * X[-1]])

    return lambda t, Y: rates * Y + np.exp(2j * t) * source, exact


def limit_cycle():
    """Both eigenvalues of the derivative are damped at all times, and errors of the phase stay."""

    def f(t, Y):
        return (1 - np.vdot(Y, Y).real / np.sum(C**2) + 2j) * Y

    return f, lambda t: np.exp(2j * t) * C


def strongly_attracting_cycle():
    """The embedded estimate points across the orbit, and the true error along it."""

    def f(t, Y):
        return (3 * (1 - np.vdot(Y, Y).real / np.sum(C**2)) + 1j) * Y

    return f, lambda t: np.exp(1j * t) * C


def damping_that_ends():
    def f(t, Y):
        return 5j * Y + (t < 10) * (np.exp(5j * t) * C - Y)

    return f, lambda t: np.exp(5j * t) * C


def damping_that_growth_undoes():
    def f(t, Y):
        return (5j - np.cos(t / 2) / 4) * Y

    return f, lambda t: np.exp(5j * t - np.sin(t / 2) / 2) * C


@pytest.mark.parametrize(
    "problem",
    [
        weak_wave_beside_damped_forcing,
        limit_cycle,
        strongly_attracting_cycle,
        damping_that_ends,
        damping_that_growth_undoes,
    ],
)
@pytest.mark.long
def test_errors_that_last_are_not_forgiven(problem):
    f, exact = problem()
    assert distance(pb.solve(f, (0, 200), exact(0), rtol=1e-5).final, exact(200)) < 1e-4


@pytest.mark.long
def test_phase_of_a_weak_cycle_beside_damped_forcing():
    def f(t, Y):
        (forced,), (cycle,) = np.asarray(Y)
        growth = 10 * (1 - abs(10 * cycle) ** 2)
        return np.array([[(1 + 1j) * np.exp(1j * t) - forced], [(growth + 2j) * cycle]])

    result = pb.solve(f, (0, 100), [[1], [0.1 + 0j]], rtol=1e-7).final
    assert distance(result, np.array([[np.exp(100j)], [np.exp(200j) / 10]])) < 1e-6


@pytest.mark.long
def test_truncation_that_nothing_damps_is_not_forgiven():
    """One block is held steady, at a high rank. In another, a source that a step drops adds up."""
    x, rates = np.linspace(0, 1, 80), np.repeat([[1.0], [0]], [80, 20], axis=0)
    start = block_diag(np.exp(-abs(x[:, None] - x)), np.zeros((20, 20)))
    faint = (1 - rates) * np.eye(100) * 2e-4 * np.linalg.norm(start)
    result = pb.solve(lambda t, Y: start + faint - rates * Y, (0, 600), start, rtol=3e-2, dt=1)
    assert distance(result.final, start + 600 * faint) < 0.06


def test_f_may_refuse_the_states_at_which_damping_is_measured():
    refused = []

    def f(t, Y):
        if abs(Y[0, 0] - np.exp(1j * t)) > 1e-6 and t in reached:
            refused.append(t)
            raise AssertionError("off the solution")
        if abs(Y[0, 0] - np.exp(1j * t)) < 1e-7 and t > 0:
            reached.add(t)
        return 1j * Y

    reached = set()
    result = pb.solve(f, (0, 20), [[1 + 0j]], rtol=1e-8, method="dopri5").final
    assert abs(result[0, 0] - np.exp(20j)) < 1e-7
    assert refused


@pytest.mark.parametrize(
    "options", [{}, {"structure": "positive"}, {"conserve": np.ones(12)}, {"method": "heun3"}]
)
@pytest.mark.long
def test_damping_is_found_with_each_frame(lib, options, monkeypatch):
    """A measurement that fails only makes the run slow, so no other test would notice."""
    x, found = np.linspace(0, 1, 12), []
    source = lib.lowrank(pb.LowRank.from_factors(np.exp(x), np.exp(x)))
    monkeypatch.setattr(Budget, "knowing", lambda budget, damping: found.append(damping) or budget)
    y0 = lib.lowrank(pb.LowRank.from_factors(1 + x, 1 + x))
    taken = pb.steps(
        lambda t, Y: (2 + float(np.cos(3 * t))) * source - 2 * Y, (0, 50), y0, **options
    )
    next(step for step in taken if found)
    assert found[0].lasting < 0.01
    assert found[0].rate == pytest.approx(2, rel=0.01)


@pytest.mark.long
def test_phase_of_a_cycle_that_attracts_about_as_fast_as_it_turns():
    def f(t, Y):
        return (1.92 * (1 - np.vdot(Y, Y).real / np.sum(C**2)) + 1.16j) * Y

    result = pb.solve(f, (0, 36), C / 2 + 0j, rtol=3.5e-6).final
    assert distance(result, np.exp(1.16j * 36) * C) < 6 * 3.5e-6
