"""PRK and midpoint BUG against dense transcriptions."""

import numpy as np
import pytest

import oracles
import portabug as pb
from oracles import TABLEAUX, H, best, distance, orth, random_lowrank


def dense_prk(f, X, h, r, name):
    (a, b), Y, slopes = TABLEAUX[name], X, []
    for row, weights in zip(a, [*a[1:], b], strict=True):
        (U, _, V), F = best(Y, r), f(sum(row) * h, Y)
        slopes.append(U @ H(U) @ F + F @ V @ H(V) - U @ H(U) @ F @ V @ H(V))
        U, S, V = best(X + h * sum(w * F for w, F in zip(weights, slopes, strict=True)), r)
        Y = U @ S @ H(V)
    return Y


def dense_midpoint(f, X, h, r):
    (U, _, V), F = best(X, r), f(0, X)
    U, V = orth([U, F @ V]), orth([V, H(F) @ U])
    F = f(h / 2, U @ H(U) @ (X + h / 2 * F) @ V @ H(V))
    U, V = orth([U, F @ V]), orth([V, H(F) @ U])
    U, S, V = best(U @ H(U) @ (X + h * F) @ V @ H(V), r)
    return U @ S @ H(V)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("name", ["euler", "heun", "heun3", "rk4"])
def test_prk(lib, rng, name, dtype):
    f, Y = oracles.generic_function(rng, 30, 21, dtype), random_lowrank(rng, 30, 21, 3, dtype)
    result = pb.solve(f, (0, 0.1), lib.lowrank(Y), dt=0.1, rank=3, method=pb.PRK(name)).final
    assert distance(lib.get(result), dense_prk(f, Y.to_dense(), 0.1, 3, name)) < 1e-10


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(30, 21), (30, 5), (4, 20)])
def test_midpoint(lib, rng, shape, dtype):
    f, Y = oracles.generic_function(rng, *shape, dtype), random_lowrank(rng, *shape, 3, dtype)
    result = pb.solve(f, (0, 0.1), lib.lowrank(Y), dt=0.1, rank=3, method=pb.MidpointBUG()).final
    assert distance(lib.get(result), dense_midpoint(f, Y.to_dense(), 0.1, 3)) < 1e-10


@pytest.mark.parametrize(
    ("method", "order"),
    [(pb.RKBUG("heun3"), 3), (pb.PRK("heun3"), 1), (pb.MidpointBUG(), 2)],
    ids=repr,
)
@pytest.mark.slow
def test_orders_on_lyapunov(method, order):
    problem, times = pb.problems.lyapunov(), np.linspace(0.01, 0.05, 5)
    exact = [oracles.lyapunov_exact(128, t) for t in times]
    errors = [
        oracles.largest_error(
            pb.solve(problem.f, (0, 0.05), problem.y0, dt=h, rank=15, method=method, t_eval=times),
            exact,
        )
        for h in (5e-4, 2.5e-4, 1.25e-4)
    ]
    assert oracles.observed_order(errors) == pytest.approx(order, abs=0.2)
