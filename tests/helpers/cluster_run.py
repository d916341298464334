"""A checkpointed run on a cluster, for the tests to kill: cluster_run.py SCHEDULER CHECKPOINT.

It prints a line for each call of f.
"""

import sys

import numpy as np

import portabug as pb

N = 300
L = pb.operators.Stencil([1, -2, 1], [-1, 0, 1], N)
Y0 = pb.LowRank.from_factors(*np.random.default_rng(0).normal(size=(2, N, 3)))
RATES = np.linspace(0, 0.3, N)
OPTIONS = {"dt": 0.1, "rank": 3, "method": "euler", "t_eval": [0, 0.3, 0.5, 2.3, 2.4, 2.6]}
CALLS = 26


def solve(watch=lambda: None, **options):
    def f(t, Y):
        watch()
        return L @ Y + Y @ L.T - RATES * Y

    return pb.solve(f, (0, 2.6), Y0, **OPTIONS, **options)


if __name__ == "__main__":
    from distributed import Client

    from portabug_dask import DaskBackend

    with Client(sys.argv[1]):
        try:
            solve(lambda: print(flush=True), checkpoint=sys.argv[2], backend=DaskBackend(100))
        except pb.IntegrationError as error:
            sys.exit(f"told: {error}")
