"""Runs whose times, ranks, calls and results are on record, so that a refactoring can be checked.

`python tests/helpers/pinned_runs.py` renews the record, after a change meant to alter runs.
With `--digests` it prints a digest of every bit of each run, to compare two trees on one machine.
"""

import hashlib
import json
import os
import sys
import warnings
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

import portabug as pb
from portabug.operators import Stencil

RECORD = Path(__file__).with_name("pinned.json")


def bumps(n, m, dtype=float):
    x, y = np.linspace(-1, 1, n)[:, None], np.linspace(-1, 1.5, m)[:, None]
    k = np.arange(1, 4)
    A, B = np.exp(-k * (x - 0.1 * k) ** 2) / k**2, np.cos(k * y + 0.3 * k)
    return pb.LowRank.from_factors(A.astype(dtype), B.astype(dtype))


def second_difference(n, rate=1.0):
    return Stencil(rate * np.array([1.0, -2.0, 1.0]), [-1, 0, 1], n)


def reaction(n=40, m=30, dtype=float, rate=1.0):
    A, B = second_difference(n, rate), second_difference(m, rate)
    c = np.linspace(0, 1, n, dtype=dtype)[:, None]
    return lambda t, Y: A @ Y + Y @ B.T + c * Y - Y * Y / 4, bumps(n, m, dtype)


def forced(n=40, m=30):
    f, y0 = reaction(n, m)
    source = pb.LowRank.from_factors(np.sin(np.arange(n) / 5), np.linspace(1, 2, m))
    return lambda t, Y: f(t, Y) + (np.cos(3 * t) + (t > 0.4)) * source, y0


def saturating(n=400, m=350):
    A = second_difference(n)
    return lambda t, Y: A @ Y - np.tanh(Y), bumps(n, m)


def semilinear():
    A, B = second_difference(40, 300), second_difference(30, 200)
    return pb.Semilinear(A, B, lambda t, Y: np.cos(t) * Y - Y * Y), bumps(40, 30)


def split():
    A, B = second_difference(40, 300), second_difference(30, 200)
    return pb.Split(lambda t, Y: A @ Y + Y @ B.T, lambda t, Y: Y - Y * Y), bumps(40, 30)


def solved_split():
    rates = np.linspace(1, 500, 40)[:, None]
    f = pb.Split(lambda t, Y: -rates * Y, bumps(40, 30), lambda t, g, R: R / (1 + g * rates))
    return f, 2 * bumps(40, 30)


def lindblad(n=12):
    a = np.diag(np.sqrt(np.arange(1.0, n)), 1)
    G = -1j * (a + a.T) - 0.25 * a.T @ a
    psi = np.exp(-((np.arange(n) - 2.0) ** 2) / 2 + 0.3j * np.arange(n))
    y0 = pb.LowRank.from_factors(psi, psi / np.vdot(psi, psi))
    return lambda t, Y: G @ Y + Y @ G.conj().T + 0.5 * a @ Y @ a.T, y0


def lyapunov(n=40):
    A, b = second_difference(n, 50), np.exp(-(np.linspace(-2, 3, n) ** 2))
    Q = pb.LowRank.from_factors(b, b)
    return pb.Semilinear(A, A.T, Q), pb.LowRank.from_factors(b**2, b**2)


def system(rate=1.0):
    A, w = second_difference(20, rate), np.linspace(0, 1, 15)

    def f(t, y):
        X, v, c = y["X"], y["v"], y["c"]
        return {"X": A @ X - c * v[:, None] * X, "v": X @ w / 9 - rate * v, "c": np.sin(t) - c}

    return f, {"X": bumps(20, 15), "v": np.zeros(20), "c": 1.0}


def two_densities():
    g, rho = lindblad()

    def f(t, y):
        return g(t, y[0]) + (y[1] - y[0]) / 3, g(t, y[1]) * y[2], -y[2]

    return f, (rho, rho.conj().truncate(), 1.0)


class Heun(pb.Method):
    order = 2

    def step(self, f, t, Y, h, truncate):
        F = f(t, Y)
        return Y + h / 2 * (F + f(t + h, truncate(Y + h * F)))


class Twice(pb.ImplicitBUG):
    def step(self, f, t, Y, h, truncate):
        half = super().step(f, t, Y, h / 2, truncate)
        return super().step(f, t + h / 2, half, h / 2, truncate)


