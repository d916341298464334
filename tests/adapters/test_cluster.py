"""Long runs on a cluster of processes, and what survives when its parts are killed."""

import gc
import itertools
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import cluster_run
import libraries
import portabug as pb
from cluster_run import RATES, Y0, L, N
from marks import seeds
from oracles import distance

da = pytest.importorskip("dask.array")
import dask  # noqa: E402

from portabug_dask import DaskBackend  # noqa: E402
from portabug_dask._anchors import _Anchor  # noqa: E402

pytestmark = pytest.mark.cluster

EULER = {"dt": 0.1, "rank": 3, "method": "euler"}
SOURCE = pb.LowRank.from_factors(RATES, RATES)


def heat(t, Y):
    return L @ Y + Y @ L.T - RATES * Y + SOURCE


@pytest.fixture
def client():
    with libraries.cluster() as running:
        yield running


def kill(client, *addresses):
    """Returns once the scheduler has noticed. The nannies start new workers."""
    for pid in client.run(os.getpid, workers=list(addresses)).values():
        os.kill(pid, signal.SIGKILL)
    while set(addresses) & set(client.nthreads()):
        time.sleep(0.02)


def wait_for_two_workers(client):
    """A nanny does not always bring its worker back. Another one then takes its place."""
    try:
        client.wait_for_workers(2, timeout=20)
    except TimeoutError:
        client.cluster.scale(len(client.cluster.worker_spec) + 1)
        client.wait_for_workers(2, timeout=60)


def busiest(client):
    held = client.has_what()
    return max(held, key=lambda address: len(held[address]))


def both_runs(f=heat, **options):
    on_cluster = pb.steps(f, (0, 100), Y0, backend=DaskBackend(100), **options)
    return on_cluster, pb.steps(f, (0, 100), Y0, **options)


def after(run, count):
    return list(itertools.islice(run, count))[-1].y


