"""Control, driver and storage serve a kind of member that only the tests define."""

import numpy as np
import pytest
import scipy.linalg

import portabug as pb
from oracles import distance
from portabug._state.kind import KINDS
from tucker import Tucker, TuckerKind

SHAPE = 14, 12, 10
GRIDS = [np.linspace(0, 1, n) for n in SHAPE]
RATES = -3 * np.einsum("i,j,k->ijk", *GRIDS)
START = np.einsum("i,j,k->ijk", *(1 + np.sin(3 * x) for x in GRIDS))


@pytest.fixture(autouse=True)
def registered():
    KINDS.append(TuckerKind)
    yield
    KINDS.remove(TuckerKind)


def f(t, Y):
    return (1 + np.cos(t)) * RATES * Y.dense()


def exact(t):
    return np.exp((t + np.sin(t)) * RATES) * START


@pytest.mark.parametrize("method", [None, "heun"])
def test_step_and_rank_follow_the_tolerance(method):
    loose, tight = (
        pb.solve(f, (0, 1), Tucker.of(START), rtol=rtol, method=method) for rtol in (1e-3, 1e-6)
    )
    assert 1e-6 < distance(loose.final.dense(), exact(1)) < 1e-3
    assert distance(tight.final.dense(), exact(1)) < 1e-6
    assert 1 < loose.stats.ranks[-1] < tight.stats.ranks[-1] < min(SHAPE)
    assert loose.stats.steps < tight.stats.steps


def test_limit_on_the_rank_is_told():
    with pytest.warns(pb.RankWarning, match="max_rank=2, not the tolerance"):
        solution = pb.solve(f, (0, 1), Tucker.of(START), rank=pb.AdaptiveRank(max_rank=2))
    assert solution.final.core.shape == (2, 2, 2)


def test_beside_a_matrix_and_a_number():
    A = np.eye(6, k=1) - np.eye(6)

    def system(t, y):
        T, X, c = y
        return c * RATES * T.dense(), c * (A @ X), -np.sin(t)

    y0 = Tucker.of(START), pb.LowRank.from_dense(np.ones((6, 4))), 2.0
    T, X, c = pb.solve(system, (0, 1), y0, rtol=1e-5).final
    assert distance(T.dense(), exact(1)) < 1e-5
    assert distance(X, scipy.linalg.expm((1 + np.sin(1)) * A) @ np.ones((6, 4))) < 1e-5
    assert c == pytest.approx(1 + np.cos(1), rel=1e-5)


def test_resuming_from_a_checkpoint(tmp_path):
    times = []

    def run(stop, start=START, g=f, **options):
        def stopping(t, Y):
            times.append(t)
            if t > stop:
                raise KeyboardInterrupt
            return g(t, Y)

        times.clear()
        return pb.solve(stopping, (0, 1), Tucker.of(start), t_eval=[0.2, 1], **options)

    with pytest.raises(KeyboardInterrupt):
        run(0.6, checkpoint=tmp_path)
    assert distance(pb.load(tmp_path).y[0].dense(), exact(0.2)) < 1e-6
    with pytest.raises(ValueError, match="y0 differs"):
        run(2, 1.001 * START, checkpoint=tmp_path)
    stopped = pb.load(tmp_path).stats.times[-1]
    resumed = run(2, checkpoint=tmp_path)
    assert min(times) >= stopped >= 0.2
    whole = run(2)
    assert resumed.stats.times == pytest.approx(whole.stats.times, rel=1e-6)
    assert np.array_equal(resumed.stats.ranks, whole.stats.ranks)
    assert distance(resumed.final.dense(), whole.final.dense()) < 1e-12
    with pytest.warns(RuntimeWarning, match="f has changed"):
        run(2, g=lambda t, Y: 1.001 * f(t, Y), checkpoint=tmp_path)


def test_saving(tmp_path):
    pb.save(tmp_path, Tucker.of(exact(1)))
    assert distance(pb.load(tmp_path).dense(), exact(1)) < 1e-13


@pytest.mark.parametrize("method", [None, "heun"])
def test_dense_output_and_events(tmp_path, method):
    options = {"dense_output": True, "events": lambda t, Y: Y.norm() - np.linalg.norm(exact(0.3))}
    solution = pb.solve(f, (0, 0.5), Tucker.of(START), rtol=1e-4, method=method, **options)
    assert solution.t_events[0] == pytest.approx([0.3], 1e-3)
    pb.save(tmp_path, solution)
    assert distance(pb.load(tmp_path).sol(0.123).dense(), exact(0.123)) < 1e-4
