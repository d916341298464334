"""RK4 through `solve`, set-up included, against Algorithm 2 as printed and against dense RK4."""

import itertools
from functools import partial

import numpy as np
from threadpoolctl import ThreadpoolController, threadpool_limits

import portabug as pb
from baselines import HOUSEHOLDER, H, Linear, dense_rk4, printed_algorithm, with_neighbours
from measure import in_turns, report, seconds

# n = m, the rank, the steps that each side takes, and the target.
CASES = [(128, 10, 50, 1.2), (4096, 16, 10, None), (65536, 16, 4, None), (65536, 32, 4, None)]
# Finding the libraries takes as long as a small step, so it is done once.
LIBRARIES = ThreadpoolController()


def baseline(problem, route, numpy_threads, scipy_threads, steps):
    """The wheels of NumPy and SciPy each bring a BLAS, and their threads compete."""
    own = [found.filepath for found in LIBRARIES.lib_controllers if "numpy" in found.filepath]
    numpy_blas = LIBRARIES.select(filepath=own)
    with LIBRARIES.limit(limits=scipy_threads), numpy_blas.limit(limits=numpy_threads):
        return printed_algorithm(problem, steps, HOUSEHOLDER[route])


def fastest_baseline(problem, threads, steps):
    """The best route to a QR and the best use of the threads, from a short trial of each."""
    settings = list(itertools.product(HOUSEHOLDER, {1, threads}, {1, threads}))
    trials = [partial(baseline, problem, *setting, max(1, steps // 5)) for setting in settings]
    return settings[np.argmin(seconds(*trials, least=1))]


def against_dense(problem):
    Y, Z = problem.solve(5), pb.LowRank(*printed_algorithm(problem, 5))
    report("  distance between the two results", (Y - Z).norm() / Z.norm(), at_most=1e-9)
    C, X = problem.C[0] @ problem.C[1].T, problem.y0.to_dense()

    def dense_steps(Z=X):
        for _ in range(3):
            Z = dense_rk4(lambda t, X: with_neighbours(C - 4 * X, X), Z, H)

    ours, dense = in_turns(partial(problem.solve, 3), dense_steps).T / 3
    detail = f"{np.median(dense) * 1e3:.0f} ms a step"
    report("  speed-up on dense RK4", np.median(dense / ours), at_least=50, detail=detail)


def main():
    for (n, r, steps, target), threads in itertools.product(CASES, (1, 2)):
        problem = Linear(n, r)
        with threadpool_limits(threads):
            best = fastest_baseline(problem, threads, steps)
            runs = partial(problem.solve, steps), partial(baseline, problem, *best, steps)
            ours, printed = in_turns(*runs).T / steps * 1e3
            detail = f"{np.median(ours):.1f} against {np.median(printed):.1f} ms a step, by {best}"
            label = f"speed-up on Algorithm 2, n={n}, r={r}, threads={threads}"
            report(label, np.median(printed / ours), at_least=target, detail=detail)
            if n == 4096:
                against_dense(problem)


if __name__ == "__main__":
    main()
