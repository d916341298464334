"""Radiation from a plane source in a scattering slab. Rows are places, columns Legendre moments."""

import numpy as np
import scipy.sparse

import common
import portabug as pb
from portabug.operators import Fourier, wrap

options = common.arguments(common.parser(__doc__, n=192))
n, moments, end = options.n, 64, 2.0
x, dx = np.linspace(-3, 3, n, endpoint=False, retstep=True)
width = 0.15

derivative = Fourier(2j * np.pi * np.fft.fftfreq(n, dx))
degree = np.arange(1, moments)
coupling = degree / np.sqrt(4 * degree**2 - 1)
direction = wrap(scipy.sparse.diags_array([coupling, coupling], offsets=[-1, 1]))
isotropic = np.eye(moments)[0]


def f(t, Y):
    # Scattering at rate 1 damps every moment but the isotropic one.
    return -(derivative @ Y @ direction) - Y * (1 - isotropic)


y0 = pb.LowRank.from_factors(np.exp(-((x / width) ** 2) / 2), isotropic)
solution = pb.solve(f, (0, end), y0, rtol=1e-3, conserve=isotropic, backend=options.backend)
print(solution)

flux = solution.final.to("numpy")[:, 0]
# The mean square distance of an isotropic random flight is known in closed form.
exact = width**2 + 2 / 3 * (end - 1 + np.exp(-end))
common.check("error in the pulse's variance", abs(x**2 @ flux / flux.sum() / exact - 1), 1e-4)

profile, ranks = common.panels(2)
profile.plot(x, flux / (flux.sum() * dx))
profile.set(xlabel="x", ylabel="scalar flux at t = 2")
pb.plot.rank_history(solution, ranks)
common.finish(options.output, "radiative_transfer")
