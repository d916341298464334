"""The conservative variant."""

import numpy as np
import pytest

import oracles
import portabug as pb
from oracles import TABLEAUX, H, distance, normal, orthogonality, random_lowrank


def start(rng, n, m, r, W, dtype):
    """Generic moments and a remainder of rank r."""
    Vc, X = np.linalg.qr(W)[0], random_lowrank(rng, n, m, r, dtype).to_dense()
    return X + (normal(rng, n, W.shape[1], dtype=dtype) / n - X @ Vc) @ H(Vc)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("name", TABLEAUX)
def test_steps_are_algorithm_3(lib, rng, name, dtype):
    f, W = oracles.generic_function(rng, 40, 31, dtype), normal(rng, 31, 2, dtype=dtype)
    X = start(rng, 40, 31, 3, W, dtype)
    result = pb.solve(f, (0, 0.2), lib.put(X), dt=0.1, rank=3, method=name, conserve=W).final
    for t in 0, 0.1:
        X = oracles.rkbug(f, t, X, 0.1, 3, name, W)
    assert result.rank == 5
    assert distance(lib.get(result), X) < 1e-10
    assert max(orthogonality(lib.get(result.U)), orthogonality(lib.get(result.V))) < 1e-14


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    "options",
    [
        {"dt": 0.05, "rank": 2},
        {"dt": 0.05, "rank": pb.AdaptiveRank(1e4, min_rank=1)},
        {"rtol": 1e-2},
    ],
)
def test_moments_survive_heavy_truncation(rng, dtype, options):
    W, g = normal(rng, 25, 2, dtype=dtype), oracles.generic_function(rng, 30, 25, dtype)
    keep = np.eye(25) - W @ np.linalg.pinv(W)
    X = normal(rng, 30, 25, dtype=dtype) * 0.2 ** np.arange(25) / 10
    result = pb.solve(lambda t, Y: g(t, Y) @ keep / 50, (0, 1), X, conserve=W, **options).final
    assert result.rank < 25
    assert distance(result @ W, X @ W) < 1e-13


def test_vector_and_dependent_columns(rng):
    f, X, w = oracles.generic_function(rng, 20, 15), normal(rng, 20, 15) / 9, normal(rng, 15, 2)

    def solved(W):
        return pb.solve(f, (0, 0.2), X, dt=0.1, rank=2, conserve=W).final

    assert distance(solved(list(w[:, 0])), solved(w[:, :1] * [1, -3, 0])) < 1e-12
    assert distance(solved(w * [1e-30, 1e30]), solved(w @ normal(rng, 2, 5))) < 1e-12
    assert solved(w[:, 0]).rank == 3


@pytest.mark.parametrize("shape", [(3, 9), (9, 5), (1, 4)])
def test_largest_rank_is_plain_runge_kutta(rng, shape):
    f, X, W = oracles.generic_function(rng, *shape), normal(rng, *shape), normal(rng, shape[1], 2)
    result = pb.solve(f, (0, 0.1), X, dt=0.1, rank=min(shape[0], shape[1] - 2), conserve=W).final
    assert result.S.shape == (min(shape),) * 2
    assert distance(result, oracles.runge_kutta(f, 0, X, 0.1, "rk4")) < 1e-13


@pytest.mark.parametrize("scale", [0, 1])
def test_start_without_a_remainder_and_complex_moments(rng, scale):
    w, C = normal(rng, 8, dtype=complex), random_lowrank(rng, 9, 8, 2).to_dense()
    for X in scale * np.outer(normal(rng, 9), w.conj()), np.zeros((9, 8)):
        result = pb.solve(lambda t, Y: C, (0, 1), X, dt=0.5, rank=3, conserve=w).final
        assert distance(result, X + C) < 1e-13


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"conserve": np.ones(6)}, r"conserve must have 4 rows.*\(6,\).*\(6, 4\)"),
        ({"conserve": np.ones((2, 4))}, r"conserve must have 4 rows.*\(2, 4\)"),
        ({"conserve": np.zeros(4)}, "conserve must be finite and not all zero"),
        ({"conserve": [1, 2, 3, np.nan]}, "conserve must be finite"),
        ({"conserve": np.eye(4, 3)}, "rank 2 and the 3 independent columns of conserve"),
        (
            {"conserve": np.ones(4), "method": pb.PRK("heun")},
            r"PRK\('heun'\) does not support conserve",
        ),
        (
            {"conserve": np.ones(4), "method": pb.MidpointBUG()},
            r"MidpointBUG\(\) does not support conserve",
        ),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        pb.solve(lambda t, Y: Y, (0, 1), np.ones((6, 4)), dt=0.1, rank=2, **options)
