"""Electrons, ions and their field, from the Vlasov–Ampère equations: a system of three members.

The electrons drift through the ions, and a faint ripple grows by Buneman's instability.
"""

import numpy as np
import scipy.optimize
import scipy.special

import common
import portabug as pb
from portabug.operators import Fourier

options = common.arguments(common.parser(__doc__, n=32))
k, end = 0.2, 60
x = np.arange(options.n) * 2 * np.pi / k / options.n


def derivative(n, length):
    waves = np.fft.fftfreq(n, 1 / n) * (np.arange(n) != n / 2)
    return Fourier(2j * np.pi / length * waves)


class Species:
    """Each has a velocity grid of its own, around its drift."""

    def __init__(self, charge, mass, drift, spread, points):
        self.charge, self.mass, self.drift, self.spread = charge, mass, drift, spread
        offsets = np.linspace(-7, 7, points, endpoint=False)
        self.v, self.dv = drift + spread * offsets, 14 * spread / points
        self.maxwellian = np.exp(-(offsets**2) / 2) / (spread * np.sqrt(2 * np.pi))
        self.Dv = derivative(points, 14 * spread)

    def slope(self, F, E):
        return -(Dx @ F) * self.v - self.charge / self.mass * E * (F @ self.Dv.T)

    def current(self, F):
        return F @ (self.charge * self.dv * self.v)[:, None]

    def susceptibility(self, omega):
        z = (omega / k - self.drift) / (np.sqrt(2) * self.spread)
        response = 1 + 1j * np.sqrt(np.pi) * z * scipy.special.wofz(z)
        return response / (self.mass * (k * self.spread) ** 2)


Dx = derivative(options.n, 2 * np.pi / k)
plasma = {"electrons": Species(-1, 1, 4, 1, 96), "ions": Species(1, 25, 0, 0.2, 64)}


def f(t, y):
    current = sum(species.current(y[name]) for name, species in plasma.items())
    slopes = {name: species.slope(y[name], y["E"]) for name, species in plasma.items()}
    return {**slopes, "E": current.mean() - current}  # An outer circuit takes the mean current.


ripple = 1e-7
y0 = {
    "electrons": pb.LowRank.from_factors(
        1 + ripple * np.cos(k * x), plasma["electrons"].maxwellian
    ),
    "ions": pb.LowRank.from_factors(np.ones(options.n), plasma["ions"].maxwellian),
    "E": -ripple / k * np.sin(k * x)[:, None],
}
times = np.linspace(0, end, 61)
solution = pb.solve(
    f, (0, end), y0, rtol=1e-3, t_eval=times, save=lambda t, y: np.linalg.norm(y["E"]),
    backend=options.backend,
)  # fmt: skip
print(solution.stats)


def dielectric(omega):
    return 1 + sum(species.susceptibility(omega) for species in plasma.values())


rate = scipy.optimize.newton(dielectric, 0.1 + 0.15j).imag
measured = np.polyfit(times[-15:], np.log(solution.y[-15:]), 1)[0]
print(f"growth rate: {measured:.4f}, and {rate:.4f} in linear theory")
common.check("relative error of the rate", abs(measured / rate - 1), 1e-2)

field, ranks, electrons = common.panels(3)
field.semilogy(times, solution.y, times, solution.y[-1] * np.exp(rate * (times - end)), "--")
field.set(xlabel="t", ylabel="norm of the field")
field.legend(["portabug", "linear theory"])
pb.plot.rank_history(solution, ranks)
pb.plot.state(solution.final["electrons"] - y0["electrons"], electrons)
electrons.set(title="change in the electrons", xlabel="velocity index", ylabel="position index")
common.finish(options.output, "two_species")
