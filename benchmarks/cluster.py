"""Dask against NumPy, and a run that does not fit in its cluster."""

import os
import time

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster

import portabug as pb
from baselines import H, Linear
from measure import report, seconds
from portabug_dask import _scheduler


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

    fetched, tasks, original = [], [], _scheduler._run

    def counted(arrays, count):
        fetched.append(sum(X.nbytes for X in arrays[:count]))
        tasks.append(
            len({key for X in arrays for key, task in X.dask.items() if isinstance(task, tuple)})
        )
        return original(arrays, count)

    taken = pb.steps(problem.f, (0, 1), on_dask, dt=H, rank=r)
    next(taken)
    _scheduler._run = counted
    next(taken)
    _scheduler._run = original
    report("  round trips in an RK4 step", len(fetched))
    report("  kB fetched by the client in a step", sum(fetched) / 1e3)
    report("  tasks in a step, for each row chunk", sum(tasks) / on_dask.U.numblocks[0])


def out_of_core(n=2**25, m=64, r=8):
    """Euler on X' = L X, from eigenvectors of the periodic L, so that the result is known."""
    waves = (np.arange(1, r + 1) * (n // 32)).astype(float)
    L = pb.operators.Stencil([1, -2, 1], [-1, 0, 1], n, periodic=True)
    growth = 1 - 4 * H * np.sin(np.pi * waves / n) ** 2
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, memory_limit="1GB", host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    )  # fmt: skip
    with cluster, Client(cluster) as client:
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
    out_of_core()


if __name__ == "__main__":
    main()
