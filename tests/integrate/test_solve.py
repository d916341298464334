"""Ordinary input at the edges of what `solve` accepts."""

import numpy as np
import pytest
import scipy.sparse

import oracles
import portabug as pb
from oracles import distance, normal, random_lowrank


def decay(t, Y):
    return -Y


@pytest.mark.parametrize(
    "y0", [[[1, 2], [3, 4]], np.array([[1, 2], [3, 4]]), np.eye(2, dtype=bool)]
)
def test_integer_and_list_starts(y0):
    result = pb.solve(decay, (0, 1), y0, dt=0.01, rank=2).final
    assert result.dtype == np.float64
    assert distance(result, np.exp(-1) * np.array(y0)) < 1e-9


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("dense", [False, True])
def test_real_start_with_complex_function(lib, rng, dtype, dense):
    Y = random_lowrank(rng, 12, 9, 2, dtype)
    C = 1j * Y.to_dense().astype(float)
    f = (lambda t, Y: C * np.exp(1j * t)) if dense else (lambda t, Y: 1j * Y)
    solution = pb.solve(f, (0, 0.2), lib.lowrank(Y), dt=0.1, rank=2)
    assert [y.dtype for y in solution.y] == [np.result_type(dtype, 1j)] * 2
    assert distance(lib.get(solution.final), np.exp(0.2j) * Y.to_dense()) < 1e-6


def test_single_precision_stays(lib, rng):
    f, Y = oracles.generic_function(rng, 20, 15), random_lowrank(rng, 20, 15, 3, np.float32)
    source = random_lowrank(rng, 20, 15, 2)
    result = pb.solve(
        lambda t, Y: f(t, Y) + source, (0, 0.1), lib.lowrank(Y), dt=np.float64(0.1), rank=3
    ).final
    assert {lib.get(X).dtype for X in (result.U, result.S, result.V)} == {np.dtype(np.float32)}
    expected = oracles.rkbug(
        lambda t, X: f(t, X) + source.to_dense(), 0, Y.to_dense().astype(float), 0.1, 3, "rk4"
    )
    assert distance(lib.get(result), expected) < 5e-6


def test_sparse_start_and_result():
    X = scipy.sparse.diags_array([1.0, 2, 0])
    assert (
        distance(pb.solve(lambda t, Y: X, (0, 1), X, dt=1, rank=2).final, 2 * X.toarray()) < 1e-14
    )


def test_zero_start(lib, rng):
    C = random_lowrank(rng, 12, 9, 2)
    result = pb.solve(
        lambda t, Y: 2 * t * C, (0, 2), lib.put(np.zeros((12, 9))), dt=1, rank=3
    ).final
    assert distance(lib.get(result), 4 * C.to_dense()) < 1e-14


@pytest.mark.parametrize(
    "f", [lambda t, Y: 0 * Y, lambda t, Y: np.zeros_like(Y), lambda t, Y: np.zeros((6, 5))]
)
@pytest.mark.parametrize("scale", [0, 1])
@pytest.mark.parametrize(
    "options", [{"dt": 0.5, "rank": 3}, {"dt": 0.5, "rank": pb.AdaptiveRank(1e-9)}, {}]
)
def test_zero_function(rng, f, scale, options):
    X = scale * random_lowrank(rng, 6, 5, 2).to_dense()
    assert distance(pb.solve(f, (0, 1), X, **options).final, X) < 1e-14


@pytest.mark.conformance
def test_padding_is_seeded_and_the_same_on_every_backend(lib, rng):
    f, Y = oracles.generic_function(rng, 20, 15), random_lowrank(rng, 20, 15, [1, 0])
    here, again, other = (
        pb.solve(f, (0, 0.1), y0, dt=0.1, rank=3, method="heun", seed=seed).final
        for y0, seed in [(Y, 0), (lib.put(Y.to_dense()), 0), (Y, 1)]
    )
    assert here.rank == 3
    assert distance(lib.get(again), here) < 1e-10 < distance(other, here)


@pytest.mark.parametrize(
    ("dtype", "scale"), [(float, 1e-250), (float, 1e250), (np.float32, 1e-25), (np.float32, 1e25)]
)
@pytest.mark.parametrize("options", [{"dt": 0.1, "rank": 4}, {"rtol": 1e-4}])
def test_scale_does_not_matter(rng, dtype, scale, options):
    A, X = normal(rng, 20, 20) / 5, random_lowrank(rng, 20, 15, 2).to_dense()
    C, row = random_lowrank(rng, 20, 15, 1).to_dense(), normal(rng, 15)

    def solved(s):
        run = pb.solve(
            lambda t, Y: A @ Y + s * C + s * row, (0, 0.5), (s * X).astype(dtype), **options
        )
        return run.final.to_dense().astype(float) / s

    assert distance(solved(scale), solved(1.0)) < (1e-10 if dtype is float else 2e-4)


