"""Time at equal error: the default against each tableau."""

from functools import cache

import numpy as np

import portabug as pb
from measure import report, time_for, timed
from precision import dense, error

RTOLS = 1e-3, 1e-5, 1e-7, 1e-9
TABLEAUX = "tsit5", "dopri5", "bs3", "rk4", "heun3", "ssp33", "heun", "midpoint", "euler"
PAPER = {"allen_cahn": 10, "dnls": 5}
# A run that takes this many times as long as the default is given up.
PATIENCE = 2


def streaming():
    x, v = np.arange(128) * 4 * np.pi / 128, np.linspace(-6, 6, 128)
    D = pb.operators.Fourier(0.5j * np.fft.fftfreq(128, 1 / 128))
    return lambda t, Y: -(D @ Y) * v, 3, np.exp(2 * np.cos(x / 2)[:, None] - v**2 / 2)


def rotation():
    x = np.arange(96) / 6 - 8
    D = pb.operators.Fourier(2j * np.pi * np.fft.fftfreq(96, 1 / 6))
    start = np.exp(-((x[:, None] - 1) ** 2) - 2 * x**2)
    return lambda t, Y: (D @ Y) * x - x[:, None] * (Y @ D.T), 2, start


@cache
def problem(name):
    """f, the end, the start and the exact solution there."""
    if name in PAPER:
        given = getattr(pb.problems, name)()
        f, end, X = given.f, PAPER[name], given.y0.to_dense()
    else:
        f, end, X = {"streaming": streaming, "rotation": rotation}[name]()
    return f, end, X, dense(f, end, X, 1e-13, "DOP853")


def measured(name, rtol, method=None, limit=np.inf):
    """The error and the better time of two runs, or None if one takes longer than `limit`."""
    f, end, X, exact = problem(name)
    best = np.inf
    for _ in range(2):
        taken, total = timed(lambda: pb.steps(f, (0, end), X, rtol=rtol, method=method))
        step = None
        while step is None or step.t != end:
            step, duration = timed(lambda taken=taken: next(taken))
            if (total := total + duration) > limit:
                return None
        best = min(best, total)
    return error(step.y.to_dense(), exact), best


def rival_time(name, method, rtol, target, limit):
    """The time that a tableau needs for an error, from runs on both sides of that error."""
    points = []
    for _ in range(4):
        if (point := measured(name, rtol, method, limit)) is None:
            break
        points.append(point)
        if min(points)[0] <= target <= max(points)[0]:
            break
        rtol = min(0.03, rtol * target / point[0] * (0.7 if point[0] > target else 1.4))
    return time_for(target, points) if points else np.inf


def against_tableaux(name):
    for rtol in RTOLS:
        target, ours = measured(name, rtol)
        times = {}
        for method in TABLEAUX:
            limit = PATIENCE * min([ours, *times.values()])
            times[method] = rival_time(name, method, rtol, target, limit)
        best = min(times, key=times.get)
        detail = f"{ours:.2f} s, error {target / rtol:.2f} rtol; best: {best}"
        label = f"default over best tableau, {name}, rtol={rtol:.0e}"
        report(label, ours / times[best], at_most=1.3, detail=detail)


def main():
    for name in "streaming", "rotation", "allen_cahn", "dnls":
        against_tableaux(name)


if __name__ == "__main__":
    main()
