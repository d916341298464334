"""Burgers' equation with uncertain viscosity and start. Each of the n rows is one sample."""

import numpy as np

import common
import portabug as pb
from portabug.operators import Diagonal, Fourier

options = common.arguments(common.parser(__doc__, n=20_000))
rng = np.random.default_rng(0)
viscosity, steepness = rng.uniform(0.1, 0.2, options.n), rng.uniform(0.3, 0.5, options.n)
x, k = np.linspace(0, 2 * np.pi, 32, endpoint=False), np.fft.fftfreq(32, 1 / 32)
nu, first, second = Diagonal(viscosity), Fourier(1j * k).T, Fourier(-(k**2))


def f(t, u):
    return nu @ u @ second - (u * u) @ first / 2


def exact(t):
    """The Cole–Hopf solution, as an expression that is never stored whole."""
    decayed = steepness * np.exp(-viscosity * t)
    wave = pb.LowRank.from_factors(2 * viscosity * decayed, np.sin(x))
    return wave / (1 + pb.LowRank.from_factors(decayed, np.cos(x)))


solution = pb.solve(f, (0, 1), exact(0), dt=0.04, rtol=1e-5, backend=options.backend)
print(solution)
u = solution.final.to("numpy")
common.check("error over all samples", (u - exact(1)).norm() / u.norm(), 1e-4)

band, spectrum = common.panels(2)
mean = u.mean(axis=0)
deviation = np.sqrt(((u - mean) ** 2).mean(axis=0))
band.plot(x, mean)
band.fill_between(x, mean - deviation, mean + deviation, alpha=0.3)
band.set(xlabel="x", ylabel="u at t = 1: mean ± deviation")
pb.plot.singular_values(u, spectrum)
common.finish(options.output, "burgers")
