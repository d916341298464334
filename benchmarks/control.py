"""What a tolerance gives and costs on seeded problems, beside SciPy's RK45 on the full grid."""

import warnings

import numpy as np

import portabug as pb
from control_problems import FAMILIES, L, Problem, bump, drawn, source
from measure import report, seconds

SEEDS = 30


def needed_rank(X, error):
    sigma = np.linalg.svd(X, compute_uv=False)
    return np.count_nonzero(np.sqrt(np.cumsum(sigma[::-1] ** 2)) > error * np.linalg.norm(sigma))


def measured(problem, rtol):
    """The error over rtol, the rank over the promised one, and the calls over those of RK45."""
    states, _ = problem.dense("DOP853", 1e-13, 1e-15, np.linspace(0, problem.end, 9)[1:-1])
    atol = rtol * (abs(problem.start).mean() or 1e-3)
    _, calls = problem._replace(breaks=()).dense("RK45", rtol, atol)
    ours = pb.solve(problem.f, (0, problem.end), problem.start, rtol=rtol)
    error = np.linalg.norm(ours.final.to_dense() - states[-1]) / np.linalg.norm(states[-1])
    promised = 1.5 * max(needed_rank(X, rtol / 10) for X in (problem.start, *states)) + 3
    return error / rtol, ours.stats.ranks.max() / promised, ours.stats.nfev / calls


def distribution():
    rows = []
    for family in FAMILIES:
        rows += [measured(*drawn(family, seed)) for seed in range(SEEDS)]
        errors, _, calls = np.transpose(rows[-SEEDS:])
        detail = f"median {np.median(errors):.2g}; {np.median(calls):.1f} times the calls of RK45"
        report(f"{family.__name__}: largest error", errors.max(), at_most=10, detail=detail)
    errors, ranks, calls = np.transpose(rows)
    detail = "10, 90 and 99%: {:.2g}, {:.2g}, {:.2g}".format(*np.percentile(errors, [10, 90, 99]))
    report(f"median error of {len(rows)} runs", np.median(errors), at_least=0.1, detail=detail)
    report("  the same", np.median(errors), at_most=0.5)
    report("  largest rank over the promised one", ranks.max(), at_most=1)
    report("  median calls over those of RK45", np.median(calls))


def damped_forcing():
    rng = np.random.default_rng(0)
    C, X = source(rng), bump(rng)
    for periods in 10, 100, 400:
        problem = Problem(lambda t, Y: L @ Y - Y + np.cos(3 * t) * C, 2 * np.pi / 3 * periods, X)
        error, _, calls = measured(problem, 1e-6)
        label = f"{periods} periods of damped forcing: calls over RK45's"
        report(label, calls, at_most=2.5, detail=f"error {error:.2g}")


def members():
    matrix = pb.LowRank.from_dense(source(np.random.default_rng(0)))

    def run(member, count):
        y0 = matrix, *[member] * count
        return lambda: pb.solve(lambda t, y: tuple(-Z for Z in y), (0, 1), y0, rtol=1e-3)

    for name, member, count in ("numbers", 1.0, 40), ("matrices", matrix, 10):
        few, many = seconds(run(member, count), run(member, 10 * count))
        report(f"time with {10 * count} {name} over that with {count}", many / few, at_most=20)


if __name__ == "__main__":
    members()
    damped_forcing()
    with warnings.catch_warnings(record=True, action="always") as caught:
        distribution()
    report("  warnings", len(caught), detail="; ".join({str(x.message)[:26] for x in caught}))
