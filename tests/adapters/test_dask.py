"""What is particular to Dask, checked by counting tasks, trips and bytes."""

import os
import signal
from collections import Counter

import numpy as np
import pytest
import scipy.sparse

import libraries
import portabug as pb
from oracles import distance, random_lowrank

da = pytest.importorskip("dask.array")
from dask.callbacks import Callback  # noqa: E402

from portabug_dask import DaskBackend, _scheduler  # noqa: E402

pytestmark = pytest.mark.dask

N, CHUNK, RANK = 4000, 250, 3
L = pb.operators.Stencil([1, -2, 1], [-1, 0, 1], N, periodic=True)


class Watch(Callback):
    """Records every task that computes something, and the largest array that any returns."""

    def __init__(self):
        self.runs, self.graphs, self.largest = Counter(), [], 0

    def _start(self, graph):
        self.graphs.append(len(graph))

    def _posttask(self, key, result, *_):
        self.runs[key] += 1
        for array in result if isinstance(result, tuple) else [result]:
            self.largest = max(self.largest, max(np.shape(array), default=0))


def chunked(rng, m=N):
    return random_lowrank(rng, N, m, RANK).to(DaskBackend(CHUNK))


def test_graphs_stay_the_same_and_nothing_runs_twice(rng):
    Y, source = chunked(rng), random_lowrank(rng, N, N, 1)
    A = pb.operators.wrap(scipy.sparse.eye_array(N, k=700))
    run = pb.steps(
        lambda t, Y: L @ Y + Y @ A + source - Y * Y, (0, 0.5), Y, dt=0.1, rank=RANK, method="heun"
    )
    next(run)
    tasks = []
    for _ in range(4):
        with Watch() as watch:
            state = next(run).y
        assert state.U.chunks == state.V.chunks == ((CHUNK,) * 16, (RANK,))
        assert len(state.U.dask) == 16
        assert max(watch.runs.values()) == 1
        assert watch.largest == CHUNK
        tasks.append(watch.runs.total())
    assert max(tasks) < 1.3 * min(tasks)


@pytest.mark.parametrize(
    "options",
    [
        {"dt": 0.1, "rank": RANK, "conserve": np.ones(300)},
        {"rtol": 0.01, "method": "bs3"},
        {"dt": 0.1, "rank": RANK, "method": pb.ProjectorSplitting(1)},
    ],
)
def test_no_tall_array_is_gathered(rng, monkeypatch, options):
    fetched, run = [], _scheduler._run
    monkeypatch.setattr(
        _scheduler,
        "_run",
        lambda arrays, k: fetched.extend(X.size for X in arrays[:k]) or run(arrays, k),
    )
    monkeypatch.setattr(da.Array, "compute", pytest.fail)
    Y = chunked(rng, 300)
    with Watch() as watch:
        next(pb.steps(lambda t, Y: L @ Y + np.tanh(Y) * Y.sum(axis=0), (0, 1), Y, **options))
    assert watch.largest <= 300
    assert 0 < max(fetched) < N


def test_both_sides_share_their_trips(rng, monkeypatch):
    trips, run = [], _scheduler._run
    monkeypatch.setattr(_scheduler, "_run", lambda *args: trips.append(1) or run(*args))

    def count(f):
        steps = pb.steps(f, (0, 1), chunked(rng), dt=0.1, rank=RANK)
        trips.clear()
        next(steps)
        return len(trips)

    assert count(lambda t, Y: L @ Y) == count(lambda t, Y: L @ Y + Y @ L) == 1 + 4 * 5


def test_fft_takes_a_few_columns_at_a_time(rng):
    X = da.from_array(rng.standard_normal((64, 8)), chunks=(16, 8))
    sizes = []
    with Callback(posttask=lambda key, result, *_: sizes.append(result.size)):
        DaskBackend().evaluate([], [DaskBackend().fft(X)])
    assert max(sizes) == 16 * 8


def test_selected_by_name(rng):
    result = pb.solve(
        lambda t, Y: -Y, (0, 1), np.eye(3), dt=1, rank=3, method="euler", backend="dask"
    )
    assert isinstance(result.final.U, da.Array)


def broken(tile):
    if tile.size > 1:
        raise ZeroDivisionError("inside a task")
    return tile


def test_failed_task_surfaces_locally(rng):
    with pytest.raises(ZeroDivisionError, match="inside a task"):
        pb.solve(lambda t, Y: pb.entrywise(broken, Y), (0, 1), chunked(rng), dt=1, rank=RANK)


@pytest.mark.cluster
def test_failed_task_surfaces_on_a_cluster(rng):
    with libraries.cluster():
        X = da.ones((8, 2), chunks=4).map_blocks(lambda x: 1 // 0, meta=np.ones((0, 0)))
        with pytest.raises(ZeroDivisionError):  # With nothing to fetch, only the status tells.
            DaskBackend().evaluate([], [X])
        with pytest.raises(ZeroDivisionError):
            pb.solve(
                lambda t, Y: pb.entrywise(lambda y: y / (1 // (y.size == 1)), Y),
                (0, 1),
                chunked(rng, 300),
                dt=1,
                rank=RANK,
            )


@pytest.mark.cluster
def test_killed_worker_gives_the_same_answer(rng):
    Y, options = random_lowrank(rng, N, 30, RANK), {"dt": 0.1, "rank": RANK, "method": "heun"}
    expected = pb.solve(lambda t, Y: L @ Y, (0, 0.3), Y, **options).final
    with libraries.cluster() as client:
        victims = [next(iter(client.run(os.getpid).values()))]

        def f(t, Y):
            if t > 0.15 and victims:
                os.kill(victims.pop(), signal.SIGKILL)
            return L @ Y

        result = pb.solve(f, (0, 0.3), Y, backend=DaskBackend(1000), **options).final
        assert not victims
        assert distance(result.to("numpy"), expected) < 1e-10


@pytest.mark.cluster
def test_task_that_kills_every_worker_is_an_integration_error(rng):
    import dask

    def deadly(tile):
        return tile if tile.size == 1 else os._exit(1)

    with dask.config.set({"distributed.scheduler.allowed-failures": 0}), libraries.cluster():
        Y = random_lowrank(rng, 30, 30, 2).to("dask")
        with pytest.raises(pb.IntegrationError, match="dask backend lost its work") as caught:
            pb.solve(
                lambda t, Y: pb.entrywise(deadly, Y) if t else Y,
                (0, 2),
                Y,
                dt=1,
                rank=2,
                method="euler",
            )
        assert caught.value.solution.stats.steps == 1
