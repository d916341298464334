"""The time to a relative error of 1e-6, against `solve_ivp` on the dense problem.

`solve_ivp` runs twice: with RK45 and the very `f` that portabug gets, and with the faster of RK45
and DOP853 and an `f` that is tuned for dense arrays.
"""

from functools import partial

import numpy as np

import portabug as pb
from baselines import Linear, with_neighbours
from measure import report, time_for, timed
from precision import dense, error

TARGET = 1e-6
SPEED_UPS = {("allen_cahn", 512): 2.5, ("dnls", 1024): 2.5, ("dnls", 2048): 8}


def linear(n):
    problem = Linear(n, 8)
    L, C = problem.L, problem.C[0] @ problem.C[1].T
    same, tuned = lambda t, X: L @ X + X @ L.T + C, lambda t, X: with_neighbours(C - 4 * X, X)
    return problem.f, same, tuned, 2, problem.y0


def allen_cahn(n):
    problem, diffusion = pb.problems.allen_cahn(n), 0.01 * (n / (2 * np.pi)) ** 2

    def tuned(t, X):
        F = X * X
        F -= 1 - 4 * diffusion
        F *= X
        F *= -1 / diffusion
        return np.multiply(with_neighbours(F, X), diffusion, out=F)

    return problem.f, problem.f, tuned, 10, problem.y0


def dnls(n):
    problem = pb.problems.dnls(n)

    def tuned(t, X):
        F = X * (0.6 * (X.real**2 + X.imag**2))
        return np.multiply(with_neighbours(F, X), 0.5j, out=F)

    return problem.f, problem.f, tuned, 5, problem.y0


def time_to_target(run, exact):
    """Interpolated between two runs whose tolerances are ten times apart."""
    points, rtol = [], 1e-5
    while not (points and min(points)[0] <= TARGET <= max(points)[0]) and rtol < 0.1:
        result, duration = timed(partial(run, rtol))
        if duration < 2:
            duration = min(duration, *(timed(partial(run, rtol))[1] for _ in range(2)))
        X = result.to_dense() if isinstance(result, pb.LowRank) else result
        points.append((error(X, exact), duration))
        rtol *= 0.1 if points[-1][0] > TARGET else 10
    return time_for(TARGET, points)


def race(make, n):
    f, same, tuned, end, y0 = make(n)
    X = y0.to_dense()
    exact = dense(tuned, end, X, 1e-10, "DOP853")
    ours, plain, *best = (
        time_to_target(run, exact)
        for run in (
            lambda rtol: pb.solve(f, (0, end), y0, rtol=rtol).final,
            partial(dense, same, end, X),
            partial(dense, tuned, end, X),
            partial(dense, tuned, end, X, method="DOP853"),
        )
    )
    for name, theirs, target in (
        ("the same f", plain, None),
        ("a tuned f", min(best), SPEED_UPS.get((make.__name__, n))),
    ):
        label = f"speed-up on solve_ivp with {name}, {make.__name__}, n={n}"
        report(label, theirs / ours, at_least=target, detail=f"{ours:.2g} against {theirs:.2g} s")


if __name__ == "__main__":
    for make, sizes in (
        (linear, (128, 512, 1024, 2048)),
        (allen_cahn, (128, 256, 512)),
        (dnls, (128, 256, 512, 1024, 2048)),
    ):
        for n in sizes:
            race(make, n)
