"""The runs behind section 4 of the paper, and how each is carried out."""

import json
import os
from dataclasses import astuple, dataclass
from functools import cache

import numpy as np
import scipy.integrate

import portabug as pb

ORDERS = {"midpoint": 2, "heun": 2, "ssp33": 3, "heun3": 3, "rk4": 4}
# Each rival, and the RK-BUG tableau that it is drawn against.
RIVALS = {"midpoint-bug": "midpoint", "prk-heun": "heun", "prk-heun3": "heun3"}


@dataclass(frozen=True)
class Study:
    end: float
    steps: tuple[float, ...]
    ranks: tuple[int, ...]
    min_rank: int = 10
    n: int = 128


# The paper's text gives the end times and the smallest steps. The ranks and other steps are ours.
FULL = {
    "allen_cahn": Study(10, (5e-2, 2.5e-2, 1e-2, 5e-3, 2.5e-3, 1e-3), (10, 15, 20, 25, 30)),
    "lyapunov": Study(10, (5e-4, 2.5e-4, 1e-4, 5e-5), (3, 5, 10, 15), min_rank=5),
    "dnls": Study(5, (1e-1, 5e-2, 2.5e-2, 1e-2, 5e-3), (5, 10, 15, 20, 30)),
    "vlasov_poisson": Study(50, (1e-2,), (25,)),
}
SHORT = {
    "allen_cahn": Study(10, (5e-2, 2.5e-2, 1.25e-2), (10, 15, 25)),
    "lyapunov": Study(0.05, (5e-4, 2.5e-4, 1.25e-4), (2, 3, 15), min_rank=5),
    "dnls": Study(5, (1e-1, 5e-2, 2.5e-2), (5, 10, 15)),
    "vlasov_poisson": Study(50, (2.5e-2,), (12,), n=64),
}


@dataclass(frozen=True)
class Run:
    problem: str
    n: int
    end: float
    coarsest: float
    method: str
    h: float
    rank: int
    variant: str = "fixed"  # Or "adaptive" from that rank on, or "conservative".

    def path(self, folder):
        return folder / "runs" / ("_".join(map(str, astuple(self))) + ".json")


def runs(problem, study):
    def run(*details):
        return Run(problem, study.n, study.end, study.steps[0], *details)

    if problem == "vlasov_poisson":
        (h,), (rank,) = study.steps, study.ranks
        return [run(m, h, rank, variant) for m in ORDERS for variant in ("fixed", "conservative")]
    fixed = [run(m, h, r) for m in [*ORDERS, *RIVALS] for r in study.ranks for h in study.steps]
    return fixed + [run(m, h, study.min_rank, "adaptive") for m in ORDERS for h in study.steps]


def alpha(problem, order):
    return {"allen_cahn": 10, "dnls": 100, "lyapunov": 1e5 if order == 2 else 1e9}[problem]


@cache
def reference(name, n, end, coarsest):
    """The times at which errors are measured, dense early on, and the solution at each."""
    count = round(end / coarsest)
    indices = np.r_[np.geomspace(1, count, 20), np.linspace(1, count, 40)]
    times, problem = coarsest * np.unique(indices.round()), getattr(pb.problems, name)(n)
    X, states = problem.y0.to_dense(), []
    if name == "lyapunov":
        rates, Q = np.linalg.eigh(problem.f.A.to_dense())
        rates, X, C = rates[:, None] + rates, Q.T @ X @ Q, Q.T @ problem.f.g.to_dense() @ Q
        return times, [
            Q @ (np.exp(t * rates) * X + np.expm1(t * rates) / rates * C) @ Q.T for t in times
        ]
    for span in zip([0, *times], times, strict=False):
        X = scipy.integrate.solve_ivp(
            lambda t, x: problem.f(t, x.reshape(n, n)).ravel(),
            span, X.ravel(), method="DOP853", rtol=1e-13, atol=1e-15,
        ).y[:, -1]  # fmt: skip
        states.append(X.reshape(n, n))
    return times, states


def convergence(run, backend):
    problem = getattr(pb.problems, run.problem)(run.n)
    times, states = reference(run.problem, run.n, run.end, run.coarsest)
    method, rank, exact = run.method, run.rank, iter(states)
    if method in RIVALS:
        method = pb.MidpointBUG() if method == "midpoint-bug" else pb.PRK(RIVALS[method])
    if run.variant == "adaptive":
        rank = pb.AdaptiveRank(alpha(run.problem, ORDERS[method]), min_rank=rank)
    solution = pb.solve(
        problem.f, (0, run.end), problem.y0, method=method, dt=run.h, rank=rank, t_eval=times,
        save=lambda t, Y: np.linalg.norm(Y.to("numpy").to_dense() - next(exact)), backend=backend,
    )  # fmt: skip
    stats, every = solution.stats, max(1, solution.stats.steps // 200)
    return {
        "error": max(solution.y),
        "mean_rank": stats.ranks.mean(),
        "times": stats.times[::every].tolist(),
        "ranks": stats.ranks[::every].tolist(),
    }


def conservation(run, backend):
    problem = pb.problems.vlasov_poisson(run.n, run.n)
    solution = pb.solve(
        problem.f, (0, run.end), problem.y0, method=run.method, dt=run.h, rank=run.rank,
        conserve=problem.W if run.variant == "conservative" else None,
        t_eval=np.linspace(0, run.end, 101), backend=backend,
        save=lambda t, Y: (problem.mass(Y), problem.momentum(Y), problem.field_energy(Y)),
    )  # fmt: skip
    mass, momentum, energy = np.transpose(solution.y)
    return {
        "times": solution.t.tolist(),
        "mass": np.abs(mass / mass[0] - 1).tolist(),
        "momentum": np.abs(momentum - momentum[0]).tolist(),
        "field_norm": np.sqrt(2 * energy).tolist(),
    }


def carry_out(run, folder, backend):
    """Do a run and keep its result. A result file is either whole or absent."""
    result = (conservation if run.problem == "vlasov_poisson" else convergence)(run, backend)
    partial = run.path(folder).with_suffix(f".{os.getpid()}.partial")
    partial.write_text(json.dumps(result))
    partial.replace(run.path(folder))
