"""RK4 through `solve`, set-up included, against Algorithm 2 as printed and against dense RK4."""

from functools import partial

import portabug as pb
from baselines import H, Linear, dense_rk4, printed_algorithm
from measure import report, seconds

# n = m, rank, steps in one run, and the speed-up to reach.
CASES = [(128, 10, 50, 1.2), (4096, 16, 10, 5), (65536, 16, 4, 10), (65536, 32, 3, 10)]


def main():
    for n, r, steps, target in CASES:
        problem = Linear(n, r)
        ours, printed = seconds(
            partial(problem.solve, steps), partial(printed_algorithm, problem, steps)
        )
        detail = f"{ours / steps * 1e3:.3g} against {printed / steps * 1e3:.4g} ms a step"
        report(
            f"speed-up on Algorithm 2, n={n}, r={r}", printed / ours, at_least=target, detail=detail
        )
        if n == 4096:
            Y, Z = problem.solve(steps), pb.LowRank(*printed_algorithm(problem, steps))
            report("  distance between the two results", (Y - Z).norm() / Z.norm(), at_most=1e-4)
            L, C, X = problem.L, problem.C[0] @ problem.C[1].T, problem.y0.to_dense()
            (dense,) = seconds(partial(dense_rk4, partial(dense_function, L, C), X, H))
            detail = f"{dense * 1e3:.4g} ms a dense step"
            report(
                f"speed-up on dense RK4, n={n}, r={r}",
                dense * steps / ours,
                at_least=50,
                detail=detail,
            )


def dense_function(L, C, t, X):
    return L @ X + X @ L.T + C


if __name__ == "__main__":
    main()
