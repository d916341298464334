"""Peak memory of whole runs."""

import numpy as np

import portabug as pb
from baselines import H, Linear
from measure import peak_bytes, report


def main():
    n, r = 500_000, 16
    problem = Linear(n, r)
    peak = peak_bytes(lambda: problem.solve(2))
    report(f"peak memory over size of U and V, linear F, n={n}", peak / (2 * n * r * 8), at_most=10)

    small = Linear(8192, 8)
    peak = peak_bytes(
        lambda: pb.solve(
            lambda t, Y: small.f(t, Y) + np.tanh(Y), (0, H), small.y0, dt=H, rank=8, sample=False
        )
    )
    report("peak MB, F with tanh(Y) read whole, n=8192, r=8", peak / 1e6, at_most=150)


if __name__ == "__main__":
    main()
