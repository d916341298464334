"""Work against precision, on the problems of the paper."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.integrate

import portabug as pb
from measure import report

RTOLS = 10.0 ** -np.arange(3, 10)


def dense(f, end, X, rtol, method="RK45"):
    flat = scipy.integrate.solve_ivp(
        lambda t, x: f(t, x.reshape(X.shape)).ravel(), (0, end), X.ravel(), method=method,
        rtol=rtol, atol=rtol * np.linalg.norm(X) / len(X), t_eval=[end],
    ).y  # fmt: skip
    return flat.reshape(X.shape)


def error(X, exact):
    return np.linalg.norm(X - exact) / np.linalg.norm(exact)


def work_precision(path=Path("output/work_precision.png")):
    figure, panels = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
    work, accuracy, ranks = panels
    for name, end in ("allen_cahn", 10), ("dnls", 5), ("lyapunov", 1):
        problem = getattr(pb.problems, name)()
        exact = dense(problem.f, end, problem.y0.to_dense(), 1e-13, "DOP853")
        tails = np.sqrt(np.cumsum(np.linalg.svd(exact, compute_uv=False)[::-1] ** 2))
        runs = [pb.solve(problem.f, (0, end), problem.y0, rtol=rtol) for rtol in RTOLS]
        errors = np.array([error(run.final.to_dense(), exact) for run in runs])
        needed = np.array([np.count_nonzero(tails > rtol / 10 * tails[-1]) for rtol in RTOLS])
        used = np.array([run.final.rank for run in runs])
        report(f"largest error over rtol, {name} to t={end}", max(errors / RTOLS), at_most=10)
        report(
            "  final rank over 1.5 × needed + 3, at most", max(used / (1.5 * needed + 3)), at_most=1
        )
        report(
            "  largest error over that at the looser rtol", max(errors[1:] / errors[:-1]), at_most=1
        )
        work.loglog([run.stats.nfev for run in runs], errors, "o-", label=name)
        accuracy.loglog(RTOLS, errors, "o-")
        ranks.plot(needed, used, "o-")
    accuracy.loglog(RTOLS, RTOLS, "k--", linewidth=1)
    ranks.axline((0, 0), slope=1, color="k", linestyle="--", linewidth=1)
    work.set(xlabel="calls of f", ylabel="relative error at the end")
    accuracy.set(xlabel="rtol", ylabel="relative error at the end")
    ranks.set(xlabel="exact solution's rank at rtol/10", ylabel="final rank")
    work.xaxis.set_minor_formatter("")
    work.set_xlim(1e2, 1e4)
    figure.legend(loc="outside upper center", ncols=3)
    path.parent.mkdir(exist_ok=True)
    plt.savefig(path, dpi=90)


if __name__ == "__main__":
    work_precision()
