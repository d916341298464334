"""Radiation in a slab that scatters ever more strongly, until it only diffuses."""

import numpy as np
import scipy.linalg

import common
import portabug as pb
from portabug.operators import Stencil

options = common.arguments(common.parser(__doc__, n=200))
n, end = options.n, 0.05
x = np.arange(n) / n
mu, weights = np.polynomial.legendre.leggauss(24)
mean = np.outer(weights / 2, np.ones(24))
sigma = 1.5 + np.cos(2 * np.pi * x)[:, None]
D = Stencil([-n / 2, n / 2], [-1, 1], n, periodic=True)
start = np.exp(-100 * (x - 0.4) ** 2)


def transport(epsilon):
    """Rows are places and columns are directions. The mean free path is epsilon / sigma."""
    return lambda t, Y: sigma * (Y @ mean - Y) / epsilon**2 - (D @ Y) * mu / epsilon


y0 = pb.LowRank.from_factors(start, np.ones(24)).to(options.backend)
profiles, ranks = common.panels(2)
for epsilon in 1, 0.1, 1e-8:
    solution = pb.solve(transport(epsilon), (0, end), y0, rtol=1e-3, method=pb.ImplicitBUG())
    print(f"epsilon = {epsilon:g}: {solution.stats.steps} steps, rank {solution.final.rank}")
    density = solution.final.to("numpy") @ weights / 2
    profiles.plot(x, density, label=f"ε = {epsilon:g}")
    ranks.step(solution.stats.times, solution.stats.ranks)

limit = scipy.linalg.expm(end * (D @ (D.to_dense() / (3 * sigma)))) @ start
error = np.linalg.norm(density - limit) / np.linalg.norm(limit)
common.check("distance from the diffusion equation", error, 1e-3)

profiles.plot(x, limit, "k:", label="diffusion")
profiles.set(xlabel="x", ylabel="density")
profiles.legend()
ranks.set(xlabel="t", ylabel="rank")
common.finish(options.output, "diffusion_limit")
