"""Timing, memory and reporting for the benchmarks."""

import os
import time
import tracemalloc

import numpy as np


def in_turns(*functions, budget=8.0, least=3):
    """A row of times for each round. The functions take turns, so all meet the same machine."""
    rounds, deadline = [], time.perf_counter() + budget
    while len(rounds) < least or time.perf_counter() < deadline:
        rounds.append([timed(function)[1] for function in functions])
    return np.array(rounds)


def seconds(*functions, budget=4.0, least=2):
    """The best time of each function."""
    return in_turns(*functions, budget=budget, least=least).min(axis=0).tolist()


def timed(function):
    """The result of one call, and its time."""
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def time_for(target, points):
    """The least time in which (error, time) points reach the target, interpolating between them."""
    errors, times = np.log(sorted(points)).T
    if np.log(target) < errors[0]:
        return np.inf
    return np.exp(min(np.interp(np.log(target), errors, times), *times[errors <= np.log(target)]))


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
