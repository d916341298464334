"""Workers that pause, join late, or have another portabug. All listen on 127.0.0.1."""

import itertools
import os
import shutil
import subprocess
import sys
import threading
import time
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import portabug as pb
from oracles import distance

distributed = pytest.importorskip("distributed")
from portabug_dask import DaskBackend  # noqa: E402

pytestmark = pytest.mark.cluster

EULER = {"dt": 0.1, "rank": 1, "method": "euler"}


@contextmanager
def cluster_of_threads(workers):
    with (
        distributed.LocalCluster(
            n_workers=workers, threads_per_worker=1, processes=False, protocol="tcp://",
            host="127.0.0.1", memory_limit=0, dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as local,
        distributed.Client(local) as client,
    ):  # fmt: skip
        yield client


def decay(n, backend):
    y0 = pb.LowRank.from_factors(np.ones(n), np.ones(3))
    return pb.steps(lambda t, Y: -Y, (0, np.inf), y0, backend=backend, **EULER)


def after(run, count):
    """The state, from a thread that cannot hold up the tests if it hangs."""
    found = []
    thread = threading.Thread(
        target=lambda: found.extend(itertools.islice(run, count)), daemon=True
    )
    thread.start()
    thread.join(100)
    assert len(found) == count
    return found[-1].y


@pytest.mark.parametrize("is_busy", [False, True])
def test_run_goes_on_without_a_paused_worker(monkeypatch, is_busy):
    monkeypatch.setattr(pb._kinds.matrix.kind, "_STEPS_REMEMBERED", 3)
    with cluster_of_threads(2) as client:
        run, worker = decay(400, DaskBackend(50)), client.cluster.workers[0]
        after(run, 1)

        def pause():
            worker.status = distributed.Status.paused

        class PauseWithTasksLeft(distributed.WorkerPlugin):
            def transition(self, key, start, finish, **details):
                if finish == "ready" and distributed.Status.running == worker.status:
                    worker.loop.add_callback(pause)

        if is_busy:
            worker.plugins["pause"] = PauseWithTasksLeft()
        else:
            worker.loop.add_callback(pause)
        Y = after(run, 6)
        assert worker.status == distributed.Status.paused
        assert distance(Y.to("numpy"), np.full((400, 3), 0.9**7)) < 1e-13


@pytest.mark.parametrize(("n", "chunk_rows"), [(3 * 2**15, None), (600, 100)])
def test_workers_that_join_late_get_their_share(n, chunk_rows):
    with cluster_of_threads(0) as client:
        threading.Timer(0.5, client.cluster.scale, [1]).start()
        after(run := decay(n, DaskBackend(chunk_rows)), 1)
        client.cluster.scale(3)
        client.wait_for_workers(3)
        U = after(run, 1).U
        holders = client.who_has(distributed.futures_of(U))
        assert set(Counter(at[0] for at in holders.values()).values()) == {U.npartitions // 3}

        workers = client.cluster.workers.values()
        before, Y = [worker.state.executed_count for worker in workers], after(run, 2)
        assert all(
            worker.state.executed_count >= old + 4
            for worker, old in zip(workers, before, strict=True)
        )
        assert distance(Y.to("numpy"), np.full((n, 3), 0.9**4)) < 1e-13


@contextmanager
def process(tmp_path, fault, *arguments):
    """A scheduler or worker whose portabug is missing or different."""
    copy = shutil.copytree(Path(pb.__file__).parent, tmp_path / "portabug")
    with (copy / "__init__.py").open("a") as file:
        file.write("raise ImportError('no portabug')" if fault == "missing" else "OTHER = 1")
    command = [sys.executable, "-m", "dask", *arguments, "--host", "127.0.0.1", "--no-dashboard"]
    command += ["--dashboard-address", "127.0.0.1:0"]
    env = os.environ | {"PYTHONPATH": str(tmp_path)}
    with subprocess.Popen(command, cwd=tmp_path, env=env, stderr=subprocess.DEVNULL) as child:
        try:
            yield
        finally:
            child.kill()


@pytest.mark.parametrize(
    ("fault", "message"), [("missing", "cannot import portabug"), ("other", "has portabug with")]
)
@pytest.mark.parametrize("is_late", [False, True])
def test_unfit_worker_is_named(tmp_path, fault, message, is_late):
    with cluster_of_threads(1) as client:
        if is_late:
            after(run := decay(400, DaskBackend(50)), 2)
        with process(tmp_path, fault, "worker", client.scheduler.address, "--no-nanny"):
            client.wait_for_workers(2, timeout=60)
            with pytest.raises(RuntimeError, match=rf"the worker tcp://\S+ {message}") as caught:
                next(run) if is_late else decay(400, "dask")
        if is_late:
            assert caught.value.solution.stats.steps == 2


def test_unfit_scheduler_is_named(tmp_path):
    file = tmp_path / "scheduler.json"
    with process(tmp_path, "missing", "scheduler", "--port", "0", "--scheduler-file", str(file)):
        while not file.exists():
            time.sleep(0.1)
        with (
            distributed.Client(scheduler_file=str(file)),
            pytest.raises(RuntimeError, match="the scheduler cannot import portabug"),
        ):
            decay(400, "dask")


def test_each_member_of_a_system_spreads_to_late_workers():
    n, rates = 2**16, np.linspace(0, 1, 2**16)[:, None]
    y0 = tuple(pb.LowRank.from_factors(np.ones(n), np.ones(3)) for _ in range(2))
    L = pb.operators.Stencil([1, -2, 1], [-1, 0, 1], n)

    def run(backend):
        def f(t, y):
            return L @ y[0] - rates * y[1], y[0]

        options = {"dt": 0.1, "rtol": 1e-4, "method": "heun", "conserve": np.ones(3)}
        return pb.steps(f, (0, 1), y0, backend=backend, **options)

    with cluster_of_threads(1) as client:
        after(spread := run("dask"), 1)
        client.cluster.scale(2)
        client.wait_for_workers(2)
        for Y, expected in zip(after(spread, 3), after(run("numpy"), 4), strict=True):
            assert Y.U.npartitions == 2
            assert distance(Y.to("numpy"), expected) < 1e-10
