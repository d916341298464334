"""RK4 through `solve`, set-up included, against Algorithm 2 as printed and against dense RK4."""

from functools import partial

import portabug as pb
from baselines import HOUSEHOLDER, H, Linear, dense_rk4, printed_algorithm
from measure import report, seconds

# n = m, rank, steps in our run and in the baseline's, which has no set-up, and the target.
CASES = [(128, 10, 50, 50, 1.2), (4096, 16, 20, 5, 5), (65536, 16, 8, 1, 10), (65536, 32, 5, 1, 10)]


def against_dense(problem, ours):
    Y, Z = problem.solve(5), pb.LowRank(*printed_algorithm(problem, 5))
    report("  distance between the two results", (Y - Z).norm() / Z.norm(), at_most=1e-9)
    L, C, X = problem.L, problem.C[0] @ problem.C[1].T, problem.y0.to_dense()
    (dense,) = seconds(lambda: dense_rk4(lambda t, X: L @ X + X @ L.T + C, X, H))
    report("  speed-up on dense RK4", dense / ours, at_least=50, detail=f"{dense * 1e3:.0f} ms")


def main():
    for n, r, steps, baseline_steps, target in CASES:
        problem = Linear(n, r)
        baselines = [partial(printed_algorithm, problem, baseline_steps, qr) for qr in HOUSEHOLDER]
        ours, *printed = seconds(partial(problem.solve, steps), *baselines)
        ours, printed = ours / steps, min(printed) / baseline_steps
        detail = f"{ours * 1e3:.1f} against {printed * 1e3:.1f} ms a step"
        label = f"speed-up on Algorithm 2, n={n}, r={r}"
        report(label, printed / ours, at_least=target, detail=detail)
        if n == 4096:
            against_dense(problem, ours)


if __name__ == "__main__":
    main()
