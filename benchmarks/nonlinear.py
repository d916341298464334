"""What an entrywise term adds to a step, and other dense idioms that have a linear cost."""

import re
import tempfile
from contextlib import chdir
from functools import partial
from pathlib import Path

import numpy as np

import portabug as pb
from measure import in_turns, report, seconds, timed

outer = pb.LowRank.from_factors
TERMS = {
    "Y − Y³": (lambda Y: Y - Y**3, float, 3),
    "tanh Y": (np.tanh, float, 4),
    "i|Y|²Y": (lambda Y: 1j * abs(Y) ** 2 * Y, complex, 3),
    "Y − cross(Y³)": (lambda Y: Y - pb.cross(Y**3, 1e-7), float, 3),
}


def step_with_term(name, n):
    """Six RK4 steps from a tolerance, over as many linear ones at the rank that they end with."""
    (g, dtype, most), x = TERMS[name], np.linspace(-3, 3, n)
    L = pb.operators.Stencil([1, -2, 1], [-1, 0, 1], n)
    Y = outer(np.c_[np.exp(-(x**2)), 0.4 * np.sin(x)], np.c_[np.cos(x), np.exp(-((x - 1) ** 2))])
    y0 = (Y + 0.01 * pb.cross(np.sin(3 * Y), 1e-5)).astype(dtype)

    def linear(t, Y):
        return L @ Y + Y @ L.T

    options = {"t_span": (0, 0.3), "dt": 0.05, "method": "rk4"}
    nonlinear = partial(pb.solve, lambda t, Y: linear(t, Y) + g(Y), y0=y0, rtol=1e-6, **options)
    end = nonlinear().final
    times = in_turns(nonlinear, partial(pb.solve, linear, y0=end, rank=end.rank, **options))
    ratio, detail = np.median(times[:, 0] / times[:, 1]), f"rank {end.rank}"
    report(f"a step with {name} over a linear one, n={n}", ratio, at_most=most, detail=detail)


def tutorial():
    """Its large run, with the code that the page has."""
    page = (Path(__file__).parents[1] / "docs" / "tutorial.md").read_text("utf-8")
    names = {}
    for code in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(code, names)
        if "plate" in names:
            break
    f, start = names["plate"](20_000)
    run = partial(pb.solve, t_span=(0, 1), y0=start, rtol=1e-3, method=pb.ImplicitBUG())
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        _, whole = timed(partial(run, f, checkpoint="plate.zarr"))
    L = names["grid"](20_000)[1] * pb.operators.Stencil([1, -2, 1], [-1, 0, 1], 20_000)
    _, linear = timed(partial(run, lambda t, T: L @ T + T @ L.T))
    report(
        "the tutorial at n=20000, over its time without T⁴", whole / linear, detail=f"{whole:.0f} s"
    )


def poisson_solve(n):
    x, k, ones = np.arange(n)[:, None] * 2 * np.pi / n, np.fft.fftfreq(n, 1 / n), np.ones(n)
    W = outer(*(np.exp(5 * (np.cos(x - np.linspace(2, end, 8)) - 1)) for end in (4, 3))).truncate()
    return W, outer(np.c_[1 + k**2, ones], np.c_[ones, k**2])


def idioms():
    def solved(W, K):
        return (np.fft.ifft2(np.fft.fft2(W) / K).real * W).sum()

    small, large = poisson_solve(4096), poisson_solve(65536)
    cases = small, large, [X.to_dense() for X in small]
    ours, larger, dense = seconds(*(partial(solved, *case) for case in cases))
    report("speed-up of a Poisson solve by FFT on NumPy, n=4096", dense / ours, at_least=1)
    report("  its time at 16 times n", larger / ours, at_most=32, detail=f"{larger:.2g} s")

    rng = np.random.default_rng(0)
    A, B = (outer(*rng.normal(size=(2, 8192, 24))).truncate() for _ in "AB")
    ways = lambda: (A * B).sum(), lambda: np.vdot(A, B), lambda: np.einsum("ij,ij->i", A, B)
    best, *times = seconds(lambda: (A.T @ B).trace(), *ways, budget=1)
    report("slowest inner product over (A.T @ B).trace(), n=8192", max(times) / best, at_most=10)

    terms = [np.tanh(5 * pb.problems.allen_cahn(n).y0.truncate(8)) for n in (10_000, 100_000)]
    short, long = seconds(*(partial(pb.cross, term, 1e-6) for term in terms))
    report("time of cross at ten times n", long / short, at_most=12, detail=f"{long:.2g} s")


if __name__ == "__main__":
    for size in 8192, 65536:
        for term in TERMS:
            step_with_term(term, size)
    idioms()
    tutorial()