def test_failed_task_surfaces(client):
    X = da.ones((8, 2), chunks=4).map_blocks(lambda x: 1 // 0, meta=np.ones((0, 0)))
    with pytest.raises(ZeroDivisionError):  # With nothing to fetch, only the status tells.
        DaskBackend().evaluate([], [X])
    with pytest.raises(ZeroDivisionError):
        pb.solve(
            lambda t, Y: pb.entrywise(lambda y: y / (1 // (y.size == 1)), Y),
            (0, 1),
            Y0.to("dask"),
            **EULER,
        )


@pytest.mark.parametrize(
    "options",
    [
        EULER | {"method": "heun"},
        pytest.param({"rtol": 0.05, "max_step": 0.01, "method": "bs3"}, marks=pytest.mark.slow),
    ],
)
def test_scheduler_forgets_the_past(client, monkeypatch, options):
    monkeypatch.setattr(pb._kinds.matrix.kind, "_STEPS_REMEMBERED", 2)
    scheduler, sizes = client.cluster.scheduler, []
    A = 2 * L - L  # Its product is made by Dask's own operators.
    run, _ = both_runs(lambda t, Y: A @ Y - np.cos(t) * RATES * Y, **options)
    for _ in range(5):
        after(run, 2)
        gc.collect()
        time.sleep(0.2)  # For the messages that release results.
        groups = sum(len(span.groups) for span in scheduler.extensions["spans"].spans.values())
        anchors = sum(type(item) is _Anchor for item in gc.get_objects())
        sizes.append((len(scheduler.tasks), groups, anchors))
    (tasks, groups, anchors), (last_tasks, last_groups, last_anchors) = sizes[1], sizes[-1]
    assert last_anchors <= anchors + 1
    assert last_tasks <= 1.3 * tasks
    assert last_groups == groups


def test_workers_may_die_one_after_another(client):
    run, plain = both_runs(**EULER)
    for count in 2, 14, 2:  # Before the first anchor, right after it, and after its renewal.
        Y, expected = after(run, count), after(plain, count)
        kill(client, busiest(client))
        assert distance(Y.to("numpy"), expected) < 1e-12
        wait_for_two_workers(client)
    assert distance(after(run, 1).to("numpy"), after(plain, 1)) < 1e-12


def test_an_early_output_outlives_its_run_and_a_worker(client, monkeypatch):
    monkeypatch.setattr(pb._kinds.matrix.kind, "_STEPS_REMEMBERED", 2)
    options = {**EULER, "t_eval": [0.3], "save": lambda t, Y: (2 * Y).truncate().U}
    (U,) = pb.solve(heat, (0, 0.8), Y0, backend=DaskBackend(100), **options).y
    before = U.compute()
    kill(client, busiest(client))
    np.testing.assert_allclose(U.compute(), before, atol=1e-12)


def test_losing_all_workers_at_once_is_told(client, monkeypatch):
    monkeypatch.setattr(pb._kinds.matrix.kind, "_STEPS_REMEMBERED", 2)
    run, _ = both_runs(**EULER)
    after(run, 3)
    kill(client, *client.nthreads())
    with pytest.raises(pb.IntegrationError, match="both copies of a recent state are gone"):
        next(run)


def test_resumed_run_does_not_need_its_old_store(client, tmp_path):
    calls = itertools.count()

    def interrupt():
        if next(calls) == 4:
            raise KeyboardInterrupt

    def lose_a_worker():
        if next(calls) == 10:
            kill(client, busiest(client))

    with pytest.raises(KeyboardInterrupt):
        cluster_run.solve(interrupt, checkpoint=tmp_path)
    resumed = cluster_run.solve(lose_a_worker, checkpoint=tmp_path, backend=DaskBackend(100))
    assert next(calls) > 10
    for Y, expected in zip(resumed.y, cluster_run.solve().y, strict=True):
        assert distance(Y.to("numpy"), expected) < 1e-12


@pytest.mark.parametrize("change", [lambda path: pb.save(path, SOURCE), shutil.rmtree])
def test_loaded_matrix_is_never_read_from_another_store(client, tmp_path, change):
    pb.save(tmp_path / "y", pb.LowRank.from_factors(RATES + 1, RATES))
    Y = pb.load(tmp_path / "y", backend=DaskBackend(100))
    change(tmp_path / "y")
    kill(client, *client.nthreads())
    with pytest.raises(ValueError, match="replaced or deleted since it was opened"):
        Y.to("numpy")


def test_bare_vectors_and_constants_are_sent_once(client, monkeypatch):
    sent, from_array = [], da.from_array
    monkeypatch.setattr(da, "from_array", lambda x, **kw: sent.append(x) or from_array(x, **kw))
    rates, D = RATES.copy(), pb.operators.Diagonal(RATES**2)
    run, plain = both_runs(lambda t, Y: D @ Y + rates * Y + SOURCE + RATES[:, None], **EULER)
    after(run, 1)
    sent.clear()
    after(run, 3)
    assert not sent
    after(plain, 4)
    rates[7] = 5
    assert distance(after(run, 2).to("numpy"), after(plain, 2)) < 1e-12
    assert len(sent) == 1


def test_client_may_be_restarted_between_runs(client):
    A = pb.operators.wrap(da.eye(N, chunks=100))
    D = pb.operators.Diagonal(da.linspace(0, 1, N, chunks=100))

    def final():
        return pb.solve(lambda t, Y: heat(t, Y) + A @ Y @ D, (0, 0.2), Y0, **EULER, backend="dask")

    first, unmoved = final().final.to("numpy"), final().final
    client.restart()
    assert distance(final().final.to("numpy"), first) < 1e-13
    with pytest.raises(ValueError, match="restarted or closed"):
        unmoved.to("numpy")


@pytest.mark.parametrize("by_name", [False, True])
def test_client_may_be_chosen_in_the_configuration(client, by_name):
    from distributed import Client, futures_of

    with (
        Client(client.scheduler.address, set_as_default=False) as other,
        dask.config.set(scheduler="distributed" if by_name else other),
    ):
        Y = pb.solve(heat, (0, 0.2), Y0, **EULER, backend=DaskBackend(100)).final
        assert {future.client for future in futures_of(Y.U)} == {client if by_name else other}
        assert distance(Y.to("numpy"), pb.solve(heat, (0, 0.2), Y0, **EULER).final) < 1e-12


def test_matrix_of_local_threads_outlives_a_cluster():
    with dask.config.set(scheduler="threads"):
        Y = Y0.to(DaskBackend(100))
    with libraries.cluster():
        pb.solve(lambda t, Z: L @ Z + Y, (0, 0.2), Y, **EULER)
    with dask.config.set(scheduler="threads"):
        assert distance(Y.to("numpy"), Y0) == 0


def test_only_worker_may_die(monkeypatch):
    monkeypatch.setattr(pb._kinds.matrix.kind, "_STEPS_REMEMBERED", 2)
    with libraries.cluster(workers=1) as client:
        run, plain = both_runs(**EULER)
        after(run, 3)
        kill(client, busiest(client))
        assert distance(after(run, 2).to("numpy"), after(plain, 5)) < 1e-12


def test_task_that_kills_every_worker_is_an_integration_error():
    def f(t, Y):
        return pb.entrywise(lambda tile: tile if tile.size == 1 else os._exit(1), Y) if t else Y

    with dask.config.set({"distributed.scheduler.allowed-failures": 0}), libraries.cluster():
        with pytest.raises(pb.IntegrationError, match="dask backend lost its work") as caught:
            pb.solve(f, (0, 2), Y0.to("dask"), **EULER)
        assert caught.value.solution.stats.steps == 1


def run_with_faults(client, path, rng, count):
    """Start the run, and kill so many times. Returns whether it has finished all the same."""
    command = [sys.executable, cluster_run.__file__, client.scheduler.address, str(path)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        for _ in range(count):
            for _ in range(rng.integers(1, cluster_run.CALLS // 2)):
                process.stdout.readline()
            time.sleep(rng.uniform(0, 0.3))
            # A nanny gives up on a worker that dies while it starts.
            started = client.nthreads()
            nannies = [
                nanny
                for nanny in client.cluster.workers.values()
                if nanny.process
                and nanny.process.running.is_set()
                and nanny.worker_address in started
            ]
            if rng.random() < 0.35 or not nannies:
                process.kill()
                break
            os.kill(nannies[rng.integers(len(nannies))].pid, signal.SIGKILL)
        _, said = process.communicate(timeout=200)
    assert process.returncode in (0, -signal.SIGKILL) or b"told: " in said, said.decode()
    return process.returncode == 0


@pytest.mark.parametrize("seed", seeds(1, slow=99))
def test_random_faults_do_not_change_the_answer(client, tmp_path, seed):
    rng = np.random.default_rng(seed)
    assert any(run_with_faults(client, tmp_path, rng, count) for count in (3, 2, 0, 0))
    result, expected = pb.load(tmp_path), cluster_run.solve()
    assert np.array_equal(result.stats.times, expected.stats.times)
    assert max(itertools.starmap(distance, zip(result.y, expected.y, strict=True))) < 1e-11
