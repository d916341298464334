import pickle

import numpy as np
import pytest

import portabug as pb
from oracles import H, distance, normal, orthogonality, random_lowrank


@pytest.mark.parametrize("dtype", [np.float64, np.complex128, np.float32])
def test_factors_that_are_not_orthonormal(lib, rng, dtype):
    U, S, V = (
        normal(rng, 20, 4, dtype=dtype),
        normal(rng, 4, 4, dtype=dtype),
        normal(rng, 15, 4, dtype=dtype),
    )
    Y, X, tolerance = (
        pb.LowRank(lib.put(U), lib.put(S), lib.put(V)),
        U @ S @ H(V),
        100 * float(np.finfo(dtype).eps),
    )
    assert (Y.shape, Y.rank, Y.dtype) == ((20, 15), 4, dtype)
    assert all(np.array_equal(lib.get(a), b) for a, b in [(Y.U, U), (Y.S, S), (Y.V, V)])
    assert distance(lib.get(Y), X) < tolerance
    assert distance(Y.singular_values(), np.linalg.svd(X, compute_uv=False)[:4]) < tolerance
    assert Y.norm() == pytest.approx(np.linalg.norm(X), rel=tolerance)
    cut = Y.truncate(2)
    assert max(orthogonality(lib.get(cut.U)), orthogonality(lib.get(cut.V))) < tolerance
    assert (cut - Y).norm() == pytest.approx(
        np.linalg.norm(Y.singular_values()[2:]), rel=10 * tolerance
    )


@pytest.mark.parametrize(
    ("options", "rank"),
    [
        ({}, 5),
        ({"rank": 2}, 2),
        ({"rtol": 2e-4}, 2),
        ({"atol": 2e-6}, 3),
        ({"rank": 2, "rtol": 1e-7}, 2),
        ({"atol": 9}, 1),
    ],
)
def test_truncation_rules(lib, rng, options, rank):
    Y = random_lowrank(rng, 20, 15, [1, 1e-2, 1e-4, 1e-6, 1e-8, 0])
    assert lib.lowrank(Y).truncate(**options).rank == rank
    assert pb.LowRank.from_dense(lib.put(Y.to_dense()), **options).rank == rank


def test_large_dense_matrix_is_sketched_to_the_tolerance(rng):
    X = random_lowrank(rng, 1200, 1100, 0.7 ** np.arange(100), complex).to_dense()
    assert distance(pb.LowRank.from_dense(X, rank=8), X) == pytest.approx(0.7**8, rel=1e-6)
    Y = pb.LowRank.from_dense(X, rtol=1e-8)
    assert distance(Y, X) <= 1e-8
    assert Y.rank == 52


def test_norm_of_a_difference_does_not_cancel(rng):
    Y = random_lowrank(rng, 30, 20, [1, 1e-12])
    assert (Y - Y.truncate(1)).norm() == pytest.approx(1e-12, rel=1e-3)


@pytest.mark.parametrize("scale", [1e-250, 1e250])
def test_norms_at_extreme_scales(rng, scale):
    Y = scale * random_lowrank(rng, 30, 20, [4, 3])
    assert Y.norm() == pytest.approx(5 * scale, rel=1e-14, abs=0)
    assert abs(Y).norm() == pytest.approx(5 * scale, rel=1e-14, abs=0)


def test_is_immutable(rng):
    U = normal(rng, 5, 2)
    Y = alias = pb.LowRank.from_factors(U, U)
    X = Y.to_dense()
    U[:] = 0
    alias += 1
    Y.S[:] = 0
    for write in (
        lambda: Y.__setitem__(0, 1),
        lambda: Y[1:].__setitem__(0, 1),
        lambda: Y.U.fill(0),
        lambda: Y[0].fill(0),
    ):
        with pytest.raises((TypeError, ValueError), match=r"immutable|read-only"):
            write()
    with pytest.raises(AttributeError):
        Y.U = U
    assert np.array_equal(Y.to_dense(), X)


def test_moves_between_backends(lib, rng):
    Y = random_lowrank(rng, 20, 15, 3, complex)
    moved = Y.to(lib.backend)
    assert isinstance(moved.U, lib.kind)
    assert np.array_equal(moved.to("numpy").to_dense(), Y.to_dense())
    assert isinstance(pb.LowRank(lib.put(np.array(Y.U)), Y.S, Y.V).V, lib.kind)


def test_pickles(rng):
    Y = random_lowrank(rng, 20, 15, 3, complex)
    assert np.array_equal(pickle.loads(pickle.dumps(Y)).to_dense(), Y.to_dense())
    assert repr(Y) == "<LowRank 20×15, rank 3, complex128, numpy>"


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: pb.LowRank(np.ones((5, 2)), np.ones(3), np.ones((4, 2))),
            r"\(5, 2\), \(3,\) and \(4, 2\)",
        ),
        (
            lambda: pb.LowRank.from_factors(np.ones((5, 2)), np.ones((4, 3))),
            r"\(5, 2\) and \(4, 3\)",
        ),
        (lambda: pb.LowRank.from_dense(np.ones((2, 2, 2))), "X must"),
        (lambda: pb.LowRank.from_dense([[1, np.inf]]), "X holds NaN"),
        (lambda: pb.LowRank.from_dense(np.ones((2, 3)), rank=3), "rank=3"),
        (lambda: pb.LowRank.from_dense(np.ones((2, 3)), rtol=-1), "rtol"),
        (lambda: pb.LowRank.from_dense([[1]]).to("tpu"), "unknown backend 'tpu'.*numpy"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
