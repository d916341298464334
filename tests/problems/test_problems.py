"""The paper's problems, and the errors of a dense transcription of its algorithm."""

import tracemalloc
from functools import cache

import numpy as np
import pytest

import oracles
import portabug as pb
from oracles import distance

END = {"allen_cahn": 10, "dnls": 5, "lyapunov": 0.1}


def dense_problem(name, n):
    ones = np.ones(n - 1)
    D = np.diag(ones, 1) + np.diag(ones, -1)
    L = n**2 / (4 * np.pi**2) * (D - 2 * np.eye(n))
    if name == "dnls":
        j, k = np.arange(1, n + 1)[:, None], np.arange(1, n + 1)
        X0 = sum(
            np.exp(-((j - a) ** 2) / 100 - (k - b) ** 2 / 100) for a, b in [(60, 50), (50, 40)]
        )
        return lambda t, X: (-0.5 * (D @ X + X @ D) - 0.3 * abs(X) ** 2 * X) / 1j, X0 + 0j
    if name == "lyapunov":
        x = np.linspace(-np.pi, np.pi, n)
        C = sum(10.0 ** (1 - k) * np.exp(-k * (x[:, None] ** 2 + x**2)) for k in range(1, 12))
        return lambda t, X: L @ X + X @ L + C / np.linalg.norm(C), np.outer(np.sin(x), np.sin(x))
    y = np.linspace(0, 2 * np.pi, n)
    x = y[:, None]
    with np.errstate(all="ignore"):
        top = (np.exp(-(np.tan(x) ** 2)) + np.exp(-(np.tan(y) ** 2))) * np.sin(x) * np.sin(y)
        X0 = top / (1 + np.exp(abs(1 / np.sin(-x / 2))) + np.exp(abs(1 / np.sin(-y / 2))))
    return lambda t, X: 0.01 * (L @ X + X @ L) + X - X * X * X, X0


@cache
def reference(name):
    times = np.linspace(0, END[name], 11)[1:]
    if name == "lyapunov":
        return times, [oracles.lyapunov_exact(128, t) for t in times]
    return times, oracles.dop853(*dense_problem(name, 128), times)


def run(name, **options):
    problem, (times, states) = getattr(pb.problems, name)(), reference(name)
    solution = pb.solve(problem.f, (0, END[name]), problem.y0, t_eval=times, **options)
    return oracles.largest_error(solution, states), solution.stats


@pytest.mark.parametrize(
    ("name", "n"),
    [("allen_cahn", 128), ("allen_cahn", 6), ("allen_cahn", 777), ("lyapunov", 128), ("dnls", 128)],
)
def test_problem_is_the_papers(name, n):
    problem, (f, X0) = getattr(pb.problems, name)(n), dense_problem(name, n)
    assert np.abs(problem.y0.to_dense() - X0).max() < 1e-14
    assert distance(problem.f(0, problem.y0), f(0, X0)) < 1e-11
    assert np.allclose(problem.f(0, X0), f(0, X0), atol=1e-12)


@pytest.mark.parametrize("name", END)
def test_large_problems_hold_no_square_array(name):
    tracemalloc.start()
    problem = getattr(pb.problems, name)(20_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert problem.y0.shape == (20_000, 20_000)
    assert peak < 8 * 20_000**2 / 10


@pytest.mark.parametrize(
    ("name", "method", "rank", "h", "expected"),
    [
        pytest.param("allen_cahn", "heun", 30, 0.05, (5.75e-2, 1.46e-2), marks=pytest.mark.slow),
        pytest.param("allen_cahn", "heun3", 30, 0.05, (5.30e-4, 6.75e-5), marks=pytest.mark.slow),
        ("allen_cahn", "rk4", 30, 0.05, (7.33e-6, 4.65e-7)),
        ("allen_cahn", "rk4", 10, 0.05, (2.0e-2, 2.2e-2)),
        ("dnls", "heun", 30, 0.05, (8.27e-1, 1.96e-1)),
        pytest.param("dnls", "rk4", 30, 0.05, (6.38e-4, 3.82e-5), marks=pytest.mark.slow),
        ("lyapunov", "heun3", 15, 5e-4, (1.16e-5, 1.35e-6)),
        pytest.param("lyapunov", "rk4", 15, 5e-4, (4.77e-7, 2.70e-8), marks=pytest.mark.slow),
    ],
)
@pytest.mark.long
def test_fixed_rank_errors(name, method, rank, h, expected):
    errors = [run(name, method=method, rank=rank, dt=dt)[0] for dt in (h, h / 2)]
    assert errors == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize(
    ("name", "alpha", "h", "error", "mean_rank"),
    [
        ("allen_cahn", 10, 0.05, 2.1e-5, 14.9),
        ("allen_cahn", 10, 0.025, 5.6e-7, 18.7),
        ("dnls", 100, 0.05, 9.3e-4, 11.5),
        ("dnls", 100, 0.025, 5.8e-5, 13.7),
    ],
)
@pytest.mark.long
def test_adaptive_rank_errors(name, alpha, h, error, mean_rank):
    measured, stats = run(name, dt=h, rank=pb.AdaptiveRank(alpha, min_rank=10))
    assert measured == pytest.approx(error, rel=0.1)
    assert stats.ranks.mean() == pytest.approx(mean_rank, abs=0.1)
    # The first entry holds two truncations: that of the start, and that of the first step.
    assert (stats.truncation_errors / np.r_[2, np.ones(stats.steps - 1)]).max() <= alpha * h**5


@pytest.mark.long
def test_plateau_falls_as_the_rank_grows():
    errors = [run("allen_cahn", dt=0.05, rank=rank)[0] for rank in (5, 10, 15)]
    assert errors[0] > 10 * errors[1] > 100 * errors[2]