LOOSE, FIXED = {"rtol": 1e-4}, {"dt": 0.05, "rank": 6}
RUNS = {
    "automatic": (reaction, {"rtol": 1e-7}),
    "outputs": (reaction, {**LOOSE, "t_eval": [0, 0.013, 0.5, 1], "max_step": 0.2}),
    "backward": (reaction, {**LOOSE, "t_span": (0.2, 0), "atol": 1e-5}),
    "late start": (forced, {**LOOSE, "t_span": (1e9, 1e9 + 1)}),
    "unseen jump": (forced, {"rtol": 1e-3}),
    "named jump": (forced, {**LOOSE, "jumps": [0.4]}),
    "single precision": (lambda: reaction(dtype=np.float32), {"dt": 0.05, "rank": 2}),
    "long bases": (lambda: reaction(1500, 1200), LOOSE),
    "rk4": (reaction, FIXED),
    "zero weights": (reaction, {**FIXED, "method": "heun3"}),
    "extrapolated": (forced, {"rtol": 1e-3, "method": "heun", "jumps": [0.4]}),
    "the paper's rank": (reaction, {"dt": 0.05, "rank": pb.AdaptiveRank(1.0, min_rank=3)}),
    "rank limit": (reaction, {"rtol": 1e-5, "rank": pb.AdaptiveRank(max_rank=3)}),
    "conserve": (reaction, {**LOOSE, "conserve": np.ones(30)}),
    "sampled": (saturating, LOOSE),
    "sampled with dt": (saturating, {"dt": 0.1, "rank": 5}),
    "projected": (reaction, {**LOOSE, "method": pb.PRK("heun")}),
    "projected with dt": (reaction, {**FIXED, "method": pb.PRK()}),
    "midpoint": (reaction, {**FIXED, "method": pb.MidpointBUG()}),
    "parallel": (reaction, {"dt": 0.05, **LOOSE, "method": pb.ParallelBUG()}),
    "projector splitting": (reaction, {**FIXED, "method": pb.ProjectorSplitting()}),
    "own method": (split, {"dt": 5e-4, "t_span": (0, 0.01), **LOOSE, "method": Heun()}),
    "own method under control": (reaction, {"rtol": 1e-3, "method": Heun()}),
    "subclass": (semilinear, {"dt": 0.1, **LOOSE, "method": Twice()}),
    "implicit": (lambda: reaction(rate=300), {"rtol": 1e-2, "method": pb.ImplicitBUG()}),
    "implicit, conserve": (
        split,
        {"dt": 0.1, **LOOSE, "method": pb.ImplicitBUG(3), "conserve": np.ones(30)},
    ),
    "implicit, own solve": (solved_split, {"rtol": 1e-3, "method": pb.ImplicitBUG()}),
    "implicit, positive": (
        lyapunov,
        {**LOOSE, "method": pb.ImplicitBUG(), "structure": "positive"},
    ),
    "exponential": (semilinear, {"rtol": 1e-3, "method": pb.ExponentialBUG()}),
    "exponential, split": (split, {"dt": 0.1, **LOOSE, "method": pb.ExponentialBUG(3)}),
    "exponential, hermitian": (
        lyapunov,
        {"dt": 0.2, **LOOSE, "method": pb.ExponentialBUG(1), "structure": "hermitian"},
    ),
    "density": (lindblad, {**LOOSE, "structure": "density"}),
    "density with dt": (lindblad, {"dt": 0.02, "rank": 4, "structure": "density"}),
    "system": (system, LOOSE),
    "system with dt": (system, {"dt": 0.05, "rank": {"X": 4}}),
    "stiff system": (
        lambda: system(20),
        {"t_span": (0, 0.1), "rtol": 1e-2, "method": pb.ImplicitBUG()},
    ),
    "two densities": (two_densities, {**LOOSE, "structure": ("density", "density", None)}),
    "unstable": (lambda: reaction(rate=300), FIXED),
}


def members(y):
    values = y.values() if isinstance(y, dict) else y if isinstance(y, tuple) else [y]
    return [X.to_dense() if isinstance(X, pb.LowRank) else np.asarray(X) for X in values]


def taken(name):
    """The solution, and the start of each message."""
    problem, options = RUNS[name]
    f, y0 = problem()
    with warnings.catch_warnings(record=True, action="always") as told:
        try:
            solution, failures = pb.solve(f, y0=y0, **{"t_span": (0, 1), **options}), []
        except pb.IntegrationError as error:
            solution, failures = error.solution, [error]
    return solution, [str(each)[:40] for each in [*(w.message for w in told), *failures]]


def summary(name):
    solution, messages = taken(name)
    stats, final = solution.stats, members(solution.final)
    waves = [X.ravel() @ np.cos(np.outer(np.arange(X.size), [0, 0.001, 1])) for X in final]
    return {
        "times": (stats.times - solution.t[0]).tolist(),
        "ranks": stats.ranks.tolist(),
        "calls": stats.nfev,
        "rejected": stats.rejected,
        "norms": [float(np.linalg.norm(X)) for X in final],
        "projections": [[*wave.real.tolist(), *wave.imag.tolist()] for wave in waves],
        "messages": messages,
    }


def digest(name):
    solution, messages = taken(name)
    stats = solution.stats
    arrays = [X for y in [*solution.y, solution.final] for X in members(y)]
    arrays += [stats.times, stats.ranks, stats.truncation_errors]
    found = hashlib.sha256(b"".join(X.tobytes() for X in arrays)).hexdigest()[:16]
    return f"{name}: {stats} {found} {messages}"


if __name__ == "__main__":
    if "--digests" in sys.argv:
        print(*map(digest, RUNS), sep="\n")
    else:
        lines = (f"{json.dumps(name)}: {json.dumps(summary(name))}" for name in RUNS)
        RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
