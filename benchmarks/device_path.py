"""The code that a GPU runs, without a GPU: timed on PyTorch's CPU tensors, and counted."""

import sys
from pathlib import Path

import numpy as np
import torch
from threadpoolctl import threadpool_limits

import portabug as pb
from baselines import H, Linear
from measure import in_turns, report
from portabug_numpy import _kernel


def on_cpu_tensors(n=2**16):
    problem = Linear(n, 16)
    _kernel.select("blas")
    for threads in 1, 2:
        torch.set_num_threads(threads)
        runs = [
            pb.steps(problem.f, (0, np.inf), problem.y0, dt=H, rank=16, backend=backend).__next__
            for backend in ("torch", "numpy")
        ]
        with threadpool_limits(threads, user_api="blas"):
            ours, plain = in_turns(*runs, budget=15)[1:].T * 1e3
        detail = f"{np.median(ours):.0f} against {np.median(plain):.0f} ms a step"
        label = f"time on PyTorch over NumPy's BLAS, n={n}, threads={threads}"
        report(label, np.median(ours / plain), at_most=1.5, detail=detail)


def counted(label, scale, steps, limits, *arguments, **options):
    """Of the steps after the first, the one that moves the median number of bytes."""
    import cupy_stand_in

    run, found = pb.steps(*arguments, backend="cupy", **options), []
    for _ in range(steps):
        with cupy_stand_in.counting() as work:
            next(run)
        found.append(work)
    work = sorted(found[1:], key=lambda work: work.traffic)[(steps - 1) // 2]
    figures = {
        "launches": work.launches,
        "products": len(work.products),
        "waits": len(work.downloads),
        "GB": work.traffic * scale / 1e9,
    }
    for name, value in figures.items():
        report(f"{name} in a step of {label}", value, at_most=limits.get(name))


def main():
    on_cpu_tensors()
    sys.path.append(str(Path(__file__).parents[1] / "tests" / "helpers"))
    problem, limits = Linear(n := 2**16, 16), {"products": 60, "GB": 30}
    counted("RK4, n=10⁶", 10**6 / n, 8, limits, problem.f, (0, 1), problem.y0, dt=H, rank=16)
    plasma = pb.problems.vlasov_poisson(32, 32, "landau", dimensions=3)
    counted("Vlasov–Poisson", 1, 10, {"waits": 30}, plasma.f, plasma.t_span, plasma.y0, rtol=1e-4)
    problem = pb.problems.dnls(n)
    counted("DNLS, n=10⁶", 10**6 / n, 10, {}, problem.f, problem.t_span, problem.y0, rtol=1e-6)


if __name__ == "__main__":
    main()
