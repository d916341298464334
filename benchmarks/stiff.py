"""ExponentialBUG at sizes where explicit steps are out of reach."""

import itertools
import resource
import time

import numpy as np
import scipy.fft

import portabug as pb
from measure import report


def lyapunov_error(problem, Y, t):
    """The relative distance from the exact solution, a strip at a time in the sine basis."""
    n = Y.shape[0]
    rates = -((n / np.pi * np.sin(np.arange(1, n + 1) * np.pi / (2 * n + 2))) ** 2)
    factors = [
        [scipy.fft.dst(X, 1, axis=0, norm="ortho") for X in (Z.U @ Z.S, Z.V)]
        for Z in (Y, problem.y0, problem.f.g.truncate())
    ]
    squares = np.zeros(2)
    for start in range(0, n, 256):
        rows = slice(start, start + 256)
        ours, X0, C = (A[rows] @ B.T for A, B in factors)
        z = rates[rows, None] + rates
        exact = np.exp(t * z) * X0 + np.expm1(t * z) / z * C
        squares += np.sum((ours - exact) ** 2), np.sum(exact**2)
    return np.sqrt(squares[0] / squares[1])


def lyapunov():
    for n in 256, 4096, 16384:
        problem, start = pb.problems.lyapunov(n), time.perf_counter()
        Y = pb.solve(
            problem.f, (0, 1), problem.y0, dt=0.02, rank=16, method=pb.ExponentialBUG(1)
        ).final
        detail = f"{time.perf_counter() - start:.1f} s"
        report(
            f"Lyapunov error after 50 steps, n={n}, r=16",
            lyapunov_error(problem, Y, 1),
            at_most=1e-6,
            detail=detail,
        )


def allen_cahn(n=65536):
    problem = pb.problems.allen_cahn(n)
    results = []
    for steps, rank in (20, 12), (40, 14), (80, 16):
        start = time.perf_counter()
        results.append(
            pb.solve(
                problem.f,
                (0, 10),
                problem.y0,
                dt=10 / steps,
                rank=rank,
                method=pb.ExponentialBUG(2),
            ).final
        )
        report(
            f"minutes for Allen–Cahn, n={n}, {steps} steps, r={rank}",
            (time.perf_counter() - start) / 60,
        )
    coarse, fine = ((Y - Z).norm() / Z.norm() for Y, Z in itertools.pairwise(results))
    report(
        "  order from the three runs",
        np.log2(coarse / fine),
        at_least=1.5,
        detail=f"differences {coarse:.1e}, {fine:.1e}",
    )
    report(
        "  peak resident GB of the process",
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
        at_most=2,
    )


def main():
    lyapunov()
    allen_cahn()


if __name__ == "__main__":
    main()
