"""The differential Riccati equation for controlling heat in a rod, run to its steady state."""

import numpy as np
import scipy.linalg

import common
import portabug as pb
from portabug.operators import Stencil

options = common.arguments(common.parser(__doc__, n=200))
n = options.n
x = np.arange(1, n + 1) / (n + 1)

A = Stencil(
    0.1 * (n + 1) ** 2 * np.array([1, -2, 1]) + (n + 1) * np.array([0.5, -0.5, 0]), [-1, 0, 1], n
)
heater = 5 / np.sqrt(n) * np.exp(-100 * (x[:, None] - 0.3) ** 2)
sensor = 5 / np.sqrt(n) * np.exp(-100 * (x[:, None] - 0.7) ** 2)
cost = pb.LowRank.from_factors(sensor, sensor)

f = pb.Semilinear(A.T, A, lambda t, X: cost - (X @ heater) @ (heater.T @ X))
solution = pb.solve(
    f, (0, 8), 0 * cost, rtol=1e-4, method=pb.ExponentialBUG(order=2), structure="positive",
    backend=options.backend,
)  # fmt: skip
print(solution)

steady = scipy.linalg.solve_continuous_are(A.to_dense(), heater, cost.to_dense(), [[1]])
common.check(
    "distance from SciPy's steady state",
    (solution.final - steady).norm() / np.linalg.norm(steady),
    1e-3,
)

gain, ranks = common.panels(2)
gain.plot(x, solution.final.to("numpy") @ heater[:, 0], x, steady @ heater, "--")
gain.set(xlabel="x", ylabel="feedback gain")
gain.legend(["portabug at t = 8", "algebraic equation"])
pb.plot.rank_history(solution, ranks)
common.finish(options.output, "riccati")
