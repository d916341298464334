"""A Kalman–Bucy filter that finds the temperature of a rod from two sensors.

The covariance is a positive low-rank matrix, and the mean is a plain array beside it.
"""

import numpy as np
import scipy.linalg

import common
import portabug as pb
from portabug.operators import Stencil

options = common.arguments(common.parser(__doc__, n=200))
n, end, sensor_noise = options.n, 1.0, 0.15
x = np.arange(1, n + 1) / (n + 1)

A = 0.02 * (n + 1) ** 2 * Stencil([1, -2, 1], [-1, 0, 1], n)
sensors = np.exp(-100 * (x[:, None] - [0.25, 0.7]) ** 2)
sensors /= sensors.sum(axis=0) * sensor_noise  # In units of their noise.
modes, decay = np.sin(np.pi * x[:, None] * [1, 2]), -0.02 * (np.pi * np.array([1, 2])) ** 2
heater = 0.3 * np.exp(-50 * (x - 0.5) ** 2)
forcing = pb.LowRank.from_factors(heater, heater)


def truth(t):
    return modes @ (np.exp(decay * t) * [1, 0.5])


def reading(t):
    return truth(t) @ sensors


def f(t, y):
    mean, P = y["mean"], y["covariance"]
    gain, innovation = P @ sensors, reading(t)[:, None] - sensors.T @ mean
    riccati = A @ P + P @ A.T + forcing - gain @ gain.T
    return {"mean": A @ mean + gain @ innovation, "covariance": riccati}


y0 = {"mean": np.zeros((n, 1)), "covariance": pb.LowRank.from_factors(modes, modes)}
times = np.linspace(0, end, 11)
solution = pb.solve(
    f, (0, end), y0, rtol=1e-3, method=pb.ImplicitBUG(), structure="positive", t_eval=times,
    backend=options.backend,
)  # fmt: skip
print(solution.stats)

# On the full grid, P = X Z⁻¹ for a linear system in X and Z. The mean rides along with the two
# modes of the truth, so matrix exponentials over short times give both without error.
dense, information = A.to_dense(), sensors @ sensors.T
generator = np.block(
    [
        [dense, forcing.to_dense(), np.zeros((n, 2))],
        [information, -dense.T, -information @ modes],
        [np.zeros((2, 2 * n)), np.diag(decay)],
    ]
)
count = int(0.02 * (n + 1) ** 2 * end) + 50
flow = scipy.linalg.expm(generator * end / count)
mean, P, weights = np.zeros(n), y0["covariance"].to_dense(), np.array([1, 0.5])
for _ in range(count):
    X, Z, _ = np.split(flow[:, : 2 * n] @ np.vstack([P, np.eye(n)]), [n, 2 * n])
    a, b, weights = np.split(flow @ np.concatenate([mean, np.zeros(n), weights]), [n, 2 * n])
    P = np.linalg.solve(Z.T, X.T).T
    mean = a - P @ b

found, covariance = solution.final["mean"][:, 0], solution.final["covariance"].to("numpy")
common.check("error in the mean", np.linalg.norm(found - mean) / np.linalg.norm(mean), 1e-3)
common.check("error in the covariance", (covariance - P).norm() / np.linalg.norm(P), 1e-3)

profile, errors, ranks = common.panels(3)
spread = 2 * np.sqrt(covariance.diagonal())
profile.plot(x, found, x, truth(end), "--")
profile.fill_between(x, found - spread, found + spread, alpha=0.2)
profile.set(xlabel="x", ylabel="temperature at t = 1")
profile.legend(["estimate", "truth", "two standard deviations"])
means = np.hstack([y["mean"] for y in solution.y]).T
errors.semilogy(times, np.std(means - list(map(truth, times)), axis=1))
errors.set(xlabel="t", ylabel="error of the estimate")
pb.plot.rank_history(solution, ranks)
common.finish(options.output, "kalman_bucy")
