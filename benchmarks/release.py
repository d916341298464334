"""RK4 through `solve`, against the first release, with one thread and with two.

Each side has a process of its own, and they take turns. Name cases to run only those.
"""

import subprocess
import sys
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
import scipy.fft
from scipy.sparse.linalg import LinearOperator

import portabug as pb
from baselines import Linear
from first_release import unpacked
from measure import report, timed, with_threads

BUDGET, LEAST_ROUNDS = 10, 5
# Long enough for the idle threads of the other side's BLAS to have gone to sleep.
PAUSE = 0.15


def linear(n, r, dtype=np.float64):
    steps = 20 if n < 10_000 else 5
    return partial(Linear(n, r, dtype).solve, steps), steps


def after_growth(f, y0):
    """Twenty steps from t = 5, when all thirteen columns are in use."""
    Y = pb.solve(f, (0, 5), y0, dt=0.05, rank=13).final
    return lambda: pb.solve(f, (5, 6), Y, dt=0.05, rank=13).final, 20


def two_stream_by_hand(n=64):
    """2D2V with what the release has. It lacks operators along an axis, so these are SciPy's."""
    x, v = np.arange(n) * 10 * np.pi / n, (np.arange(n) - (n - 1) / 2) * 18 / n
    k = 2j * np.pi * np.fft.rfftfreq(n, 1 / n) * (np.arange(n // 2 + 1) < n // 2)

    def derivative(axis, length):
        D = scipy.fft.irfft(k[:, None] / length * scipy.fft.rfft(np.eye(n), axis=0), axis=0)

        def product(X):
            planes = X.T.reshape(-1, n, n)
            return (planes @ D.T if axis else D @ planes).reshape(-1, n * n).T

        return pb.operators.wrap(LinearOperator((n * n, n * n), product, matmat=product))

    Dx, Dv = ([derivative(axis, length) for axis in (0, 1)] for length in (10 * np.pi, 18))
    waves = np.meshgrid(np.r_[k, k[-2:0:-1].conj()] / (10 * np.pi), k / (10 * np.pi), indexing="ij")
    squares = abs(waves[0]) ** 2 + abs(waves[1]) ** 2
    poisson = [wave / np.where(squares, squares, 1) for wave in waves]
    speeds, weights = (np.repeat(v, n), np.tile(v, n)), np.full(n * n, (18 / n) ** 2)

    def f(t, Y):
        density = scipy.fft.rfft2((Y @ weights).reshape(n, n))
        fields = [scipy.fft.irfft2(symbol * density).reshape(-1, 1) for symbol in poisson]
        return sum(fields[i] * (Dv[i] @ Y.T).T - (Dx[i] @ Y) * speeds[i] for i in (0, 1))

    beams = (np.exp(-((v - 2.4) ** 2) / 2) + np.exp(-((v + 2.4) ** 2) / 2)) / np.sqrt(8 * np.pi)
    ripple = 1e-3 * np.cos(0.2 * x)
    density = 1 + ripple[:, None] + ripple
    return after_growth(f, pb.LowRank.from_factors(density.ravel(), np.kron(beams, beams)))


def two_stream_built_in():
    if not hasattr(pb.operators, "kron"):
        return two_stream_by_hand()
    plasma = pb.problems.vlasov_poisson(64, 64, dimensions=2)
    return after_growth(plasma.f, plasma.y0)


# How to make the run and count its steps, and the target.
CASES = {
    "n=4096,r=16": (partial(linear, 4096, 16), 2.2),
    "n=4096,r=32": (partial(linear, 4096, 32), 2.2),
    "n=65536,r=16": (partial(linear, 65536, 16), 2.2),
    "n=65536,r=32": (partial(linear, 65536, 32), 2.2),
    "complex128": (partial(linear, 65536, 16, np.complex128), 2),
    "float32": (partial(linear, 65536, 16, np.float32), 2),
    "2D2V": (two_stream_by_hand, 2),
    "2D2V,built-in": (two_stream_built_in, 2),
}


def serve(name):
    """Time one run for each line that comes in, and answer with its time a step and its norm."""
    run, steps = CASES[name][0]()
    print(pb.__file__, flush=True)
    for _ in sys.stdin:
        Y, duration = timed(run)
        print(duration / steps, Y.norm(), flush=True)


def ask(worker):
    time.sleep(PAUSE)
    print(file=worker.stdin, flush=True)
    return [float(word) for word in worker.stdout.readline().split()]


def compare(name, threads, folder, environment):
    with ExitStack() as stack:
        command, pipes = [sys.executable, __file__, "--serve", name], subprocess.PIPE
        workers = [
            stack.enter_context(
                subprocess.Popen(
                    command, stdin=pipes, stdout=pipes, text=True, env=with_threads(threads, base)
                )
            )
            for base in (None, environment)
        ]
        sources = [Path(worker.stdout.readline()).is_relative_to(folder) for worker in workers]
        assert sources == [False, True]
        rounds, deadline = [], time.perf_counter() + BUDGET
        while len(rounds) < LEAST_ROUNDS or time.perf_counter() < deadline:
            rounds.append([ask(worker) for worker in workers])
    (ours, theirs), norms = np.transpose(rounds)
    assert np.allclose(*norms, rtol=1e-4), norms
    detail = f"{np.median(ours) * 1e3:.1f} against {np.median(theirs) * 1e3:.1f} ms a step"
    label = f"speed-up on the release, {name}, threads={threads}"
    report(label, np.median(theirs / ours), at_least=CASES[name][1], detail=detail)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--serve"]:
        serve(sys.argv[2])
    else:
        with unpacked() as release:
            for case in sys.argv[1:] or CASES:
                for count in 1, 2:
                    compare(case, count, *release)
