"""What is particular to Dask, checked by counting tasks, trips and bytes."""

import operator
import subprocess
import sys
from collections import Counter
from functools import partial

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import portabug as pb
from features import smooth
from oracles import distance, random_lowrank
from portabug.backend import bucket_sums

da = pytest.importorskip("dask.array")
import dask  # noqa: E402
from dask.callbacks import Callback  # noqa: E402

from portabug_dask import DaskBackend, _trips  # noqa: E402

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
            if np.ndim(array) == 2:
                self.largest = max(self.largest, *array.shape)


def chunked(rng, m=N):
    return random_lowrank(rng, N, m, RANK).to(DaskBackend(CHUNK))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("import dask.array, dask._task_spec as t; del t.Alias", "needs dask._task_spec.Alias"),
        ("dask.config.set({'array.query-planning': True})", "array.query-planning: turn that off"),
    ],
)
def test_a_dask_that_cannot_serve_is_named(change, message):
    script = f"import dask; {change}; import portabug_dask"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert message in done.stderr.splitlines()[-1]


def test_graphs_stay_the_same_and_nothing_runs_twice(rng):
    Y, source = chunked(rng), random_lowrank(rng, N, N, 1)
    A = pb.operators.wrap(scipy.sparse.eye_array(N, k=700))
    run = pb.steps(
        lambda t, Y: L @ Y + Y @ A + source - Y * Y, (0, 0.8), Y, dt=0.1, rank=RANK, method="heun"
    )
    for _ in range(4):  # The first and the fourth step check f as well.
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
    fetched, run = [], _trips.run

    def watched(*arrays):
        chunks, kept = run(*arrays)
        fetched.extend(np.size(chunk) for group in chunks for chunk in group)
        return chunks, kept

    monkeypatch.setattr(_trips, "run", watched)
    monkeypatch.setattr(da.Array, "compute", pytest.fail)
    Y = chunked(rng, 300)
    with Watch() as watch:
        next(pb.steps(lambda t, Y: L @ Y + np.tanh(Y) * Y.sum(axis=0), (0, 1), Y, **options))
    assert watch.largest <= 300
    assert 0 < max(fetched) < N


@pytest.mark.parametrize("dtype", [np.float64, np.complex128, np.float32])
def test_trips_and_tasks_of_a_step(rng, monkeypatch, dtype):
    trips, run = [], _trips.run
    monkeypatch.setattr(_trips, "run", lambda *args: trips.append(1) or run(*args))
    U, _, V = (X := random_lowrank(rng, N, N, 6, dtype)).U, X.S, X.V
    Y, C = pb.LowRank(U, np.logspace(0, -5, 6), V), random_lowrank(rng, N, N, 2, dtype)
    plain, steps = (
        pb.steps(lambda t, Y: L @ Y + Y @ L + C, (0, 1), y0, dt=0.1, rank=6)
        for y0 in (Y, Y.to(DaskBackend(CHUNK)))
    )
    next(steps), next(plain)
    trips.clear()
    with Watch() as watch:
        result = next(steps).y
    assert len(trips) == 2 * 4 + 1
    assert watch.runs.total() == 42 * N // CHUNK
    assert distance(result.to("numpy"), next(plain).y) < 300 * np.finfo(dtype).eps


@pytest.mark.parametrize(("term", "added"), [(lambda Y: Y**5, 2), (np.sin, 3)])
def test_trips_of_a_sampled_term(monkeypatch, term, added):
    """Once the lines are known. No trip fetches as much as a chunk of a factor."""
    trips, fetched, run = [], [], _trips.run

    def watched(*arrays):
        chunks, kept = run(*arrays)
        trips[-1] += 1
        fetched.extend(len(chunk) for group in chunks for chunk in group if np.ndim(chunk) == 2)
        return chunks, kept

    y0 = smooth(N, N, rank=6).to(DaskBackend(4 * CHUNK))
    steps = pb.steps(lambda t, Y: L @ Y + term(Y), (0, 1), y0, dt=1e-3, rank=6)
    next(steps), next(steps)
    monkeypatch.setattr(_trips, "run", watched)
    for _ in range(3):
        trips.append(0)
        next(steps)
    assert min(trips) <= 2 * 4 + 1 + 4 * added
    assert max(fetched) < CHUNK


@pytest.mark.parametrize("scale", [1, 1e-9])
def test_directions_that_the_sketch_cannot_see_are_kept(rng, scale):
    # The sketch for a basis of three columns has fifty rows.
    seen = bucket_sums(50, 0, np.eye(N))
    hidden = np.pad(scipy.linalg.null_space(seen[:, :60])[:, 0], (0, N - 60))
    columns = np.column_stack([scale * hidden, rng.normal(size=N) / N**0.5])
    C = pb.LowRank.from_factors(columns, rng.normal(size=(N, 2)) / N**0.5)
    Y = random_lowrank(rng, N, N, RANK)
    Y = pb.LowRank(np.where(np.arange(N)[:, None] < 60, 0, Y.U), [1, 1e-12, 1e-12], Y.V)
    plain, ours = (
        pb.solve(lambda t, Y: C - Y, (0, 0.5), y0, dt=0.5, rank=RANK, method="euler").final
        for y0 in (Y, Y.to(DaskBackend(CHUNK)))
    )
    assert plain.singular_values()[2] > 1e-3 * scale
    assert distance(ours.to("numpy"), plain) < 1e-13


