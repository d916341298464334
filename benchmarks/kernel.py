"""RK4 through `solve` with the compiled kernel, against the same with BLAS alone."""

import itertools
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import portabug as pb
from baselines import Linear
from measure import in_turns, report
from portabug_numpy import _kernel


def linear(n, r, dtype=np.float64):
    return partial(Linear(n, r, dtype).solve, 20 if n < 10_000 else 5)


def two_stream():
    """Twenty steps from t = 5, when all thirteen columns are in use."""
    plasma = pb.problems.vlasov_poisson(64, 64, dimensions=2)
    Y = pb.solve(plasma.f, (0, 5), plasma.y0, dt=0.05, rank=13).final
    return lambda: pb.solve(plasma.f, (5, 6), Y, dt=0.05, rank=13).final


CASES = {
    "n=4096, r=16": partial(linear, 4096, 16),
    "n=4096, r=32": partial(linear, 4096, 32),
    "n=65536, r=16": partial(linear, 65536, 16),
    "n=65536, r=32": partial(linear, 65536, 32),
    "complex128": partial(linear, 65536, 16, np.complex128),
    "float32": partial(linear, 65536, 16, np.float32),
    "2D2V": two_stream,
}


def by(name, run):
    _kernel.select(name)
    return run()


def main():
    if (kernel := _kernel.kernel_name()) == "blas":
        raise SystemExit("this install does not use the compiled kernel")
    for name, threads in itertools.product(CASES, (1, 2)):
        run = CASES[name]()
        sides = [partial(by, each, run) for each in (kernel, "blas")]
        with threadpool_limits(threads):
            assert np.isclose(*(side().norm() for side in sides), rtol=1e-4)
            ours, blas = in_turns(*sides, least=5).T
        report(f"{kernel} over BLAS, {name}, threads={threads}", np.median(blas / ours), at_least=1)


if __name__ == "__main__":
    main()
