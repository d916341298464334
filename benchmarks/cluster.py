"""Dask against NumPy, a long run, and a run that does not fit in its cluster."""

import os
import time
import uuid

import dask
import dask.array as da
import numpy as np
import psutil
from dask.callbacks import Callback
from distributed import Client, LocalCluster

import portabug as pb
from baselines import H, Linear
from measure import report, seconds
from portabug_dask import _trips


def against_numpy(n=1_000_000, r=8, steps=3):
    problem = Linear(n, r)
    on_dask = problem.y0.to("dask")

    def run(y0):
        return pb.solve(problem.f, (0, steps * H), y0, dt=H, rank=r)

    ours, plain = seconds(lambda: run(on_dask), lambda: run(problem.y0))
    detail = f"{ours / steps:.3g} against {plain / steps:.3g} s a step"
    report(
        f"time on Dask's threads over NumPy's, n={n}, r={r}",
        ours / plain,
        at_most=1.5,
        detail=detail,
    )

    fetched, tasks, original = [], [], _trips.run

    def counted(*arrays):
        chunks, kept = original(*arrays)
        fetched.append(sum(chunk.nbytes for group in chunks for chunk in group))
        return chunks, kept

    taken, count = pb.steps(problem.f, (0, 1), on_dask, dt=H, rank=r), on_dask.U.numblocks[0]
    next(taken)
    _trips.run = counted
    with Callback(posttask=lambda *_: tasks.append(1)):
        next(taken)
    _trips.run = original
    report("  round trips in an RK4 step", len(fetched), at_most=10)
    report("  kB fetched by the client in a step, for each row chunk", sum(fetched) / 1e3 / count)
    report("  tasks in a step, for each row chunk", len(tasks) / count, at_most=43)


def two_workers(memory_limit):
    return LocalCluster(
        n_workers=2, threads_per_worker=1, memory_limit=memory_limit, host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    )  # fmt: skip


def fill_key_cache():
    """Dask caches the prefixes of its last 100,000 keys, which this run would only just fill."""
    for i in range(100_000):
        dask.utils.key_split(("filler", uuid.uuid4().hex, i))


def long_run(n=2**18, m=300, steps=1000):
    """RK4 with a bare vector of 2 MB in f. The scheduler shares a process with the client."""
    rng = np.random.default_rng(0)
    L, rates = pb.operators.Stencil([1, -2, 1], [-1, 0, 1], n), rng.random((n, 1))
    y0 = pb.LowRank.from_factors(rng.normal(size=(n, 3)), rng.normal(size=(m, 3)))
    # Dask's logs are bounded, but at their usual length they take the whole run to fill.
    short_logs = dask.config.set({"distributed.admin.low-level-log-length": 50})
    with short_logs, two_workers("4GB") as cluster, Client(cluster) as client:
        fill_key_cache()
        client.run(fill_key_cache)
        processes = [psutil.Process(pid) for pid in (os.getpid(), *client.run(os.getpid).values())]
        taken = pb.steps(
            lambda t, Y: L @ Y - rates * Y, (0, steps / 100), y0, dt=0.01, rank=3, backend="dask"
        )
        sizes = np.array(
            [
                [len(cluster.scheduler.tasks), *(p.memory_info().rss / 1e6 for p in processes)]
                for _ in taken
            ]
        )
    early, late = sizes[steps // 5 : 3 * steps // 10].max(0), sizes[-steps // 10 :].max(0)
    names = (
        "tasks on the scheduler",
        "MB of scheduler and client",
        "MB of a worker",
        "MB of another",
    )
    for name, before, after in zip(names, early, late, strict=True):
        label = f"{name}, the last tenth of {steps} steps over the third"
        report(label, after / before, at_most=1.1, detail=f"{after:.0f} against {before:.0f}")


def out_of_core(n=2**25, m=64, r=8):
    """Euler on X' = L X, from eigenvectors of the periodic L, so that the result is known."""
    waves = (np.arange(1, r + 1) * (n // 32)).astype(float)
    L = pb.operators.Stencil([1, -2, 1], [-1, 0, 1], n, periodic=True)
    growth = 1 - 4 * H * np.sin(np.pi * waves / n) ** 2
    with two_workers("1GB") as cluster, Client(cluster) as client:
        workers, start = client.run(os.getpid), time.perf_counter()
        U = da.arange(n, chunks=2**18)[:, None].map_blocks(
            lambda i: np.sqrt(2 / n) * np.cos(2 * np.pi * (i * waves % n) / n),
            chunks=(2**18, r), dtype=float,
        )  # fmt: skip
        y0 = pb.LowRank(U, np.ones(r), np.eye(m, r))
        Y = pb.solve(
            lambda t, Y: L @ Y, (0, 2 * H), y0, dt=H, rank=r, method="euler", t_eval=[]
        ).final
        detail = f"{time.perf_counter() - start:.0f} s for the start and two Euler steps"
        report("size of U over the cluster's memory", U.nbytes / 2e9, at_least=1, detail=detail)
        report(
            "  error in the singular values",
            abs(Y.singular_values() - growth**2).max(),
            at_most=1e-12,
        )
        report(
            "  workers restarted",
            len(set(workers.values()) - set(client.run(os.getpid).values())),
            at_most=0,
        )


def main():
    against_numpy()
    long_run()
    out_of_core()


if __name__ == "__main__":
    main()
