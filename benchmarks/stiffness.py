"""A run with no method against both fixed choices, and how the cost of implicit steps scales."""

import itertools
import time
from functools import partial
from unittest import mock

import numpy as np

import portabug as pb
from measure import peak_bytes, report, seconds
from portabug._control.choice import IMPLICIT, automatic_methods
from portabug.operators import Diagonal, Stencil

factors, implicit = pb.LowRank.from_factors, pb.ImplicitBUG()


def laplacian(n, **walls):
    return n * n * Stencil([1, -2, 1], [-1, 0, 1], n, **walls)


def heat(n, conductivity=lambda t: 0.01, reaction=lambda Y: 0):
    x, L = np.arange(1, n + 1) / (n + 1), laplacian(n)
    y0 = factors(np.c_[x * (1 - x), np.exp(-50 * (x - 0.3) ** 2)], np.c_[np.sin(3 * x), x - x**3])
    Q = factors(np.exp(-30 * (x - 0.6) ** 2), x)
    return lambda t, Y: conductivity(t) * (L @ Y + Y @ L.T) + np.sin(5 * t) * Q + reaction(Y), y0


def plasma(n, start, end):
    problem = pb.problems.vlasov_poisson(n, n, start)
    return lambda t, Y: end * problem.f(t, Y), problem.y0


PROBLEMS = {
    **{f"heat, n = {n}": heat(n) for n in (30, 100, 200, 1000)},
    "Allen–Cahn": heat(150, reaction=lambda Y: Y - Y**3),
    "a cubic sink": heat(60, reaction=lambda Y: -1e6 * Y**3),
    "stiff in mid-run": heat(100, lambda t: 1e-4 + np.exp(-100 * (t - 0.5) ** 2)),
    "stiff, then a wave": heat(100, lambda t: 1e-4 + np.exp(-1e3 * t * t), lambda Y: -60j * Y),
    "two streams": plasma(128, "two_stream", 25),
    "Landau damping": plasma(256, "landau", 10),
}


def time_within(limit, f, y0, **options):
    """A run that is far slower than another is not finished."""
    start = time.perf_counter()
    for _ in itertools.takewhile(
        lambda _: time.perf_counter() - start < limit, pb.steps(f, (0, 1), y0, **options)
    ):
        pass
    return time.perf_counter() - start


def default(rtol):
    for name, problem in PROBLEMS.items():
        rounds = []
        for _ in range(2):
            run = partial(time_within, 2 * (own := time_within(np.inf, *problem, rtol=rtol)))
            pair = automatic_methods()[:IMPLICIT]
            with mock.patch("portabug._driver.arguments.automatic_methods", return_value=pair):
                explicit = run(*problem, rtol=rtol)
            rounds.append([own, explicit, run(*problem, rtol=rtol, method=implicit)])
        own, *fixed = np.min(rounds, axis=0)
        detail = f"{own:.2f} s; the better is {('explicit', 'implicit')[np.argmin(fixed)]}"
        report(
            f"{name}, rtol={rtol:g}: over the better", own / min(fixed), at_most=1.5, detail=detail
        )


def cahn_hilliard(n):
    x, L = (np.arange(n) + 0.5) / n, laplacian(n, top=[[-1, 1]], bottom=[[1, -1]])
    y0 = factors(
        np.cos(np.pi * np.outer(x, [2, 1])) * [0.3, 0.2], np.cos(np.pi * np.outer(x, [2, 3]))
    )

    def f(t, Y):
        potential = Y**3 - Y - 9e-4 * (L @ Y + Y @ L.T)
        return L @ potential + potential @ L.T

    return lambda: pb.solve(f, (0, 0.004), y0, rtol=1e-2, max_step=2e-3, method=implicit)


def relaxation(rate=1e3, rtol=1e-4):
    x, y = np.arange(1, 13) / 13, np.arange(1, 10) / 10
    P, Q = factors(np.sin(3 * x), 1 + y), factors(x, y * y)

    def target(t):
        return np.cos(5 * t) * P + np.sin(3 * t) * Q

    def f(t, Y):
        return rate * (target(t) - Y) - 5 * np.sin(5 * t) * P + 3 * np.cos(3 * t) * Q

    run = pb.solve(f, (0, 1), P, rtol=rtol, method=implicit)
    error = (run.final - target(1)).norm() / target(1).norm() / rtol
    report(
        "forced relaxation: steps", run.stats.steps, at_most=99, detail=f"error {error:.2f} rtol"
    )


def memory(n=1000):
    x, L = np.linspace(-3, 3, n), laplacian(n) / 100
    a, y0 = 2 + np.sin(x), factors(np.exp(-x * x), np.cos(x))
    run = partial(pb.solve, lambda t, Y: (L @ Y) * a + a[:, None] * (Y @ L.T), (0, 0.1), y0)
    free, fixed = (
        peak_bytes(partial(run, dt=0.05, method=implicit, **options)) / 1e6
        for options in ({"rtol": 1e-4}, {"rank": 5})
    )
    detail = f"{fixed:.1f} MB against {free:.1f} MB"
    report("memory at rank 5, over that with a tolerance", fixed / free, at_most=1, detail=detail)


def many_terms(count, n=100):
    rng, y0 = np.random.default_rng(0), factors(np.linspace(0, 1, n), np.linspace(0, 1, n))
    pairs = [(Diagonal(rng.random(n)), Diagonal(rng.random(n) / count)) for _ in range(count)]
    options = {"dt": 1, "rank": 4, "method": implicit}
    return lambda: pb.solve(lambda t, Y: -sum(A @ Y @ B for A, B in pairs), (0, 1), y0, **options)


def many_members(count):
    L, y0 = laplacian(40), (heat(40)[1],) * count
    options = {"dt": 0.05, "rtol": 1e-3, "method": implicit}
    return lambda: pb.solve(lambda t, y: tuple(L @ Y for Y in y), (0, 0.5), y0, **options)


def sizes(n):
    f, y0 = heat(n)
    return lambda: pb.solve(f, (0, 0.1), y0, dt=0.05, rank=8, method=implicit)


def scaling():
    coarse, fine = seconds(cahn_hilliard(256), cahn_hilliard(512))
    report("Cahn–Hilliard: time at 512² over 256²", fine / coarse, at_most=3)
    for label, make, few in (
        ("n", sizes, 10**4),
        ("terms", many_terms, 15),
        ("members", many_members, 4),
    ):
        runs = make(few), make(10 * few)
        times, peaks = seconds(*runs), list(map(peak_bytes, runs))
        detail = f"memory {peaks[1] / peaks[0]:.1f} times"
        report(f"ten times the {label}: time", times[1] / times[0], at_most=15, detail=detail)


if __name__ == "__main__":
    relaxation()
    memory()
    scaling()
    default(1e-3)
    default(1e-6)
