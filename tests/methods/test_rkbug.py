"""The step against dense transcriptions of the paper, and against closed forms."""

import numpy as np
import pytest
import scipy.linalg

import oracles
import portabug as pb
from oracles import ORDERS, TABLEAUX, distance, normal, orthogonality, random_lowrank


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("name", TABLEAUX)
def test_step_is_algorithm_2(lib, rng, name, dtype):
    f, Y = oracles.generic_function(rng, 40, 31, dtype), random_lowrank(rng, 40, 31, 4, dtype)
    result = pb.solve(f, (0.3, 0.4), lib.lowrank(Y), dt=0.1, rank=4, method=name).final
    assert isinstance(result.U, lib.kind)
    assert distance(lib.get(result), oracles.rkbug(f, 0.3, Y.to_dense(), 0.1, 4, name)) < 1e-10


@pytest.mark.parametrize("seed", range(25))
def test_random_tableaux_shapes_and_ranks(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 40, 2)
    r, stages = int(rng.integers(1, min(n, m, 8) + 1)), rng.integers(1, 6)
    a = [list(rng.uniform(0.1, 0.3, i) * (rng.random(i) < 0.6)) for i in range(stages)]
    b = rng.uniform(0.5, 1, stages) * (rng.random(stages) < 0.6) + np.eye(stages)[-1]
    dtype, h = rng.choice([float, complex]), rng.choice([-0.2, 0.2])
    f, Y = oracles.generic_function(rng, n, m, dtype), random_lowrank(rng, n, m, r, dtype)
    result = pb.solve(f, (0, h), Y, dt=0.2, rank=r, method=pb.RKBUG(pb.Tableau(a, b / b.sum())))
    assert distance(result.final, oracles.rkbug(f, 0, Y.to_dense(), h, r, (a, b / b.sum()))) < 1e-10


@pytest.mark.parametrize("short_entries", [0, 2**13])
@pytest.mark.parametrize("seed", range(20))
def test_factored_terms_that_share_factors(seed, short_entries, monkeypatch):
    """A basis soon forgets a factor that only meets U or V, and must keep it if it meets others."""
    monkeypatch.setattr(type(pb.backend.host()), "short_entries", short_entries)
    rng, n, m = np.random.default_rng(seed), 61, 47
    start, kind = rng.choice([float, complex], 2)
    A, B = (normal(rng, k, k, dtype=kind) / k**0.5 for k in (n, m))
    C, Y = random_lowrank(rng, n, m, 2, kind), random_lowrank(rng, n, m, 3, start)
    P, dense, name = C @ C.H, C.to_dense(), rng.choice(["rk4", "ssp33", "heun3", "midpoint"])
    terms = [
        lambda t, Y, C, P: A @ Y,
        lambda t, Y, C, P: Y @ B,
        lambda t, Y, C, P: (AY := A @ Y) + AY @ B,
        lambda t, Y, C, P: P @ Y,
        lambda t, Y, C, P: C if t < 0.01 else Y @ B,
        lambda t, Y, C, P: Y @ C.conj().T @ Y - Y,
        lambda t, Y, C, P: np.tanh(Y),
    ]
    chosen = [terms[0], terms[1], *rng.choice(terms[2:], 3)]

    def given(*constants):
        return lambda t, Y: sum(term(t, Y, *constants) for term in chosen)

    result = pb.solve(given(C, P), (0, 0.2), Y, dt=0.2, rank=3, method=name).final
    expected = oracles.rkbug(given(dense, P.to_dense()), 0, Y.to_dense(), 0.2, 3, name)
    assert distance(result, expected) < 1e-10


@pytest.mark.parametrize("dtype", [float, complex])
def test_odd_sizes_and_strided_factors(lib, rng, dtype):
    n, m, r = 1031, 61, 5
    A, B = pb.operators.Stencil([1, -2, 0.5], [-1, 0, 2], n), normal(rng, m, m, dtype=dtype) / 8
    left, right = (normal(rng, 2 * k, 3 * r, dtype=dtype)[::-2, ::3] / k**0.5 for k in (n, m))
    Y, speeds = pb.LowRank.from_factors(lib.put(left), lib.put(right)), rng.random(m)

    def f(t, Y):
        return (A @ Y) * speeds + Y @ B + A.T @ Y

    result = pb.solve(f, (0, 0.2), Y, dt=0.2, rank=r).final
    assert distance(lib.get(result), oracles.rkbug(f, 0, lib.get(Y), 0.2, r, "rk4")) < 1e-10


