"""What 500 outputs and dense output cost, beside the same run without them."""

import numpy as np

import portabug as pb
from baselines import Linear
from measure import in_turns, report

N, END = 4096, 2


def problems():
    x, linear = np.linspace(0, 1, N), Linear(N, 16)
    y0, L = pb.LowRank.from_factors(1 + x, 2 - x), pb.operators.Stencil([1, -2, 1], [-1, 0, 1], N)
    bump = pb.LowRank.from_factors(x * (1 - x), np.sin(np.pi * x))
    yield "decay", lambda t, Y: -x[:, None] * Y * x, y0, {}
    yield "decay, rtol=1e-4", lambda t, Y: -x[:, None] * Y * x, y0, {"rtol": 1e-4}
    yield "the linear problem", linear.f, linear.y0, {}
    yield "Y − Y³", lambda t, Y: Y - Y**3, y0 / 4, {}
    yield "decay at the rate cos t", lambda t, Y: -np.cos(t) * x[:, None] * Y * x, y0, {}
    yield "decay at the rate ‖Y‖/n", lambda t, Y: -Y.norm() / N * x[:, None] * Y * x, y0, {}
    yield "tanh Y", lambda t, Y: np.tanh(Y), y0 / 4, {}
    stiff = {"rtol": 1e-4, "method": pb.ImplicitBUG()}
    yield "heat, ImplicitBUG", lambda t, Y: 1e6 * (L @ Y + Y @ L.T), bump, stiff


def measured(label, f, y0, options):
    times = np.linspace(0, END, 501)

    def run(**more):
        return pb.solve(f, (0, END), y0, **options, **more)

    def landing():
        for step in pb.steps(f, (0, END), y0, t_eval=times, **options):
            step.y[-1, -1]

    runs = {
        "500 entries": lambda: run(t_eval=times, save=lambda t, Y: Y[-1, -1]),
        "500 sums": lambda: run(t_eval=times, save=lambda t, Y: Y.sum()),
        "dense output": lambda: run(dense_output=True),
        "a step to each output": landing,
    }
    rounds = in_turns(run, *runs.values(), budget=10)
    print(f"{label}: {np.median(rounds[:, 0]):.2f} s without outputs")
    for name, ratios in zip(runs, (rounds[:, 1:] / rounds[:, :1]).T, strict=True):
        report(f"  {name}", np.median(ratios), at_most=1.5 if name.startswith("500") else None)
    dense = run(dense_output=True)
    states = dense.stats.ranks.sum() * 2 * N * y0.dtype.itemsize
    report("  memory of dense output, in states for each step", dense.sol.nbytes / states)


if __name__ == "__main__":
    for problem in problems():
        measured(*problem)
