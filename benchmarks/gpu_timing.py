"""The table that gpu.py prints: the same runs on a GPU and on NumPy, which must agree."""

import argparse
import importlib
import os
import sys
import time
from typing import NamedTuple

import numpy as np

import portabug as pb
import portabug_numpy
from baselines import H, Linear


class Device(NamedTuple):
    backend: str
    description: str
    synchronise: object


def cupy_device():
    import cupy

    device = pb.LowRank.from_dense([[1.0]]).to("cupy").U.device
    card = cupy.cuda.runtime.getDeviceProperties(device.id)["name"].decode()
    return Device("cupy", f"{card}, CuPy {cupy.__version__}", device.synchronize)


def torch_device():
    import torch

    description = f"{torch.cuda.get_device_name()}, PyTorch {torch.__version__}"
    return Device("torch:cuda", description, torch.cuda.synchronize)


def found_device(library):
    if library == "cupy-stand-in":
        importlib.import_module("cupy_stand_in")
    try:
        device = torch_device() if library == "torch-cuda" else cupy_device()
        # A product fails if only the driver is there, and not CUDA's libraries.
        Y = pb.LowRank.from_dense(np.eye(2)).to(device.backend)
        assert np.allclose(np.exp(Y).to_dense(), np.exp(np.eye(2)))
    except Exception as error:
        sys.exit(f"{type(error).__name__}: {error}")
    return device


def linear(n):
    problem = Linear(n, 16)
    run = {"f": problem.f, "t_span": (0, 6 * H), "y0": problem.y0, "dt": H, "rank": 16}
    return f"RK4, linear F, n = {n}, rank 16", run, 1e-9


def dnls(n):
    problem = pb.problems.dnls(n)
    run = {"f": problem.f, "t_span": (0, 1), "y0": problem.y0, "rtol": 1e-6}
    return f"DNLS, n = {n}, `rtol=1e-6`", run, 1e-5


def vlasov_poisson(n):
    plasma = pb.problems.vlasov_poisson(n, max(n, 16), "landau", dimensions=3)
    run = {"f": plasma.f, "t_span": (0, 2), "y0": plasma.y0, "rtol": 1e-4}
    return f"Vlasov–Poisson, {n}³ × {max(n, 16)}³, `rtol=1e-4`", run, 1e-3


FULL = (linear, 2**16), (linear, 2**20), (dnls, 2**17), (vlasov_poisson, 32), (vlasov_poisson, 48)
SMALL = (linear, 2**12), (dnls, 2**10), (vlasov_poisson, 6)


def timed_steps(run, backend, synchronise):
    """The result, and the mean time of the steps after the first, which sets the run up."""
    ends = []
    for step in pb.steps(**run, backend=backend):
        synchronise()
        ends.append(time.perf_counter())
        final = step.y
    return final.to("numpy"), np.diff(ends).mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("library")
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--look", action="store_true", help="only find the GPU")
    options = parser.parse_args()
    device = found_device(options.library)
    kernel = portabug_numpy.kernel_name()
    print(f"\n{device.description}. NumPy has {os.cpu_count()} cores and the kernel `{kernel}`.\n")
    if options.look:
        return
    print(
        "| A step of | NumPy | Device | Speed-up | Distance of the results |\n" + "|---" * 5 + "|"
    )
    apart = []
    for make, n in SMALL if options.small else FULL:
        label, run, bound = make(n)
        # The first run compiles the kernels and fills the pool of memory.
        _, (ours, fast) = (timed_steps(run, device.backend, device.synchronise) for _ in range(2))
        theirs, slow = timed_steps(run, "numpy", lambda: None)
        distance = (ours - theirs).norm() / theirs.norm()
        times = f"{slow * 1e3:.1f} ms | {fast * 1e3:.1f} ms | {slow / fast:.1f}×"
        print(f"| {label} | {times} | {distance:.0e} |", flush=True)
        apart += [label] * (not distance <= bound)
    if apart:
        sys.exit(f"The device and NumPy disagree: {'; '.join(apart)}")


if __name__ == "__main__":
    main()
