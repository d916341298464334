"""Timing, memory and reporting for the benchmarks."""

import os
import time
import tracemalloc


def seconds(*functions, budget=4.0):
    """The best time of each function. They take turns, so that all meet the same machine."""
    best, deadline, rounds = [float("inf")] * len(functions), time.perf_counter() + budget, 0
    while rounds < 2 or time.perf_counter() < deadline:
        for i, function in enumerate(functions):
            start = time.perf_counter()
            function()
            best[i] = min(best[i], time.perf_counter() - start)
        rounds += 1
    return best


def timed(function):
    """The result of one call, and its time."""
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def peak_bytes(function):
    """The most memory that Python and NumPy hold during a call, beyond what they held before."""
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def with_threads(count, environment=None):
    """An environment in which BLAS, and so portabug, has that many threads."""
    names = "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"
    return {**(environment or os.environ), **dict.fromkeys(names, str(count))}


def report(label, value, *, at_least=None, at_most=None, detail=""):
    verdict = ""
    if at_least is not None or at_most is not None:
        met = value >= at_least if at_most is None else value <= at_most
        target = f"≥ {at_least:g}" if at_most is None else f"≤ {at_most:g}"
        verdict = f"{'meets' if met else 'MISSES'} {target}"
    print(f"{label:<58} {value:>9.3g}  {verdict:<14} {detail}", flush=True)
