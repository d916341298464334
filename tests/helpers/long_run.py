"""A checkpointed run for the tests to kill: long_run.py CHECKPOINT HOW COUNT."""

import os
import signal
import sys

import portabug as pb

PROBLEM = pb.problems.allen_cahn(24)
OPTIONS = {"t_span": (0, 2), "y0": PROBLEM.y0, "rtol": 1e-5, "t_eval": [0, 0.5, 1, 2]}


def solve(f=None, **changes):
    return pb.solve(PROBLEM.f if f is None else f(PROBLEM.f), **OPTIONS | changes)


def failing(function, count, fail):
    calls = iter(range(count - 1, -(10**9), -1))

    def wrapped(*args):
        if next(calls) == 0:
            fail()
        return function(*args)

    return wrapped


def kill():
    os.kill(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    path, how, count = sys.argv[1], sys.argv[2], int(sys.argv[3])
    if how == "kill in a write":
        os.fsync = failing(os.fsync, count, kill)
        solve(checkpoint=path)
    elif how == "kill in a step":
        pb._storage.checkpoint.SHORTEST_INTERVAL = pb._storage.checkpoint._WAIT_PER_WRITE = 0
        solve(lambda f: failing(f, count, kill), checkpoint=path)
    else:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        solve(
            lambda f: failing(f, count, lambda: signal.raise_signal(signal.SIGINT)), checkpoint=path
        )