def counted(array, calls):
    chunks = (1000, *array.shape[1:])
    return da.from_array(array, chunks).map_blocks(lambda x: calls.append(1) or x, meta=array[:0])


@pytest.mark.parametrize(
    "term",
    [
        lambda v, A: partial(operator.matmul, pb.operators.Diagonal(v)),
        lambda v, A: lambda Y, B=pb.operators.wrap(A): B @ (B.T @ Y),  # noqa: B008
        lambda v, A: lambda Y: v[:, None] * Y,
        lambda v, A: lambda Y: Y / (2 + v),
        lambda v, A: lambda Y: Y + v,
    ],
)
def test_lazy_constants_are_computed_once(rng, term):
    v, A, calls = rng.uniform(size=N), rng.normal(size=(N, 5)) / 100, []
    Y, options = random_lowrank(rng, N, N, RANK), {"dt": 0.1, "rank": RANK, "method": "heun"}
    lazy, plain = term(counted(v, calls), counted(A, calls)), term(v, A)
    result = pb.solve(lambda t, Y: lazy(Y), (0, 0.4), Y.to(DaskBackend(CHUNK)), **options).final
    assert len(calls) == N // 1000
    expected = pb.solve(lambda t, Y: plain(Y), (0, 0.4), Y, **options).final
    assert distance(result.to("numpy"), expected) < 1e-12


def test_a_name_that_outlasts_its_data_gives_no_stale_result():
    data = np.eye(4)
    lazy = da.map_blocks(data.copy, chunks=((4,), (4,)), name="file", meta=data[:0, :0])
    first = pb.operators.wrap(lazy)
    assert (first @ da.ones(4)).sum().compute() == 4
    DaskBackend().evaluate([first @ da.ones(4)])
    data *= 2
    again = pb.operators.wrap(lazy.copy())
    assert DaskBackend().evaluate([again @ da.ones(4)])[0][0].sum() == 8


def test_factors_cannot_be_written_through(rng):
    Y = chunked(rng)
    before, U = Y.to("numpy"), Y.U
    U[0] = 7
    assert distance((1 * Y).truncate().to("numpy"), before) < 1e-13


@pytest.mark.parametrize("form", ["unknown chunks", "xarray"])
def test_other_forms_are_not_gathered(rng, monkeypatch, form):
    monkeypatch.setattr("portabug_dask._backend._MOST_ROWS", CHUNK)

    def put(array):
        lazy = da.from_array(array, (CHUNK, *array.shape[1:]))
        if form == "xarray":
            return pytest.importorskip("xarray").DataArray(lazy)
        return lazy[da.arange(len(array), chunks=CHUNK) >= 0]

    def solved(put):
        y0, rates = pb.LowRank.from_factors(put(U), put(V)), put(v)
        D, A = pb.operators.Diagonal(rates), pb.operators.wrap(put(U))
        f = lambda t, Y: D @ Y + Y * rates + A @ (A.T @ Y) * (Y @ rates).sum() / N**3  # noqa: E731
        return pb.solve(f, (0, 0.1), y0, dt=0.1, rank=2, conserve=put(V[:, :1])).final

    (U, V), v = rng.normal(size=(2, N, 2)), rng.normal(size=N)
    with Watch() as watch:
        result = solved(put)
    assert result.U.chunks[0] == (CHUNK,) * 16
    assert watch.largest == CHUNK
    assert distance(result.to("numpy"), solved(np.array)) < 1e-12
    assert distance(pb.LowRank.from_dense(put(U)).to("numpy"), U) < 1e-13


def test_scheduler_of_processes_is_refused():
    with dask.config.set(scheduler="processes"), pytest.raises(ValueError, match="'threads'"):
        pb.solve(pytest.fail, (0, 1), np.eye(3), backend="dask")


class DeviceChunk:
    __module__ = "cupy"
    dtype, shape, ndim = np.dtype(float), (0, 0), 2

    def __getitem__(self, key):
        return self


@pytest.mark.parametrize(
    ("kind", "meta"), [("cupy", DeviceChunk()), ("masked", np.ma.ones((0, 0)))]
)
def test_other_chunks_are_refused(kind, meta):
    lazy = da.ones((4, 4))
    lazy._meta = meta
    with pytest.raises(TypeError, match=kind):
        pb.solve(pytest.fail, (0, 1), lazy)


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