@pytest.mark.parametrize("rate", [1e-150, 1e150])
def test_scale_of_time_does_not_matter(rng, rate):
    A, Y = normal(rng, 20, 20) / 5, random_lowrank(rng, 20, 15, 2)
    fast, plain = (
        pb.solve(lambda t, Y, s=s: (s * A) @ Y, (0, 1 / s), Y, dt=0.1 / s, rank=2)
        for s in (rate, 1)
    )
    assert distance(fast.final, plain.final) < 1e-12


@pytest.mark.parametrize(
    ("t_span", "dt", "count"),
    [((0, 1), 0.3, 4), ((1, -0.05), 0.1, 11), ((0.1, 0.4), 0.1, 3), ((0, 1), 5, 1)],
)
def test_lands_on_the_end_and_never_passes_it(t_span, dt, count):
    times = []
    solution = pb.solve(
        lambda t, Y: times.append(t) or np.full((2, 2), 3 * t**2),
        t_span,
        np.ones((2, 2)),
        dt=dt,
        rank=1,
    )
    assert (solution.stats.steps, solution.stats.nfev, solution.stats.times[-1]) == (
        count,
        4 * count,
        t_span[1],
    )
    assert (min(times), max(times)) == (min(t_span), max(t_span))
    assert np.allclose(solution.final.to_dense(), 1 + t_span[1] ** 3 - t_span[0] ** 3, atol=1e-14)
    assert solution.t.tolist() == list(t_span)


@pytest.mark.parametrize("sign", [1, -1])
def test_output_times_off_the_grid_have_full_accuracy(sign):
    times = sign * np.array([0, 1e-9, 0.123, 0.123, 0.3, 0.77, np.nextafter(1, 2)])
    solution = pb.solve(
        lambda t, Y: np.full((2, 2), 4 * t**3),
        (0, sign),
        np.ones((2, 2)),
        dt=0.1,
        rank=1,
        t_eval=times,
    )
    assert np.allclose(solution.t, times, rtol=1e-15)
    assert np.allclose([Y[0, 0] for Y in solution.y], 1 + times**4, rtol=1e-14)
    assert solution.stats.steps == 13


def test_final_is_the_end_whatever_the_output_times():
    for times in [], [0.5]:
        solution = pb.solve(decay, (0, 1), [[1]], dt=0.01, rank=1, t_eval=times)
        assert len(solution.y) == len(times)
        assert solution.final[0, 0] == pytest.approx(np.exp(-1))


@pytest.mark.parametrize("options", [{"dt": 0.1, "rank": 2}, {}])
def test_empty_interval(options):
    solution = pb.solve(pytest.fail, (2, 2), np.eye(2), **options)
    assert (solution.t.tolist(), len(solution.y), solution.stats.steps) == ([2, 2], 2, 0)
    assert distance(solution.final, np.eye(2)) < 1e-15


def test_save_replaces_the_states():
    solution = pb.solve(
        decay,
        (0, 1),
        [[3, 4]],
        dt=0.01,
        rank=1,
        t_eval=[0, 0.5, 1],
        save=lambda t, Y: Y.norm() * np.exp(t),
    )
    assert solution.y == pytest.approx([5, 5, 5])
    assert "3 outputs from t = 0 to 1" in repr(solution)
    assert "100 steps" in repr(solution)


def test_steps_is_the_same_run(rng):
    f, Y = oracles.generic_function(rng, 8, 7), random_lowrank(rng, 8, 7, 2)
    taken, solution = (run(f, (0, 1), Y, dt=0.3, rank=2) for run in (pb.steps, pb.solve))
    taken = list(taken)
    assert [step.t for step in taken] == solution.stats.times.tolist()
    assert np.array_equal(taken[-1].y.to_dense(), solution.final.to_dense())


def test_inputs_are_not_modified_and_buffers_may_be_reused(rng):
    X, times, buffer = normal(rng, 5, 4), np.array([0.0, 1.0]), np.empty((5, 4))
    X.flags.writeable = times.flags.writeable = False

    def f(t, Y):
        buffer[:] = -Y.to_dense()
        return buffer

    assert (
        distance(pb.solve(f, (0, 1), X, dt=0.01, rank=4, t_eval=times).final, np.exp(-1) * X) < 1e-9
    )


def test_adaptive_rank_respects_its_limits(rng):
    f, Y = oracles.generic_function(rng, 20, 15), random_lowrank(rng, 20, 15, 1)
    with pytest.warns(pb.RankWarning, match="max_rank=5"):
        tight = pb.solve(f, (0, 1), Y, dt=0.1, rank=pb.AdaptiveRank(1e-3, min_rank=2, max_rank=5))
    loose = pb.solve(f, (0, 1), Y, dt=0.1, rank=pb.AdaptiveRank(1e9, min_rank=2))
    assert (tight.stats.ranks.max(), set(loose.stats.ranks)) == (5, {2})


def test_adaptive_rank_without_a_floor_sees_a_new_source():
    X, C = np.diag([1.0, 0, 0]), np.diag([0, 1.0, 0])
    assert (
        distance(pb.solve(lambda t, Y: C, (0, 1), X, dt=0.1, rank=pb.AdaptiveRank(1)).final, X + C)
        < 1e-13
    )