@pytest.mark.parametrize("name", TABLEAUX)
@pytest.mark.parametrize("shape", [(9, 9), (12, 7), (5, 11)])
def test_full_rank_is_plain_runge_kutta(rng, name, shape):
    f, X = oracles.generic_function(rng, *shape), normal(rng, *shape) / 3
    result = pb.solve(f, (0, 0.5), X, dt=0.1, rank=min(shape), method=name).final
    for k in range(5):
        X = oracles.runge_kutta(f, 0.1 * k, X, 0.1, name)
    assert distance(result, X) < 1e-13


@pytest.mark.parametrize(
    ("name", "order"), [*ORDERS.items(), ("bs3", 3), ("dopri5", 5), ("tsit5", 5)]
)
@pytest.mark.long
def test_order_with_tiny_singular_values(rng, name, order):
    A, B = normal(rng, 60, 60) / 8, normal(rng, 50, 50) / 7
    Y = random_lowrank(rng, 60, 50, np.logspace(0, -13, 8))
    # The flow of X' = cos(t) (A X + X B).
    exact = scipy.linalg.expm(np.sin(1) * A) @ Y.to_dense() @ scipy.linalg.expm(np.sin(1) * B)
    errors = [
        distance(
            pb.solve(
                lambda t, Y: np.cos(t) * (A @ Y + Y @ B), (0, 1), Y, dt=h, rank=24, method=name
            ).final,
            exact,
        )
        for h in (1 / 20, 1 / 40, 1 / 80)
    ]
    assert oracles.observed_order(errors) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize("r", [4, 8, 16])
@pytest.mark.long
def test_rotating_matrix_reaches_its_best_error(rng, r):
    W1, W2 = ((A - A.T) / 20 for A in (normal(rng, 100, 100), normal(rng, 100, 100)))
    X0 = np.diag(2.0 ** -np.arange(1, 101))
    exact = scipy.linalg.expm(W1) @ (np.e * X0) @ scipy.linalg.expm(W2).T
    result = pb.solve(lambda t, Y: W1 @ Y + Y + Y @ W2.T, (0, 1), X0, dt=0.0025, rank=r).final
    assert np.linalg.norm(result.to_dense() - exact) == pytest.approx(
        np.e * 2.0**-r / 3**0.5, rel=1e-3
    )


@pytest.mark.parametrize("name", ["euler", "midpoint", "rk4"])
def test_source_orthogonal_to_the_start(lib, name):
    u, p, v, q = *np.eye(12)[:2], *np.eye(9)[:2]
    y0 = pb.LowRank.from_factors(lib.put(u), lib.put(v))
    result = pb.solve(lambda t, Y: np.outer(p, q), (0, 2), y0, dt=1, rank=2, method=name).final
    assert distance(lib.get(result), np.outer(u, v) + 2 * np.outer(p, q)) < 1e-13


@pytest.mark.parametrize("dtype", [np.float64, np.complex128, np.float32, np.complex64])
@pytest.mark.parametrize("smallest", [1e-4, 1e-12, 1e-40])
@pytest.mark.long
def test_factors_stay_orthonormal(rng, dtype, smallest):
    n, eps = 5000, np.finfo(dtype).eps
    L = pb.operators.Stencil([1, -2, 1], [-1, 0, 1], n)
    Y = random_lowrank(rng, n, n, [*np.geomspace(1, smallest, 8), 0, 0], dtype)
    C = random_lowrank(rng, n, n, [1, 1e-6, 1e-12], dtype)
    result = pb.solve(lambda t, Y: L @ Y + Y @ L.T + C, (0, 1), Y, dt=0.1, rank=10).final
    assert max(orthogonality(X.astype(complex)) for X in (result.U, result.V)) < 40 * eps


@pytest.mark.long
def test_orthogonality_does_not_drift(rng):
    W = normal(rng, 20, 20)
    W -= W.T
    run = pb.solve(
        lambda t, Y: W @ Y + Y @ W,
        (0, 2),
        random_lowrank(rng, 20, 20, 3),
        dt=1e-3,
        rank=3,
        method="euler",
    )
    assert max(orthogonality(run.final.U), orthogonality(run.final.V)) < 5e-15


def test_factors_in_the_basis_are_not_projected(rng, monkeypatch):
    backend, given, projected = type(pb.backend._registry.host()), [], []
    gram = backend.gram
    monkeypatch.setattr(backend, "short_entries", 0)
    monkeypatch.setattr(backend, "gram", lambda self, A, B: projected.extend(B) or gram(self, A, B))

    def f(t, Y):
        given.append(Y)
        return A @ Y + Y @ A - Y

    A = normal(rng, 30, 30)
    run = pb.steps(f, (0, 0.2), random_lowrank(rng, 30, 30, 3), dt=0.1, rank=3)
    next(run)
    del given[:], projected[:]  # The first step checks f as well.
    next(run)
    assert len(given) == 4
    assert projected
    assert not any(
        np.shares_memory(Y.U, X) or np.shares_memory(Y.V, X) for Y in given[1:] for X in projected
    )
