"""Projector splitting, parallel BUG and tracking."""

import numpy as np
import pytest
import scipy.linalg

import oracles
import portabug as pb
from oracles import H, best, distance, normal, random_lowrank, runge_kutta

METHODS = [pb.ProjectorSplitting(1), pb.ProjectorSplitting(2), pb.ParallelBUG()]


def dense_splitting(f, X, h, r, order):
    def flow(projection, t, X, h):
        return runge_kutta(lambda t, X: projection(f(t, X)), t, X, h, "heun")

    V = best(X, r)[2]
    X = flow(lambda F: F @ V @ H(V), 0, X, h / order)
    U = best(X, r)[0]
    X = flow(lambda F: -U @ H(U) @ F @ V @ H(V), 0, X, h / order)
    X = flow(lambda F: U @ H(U) @ F, 0, X, h)
    if order == 2:
        V = best(X, r)[2]
        X = flow(lambda F: -U @ H(U) @ F @ V @ H(V), h / 2, X, h / 2)
        X = flow(lambda F: F @ V @ H(V), h / 2, X, h / 2)
    return X


def dense_parallel(f, X, h, r):
    U, _, V = best(X, r)
    P, Q = U @ H(U), V @ H(V)
    K, L, S = (
        runge_kutta(lambda t, X, A=A, B=B: A @ f(t, X) @ B, 0, X, h, "heun")
        for A, B in [(np.eye(len(P)), Q), (P, np.eye(len(Q))), (P, Q)]
    )
    U, S, V = best(S + K - P @ K + L - L @ Q, r)
    return U @ S @ H(V)


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_step_is_the_published_one(lib, rng, method):
    f, Y = oracles.generic_function(rng, 20, 15, complex), random_lowrank(rng, 20, 15, 3)
    result = pb.solve(f, (0, 0.1), lib.lowrank(Y), dt=0.1, rank=3, method=method).final
    if isinstance(method, pb.ParallelBUG):
        expected = dense_parallel(f, Y.to_dense(), 0.1, 3)
    else:
        expected = dense_splitting(f, Y.to_dense(), 0.1, 3, method.order)
    assert distance(lib.get(result), expected) < 1e-10


@pytest.mark.parametrize(
    ("method", "order"),
    [
        (pb.ProjectorSplitting(1, substeps="euler"), 1),
        (pb.ProjectorSplitting(2), 2),
        (pb.ParallelBUG(), 1),
    ],
    ids=repr,
)
@pytest.mark.long
def test_order_and_robustness(rng, method, order):
    A, B = normal(rng, 40, 40) / 8, normal(rng, 30, 30) / 7
    Y = random_lowrank(rng, 40, 30, 6)

    def errors(tail):
        y0 = pb.LowRank(Y.U, [1, 0.5, 0.1, *tail], Y.V)
        exact = scipy.linalg.expm(np.sin(1) * A) @ y0.to_dense() @ scipy.linalg.expm(np.sin(1) * B)
        runs = (
            pb.solve(
                lambda t, Y: np.cos(t) * (A @ Y + Y @ B), (0, 1), y0, dt=h, rank=6, method=method
            )
            for h in (1 / 20, 1 / 40, 1 / 80)
        )
        return np.array([distance(run.final, exact) for run in runs])

    plain, small, tiny = map(errors, [[0.05, 0.02, 0.01], [1e-3, 1e-4, 1e-5], [1e-10, 1e-14, 0]])
    assert oracles.observed_order(plain) == pytest.approx(order, abs=0.2)
    assert oracles.observed_order(tiny) > order - 0.2
    assert (tiny < 2 * small).all()


@pytest.mark.long
def test_lie_splitting_has_order_one_with_accurate_substeps(rng):
    f, X = oracles.generic_function(rng, 12, 10), random_lowrank(rng, 12, 10, 3)
    runs = [
        pb.solve(f, (0, 0.5), X, dt=0.02 / 2**k, rank=3, method=METHODS[0]).final for k in range(4)
    ]
    assert oracles.observed_order(list(map(distance, runs, runs[1:]))) == pytest.approx(1, abs=0.2)


def test_parallel_bug_finds_its_rank():
    X, C = np.diag([1.0, 0, 0, 0, 0]), np.diag([0, 1.0, 1e-3, 0, 0])
    result = pb.solve(lambda t, Y: C, (0, 1), X, dt=0.25, method=pb.ParallelBUG()).final
    assert result.rank == 3
    assert distance(result, X + C) < 1e-13


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_single_precision_failures_and_refusals(rng, method):
    options = {
        "t_span": (0, 0.2),
        "y0": random_lowrank(rng, 6, 5, 2, np.float32),
        "dt": 0.1,
        "rank": 2,
        "method": method,
    }
    assert pb.solve(oracles.generic_function(rng, 6, 5), **options).final.dtype == np.float32
    with pytest.raises(pb.IntegrationError, match="NaN"):
        pb.solve(lambda t, Y: np.nan * Y, **options)
    with pytest.raises(ValueError, match=f"{type(method).__name__}.* does not support conserve"):
        pb.solve(lambda t, Y: Y, conserve=np.ones(5), **options)


def test_splitting_needs_a_fixed_rank():
    with pytest.raises(ValueError, match=r"ProjectorSplitting.* cannot adapt its rank"):
        pb.solve(lambda t, Y: Y, (0, 1), np.eye(3), dt=0.1, method=pb.ProjectorSplitting())


@pytest.mark.parametrize("sigma", [[1, 0.5, 0.1, 0.01], [1, 1e-6, 1e-13, 0]])
def test_track_is_exact_on_data_of_its_rank(lib, rng, sigma):
    data = [
        scale * random_lowrank(rng, 30, 20, sigma, complex).to_dense()
        for scale in (1, 1e-9, 0, 1e9)
    ]
    for Y, A in zip(pb.track(map(lib.put, data), rank=4), data, strict=True):
        assert Y.rank == 4
        assert distance(lib.get(Y), A) < 1e-12


def test_track_follows_a_jump_to_orthogonal_directions():
    data = [np.diag(np.roll([2.0, 1, 0, 0, 0, 0], 2 * k)) for k in range(3)]
    assert max(map(distance, pb.track(data, rank=2), data)) < 1e-14


def test_track_is_near_the_best_on_other_data(rng):
    W, X = normal(rng, 40, 40) / 20, np.diag(0.5 ** np.arange(40))
    data = [scipy.linalg.expm(t * (W - W.T)) @ X for t in np.linspace(0, 1, 6)]
    assert max(map(distance, pb.track(iter(data), rank=6), data)) < 1.01 * 0.5**6


@pytest.mark.parametrize(
    ("data", "rank", "message"),
    [
        (
            [np.eye(3), np.eye(4)],
            2,
            r"snapshot 1 has shape \(4, 4\), but the first has shape \(3, 3\)",
        ),
        ([np.eye(3), np.nan * np.eye(3)], 3, "snapshot 1 holds NaN"),
        ([np.eye(3)], 4, "rank=4"),
        (np.eye(3), 1, "snapshot 0 must be"),
    ],
)
def test_track_refuses(data, rank, message):
    with pytest.raises(ValueError, match=message):
        list(pb.track(data, rank=rank))
