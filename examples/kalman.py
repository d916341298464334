"""A Kalman filter that finds the temperature of a rod from the noisy readings of two sensors.

Between readings, an `Integrator` carries the mean, a plain array, and the covariance, a positive
low-rank matrix. Each reading corrects both, and the run goes on from there.
"""

import numpy as np
import scipy.linalg

import common
import portabug as pb
from portabug.operators import Stencil

options = common.arguments(common.parser(__doc__, n=200))
n, gap, sensor_noise = options.n, 0.05, 0.05
x, times = np.arange(1, n + 1) / (n + 1), gap * np.arange(1, 21)

A = 0.02 * (n + 1) ** 2 * Stencil([1, -2, 1], [-1, 0, 1], n)
sensors = np.exp(-100 * (x[:, None] - [0.25, 0.7]) ** 2)
sensors /= sensors.sum(axis=0) * sensor_noise  # In units of their noise.
modes, decay = np.sin(np.pi * x[:, None] * [1, 2]), -0.02 * (np.pi * np.array([1, 2])) ** 2
heater = 0.3 * np.exp(-50 * (x - 0.5) ** 2)
forcing = pb.LowRank.from_factors(heater, heater)
truths = np.exp(decay * times[:, None]) * [1, 0.5] @ modes.T
readings = truths @ sensors + np.random.default_rng(0).standard_normal((len(times), 2))


def f(t, y):
    mean, P = y
    return A @ mean, A @ P + P @ A.T + forcing


prior = pb.LowRank.from_factors(modes, modes)
run = pb.Integrator(
    f, (0, np.inf), (np.zeros(n), prior), rtol=1e-3, method=pb.ImplicitBUG(), structure="positive",
    backend=options.backend,
)  # fmt: skip
errors, spreads = [], []
for t, reading, truth in zip(times, readings, truths, strict=True):
    mean, P = run.advance(t)
    spreads.append(np.sqrt(P.trace() / n))
    seen = np.asarray((P @ sensors).to_dense())
    gain = seen @ np.linalg.inv(sensors.T @ seen + np.eye(2))
    run.y = mean + gain @ (reading - mean @ sensors), P - pb.LowRank.from_factors(gain, seen)
    spreads.append(np.sqrt(run.y[1].trace() / n))
    errors.append(np.sqrt(np.mean((run.y[0] - truth) ** 2)))
print(run.stats)

# On the full grid, a matrix exponential and a Lyapunov equation give each forecast without error.
flow = scipy.linalg.expm(gap * A.to_dense())
steady = scipy.linalg.solve_continuous_lyapunov(A.to_dense(), -forcing.to_dense())
mean, P = np.zeros(n), prior.to_dense()
for reading in readings:
    mean, P = flow @ mean, steady + flow @ (P - steady) @ flow.T
    gain = P @ sensors @ np.linalg.inv(sensors.T @ P @ sensors + np.eye(2))
    mean, P = mean + gain @ (reading - mean @ sensors), P - gain @ sensors.T @ P

found, covariance = run.y[0], run.y[1].to("numpy")
common.check("error in the mean", np.linalg.norm(found - mean) / np.linalg.norm(mean), 1e-3)
common.check("error in the covariance", (covariance - P).norm() / np.linalg.norm(P), 1e-3)

profile, history, picture = common.panels(3)
spread = 2 * np.sqrt(covariance.diagonal())
profile.plot(x, found, x, truths[-1], "--")
profile.fill_between(x, found - spread, found + spread, alpha=0.2)
profile.set(xlabel="x", ylabel="temperature at t = 1")
profile.legend(["estimate", "truth", "two standard deviations"])
history.semilogy(times, errors, "o", np.repeat(times, 2), spreads)
history.set_xlabel("t")
history.legend(["error of the estimate", "its standard deviation"])
pb.plot.state(covariance, picture, rows=x, columns=x)
picture.set(xlabel="x", ylabel="x", title=f"covariance, of rank {covariance.rank}")
common.finish(options.output, "kalman")
