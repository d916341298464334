"""Diffusion along a very long axis, on a Dask cluster whose workers spill to disk."""

from contextlib import ExitStack

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster

import common
import portabug as pb


def main():
    parser = common.parser(__doc__, n=1_000_000)
    parser.add_argument(
        "--scheduler", help="address of a running scheduler; by default one starts here"
    )
    parser.add_argument("--memory-limit", default="1GB", help="for each local worker")
    parser.set_defaults(backend="dask")
    options = common.arguments(parser)

    n, waves = options.n, 2 * np.pi * (options.n // np.array([20, 10, 5])) / options.n
    L = pb.operators.Stencil([1, -2, 1], [-1, 0, 1], n, periodic=True)
    with ExitStack() as stack:
        cluster = options.scheduler or stack.enter_context(
            LocalCluster(
                n_workers=2, threads_per_worker=1, host="127.0.0.1",
                dashboard_address="127.0.0.1:0", memory_limit=options.memory_limit,
            )
        )  # fmt: skip
        stack.enter_context(Client(cluster))
        # Made by the workers: no tall array ever exists on the client.
        xp = da if options.backend == "dask" else np
        U = np.sqrt(2 / n) * xp.cos(xp.arange(n)[:, None] * waves)
        y0 = pb.LowRank(U.rechunk((n // 4, 3)) if xp is da else U, np.ones(3), np.eye(50, 3))
        solution = pb.solve(
            lambda t, Y: L @ Y, (0, 0.3), y0, dt=0.1, rank=3, backend=options.backend
        )
        print(solution)

    exact = np.exp(-1.2 * np.sin(waves / 2) ** 2)
    common.check("error in the decay", abs(solution.final.singular_values() - exact).max(), 1e-5)


if __name__ == "__main__":
    main()
