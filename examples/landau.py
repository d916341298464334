"""Landau damping in two space and two velocity dimensions, from a tolerance alone."""

import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize

import common
import portabug as pb

RATE, FREQUENCY = 0.15336, 1.41566  # The least damped root of the dispersion relation.

options = common.arguments(common.parser(__doc__, n=32))
plasma = pb.problems.vlasov_poisson(options.n, 32, "landau", dimensions=2)
solution = pb.solve(
    plasma.f, (0, 15), plasma.y0, rtol=1e-4, t_eval=np.linspace(0, 15, 121),
    save=lambda t, Y: plasma.field_energy(Y), backend=options.backend,
)  # fmt: skip
print(solution)


def damped_wave(t, size, rate, frequency, phase):
    return size * np.exp(-2 * rate * t) * np.cos(frequency * t - phase) ** 2


t, energy = solution.t, np.array(solution.y)
late = t > 3  # Faster modes have died out by then.
fit = scipy.optimize.curve_fit(damped_wave, t[late], energy[late], [energy[0], 0.1, 1.35, 0])[0]
common.check("error of the damping rate", abs(fit[1] / RATE - 1), 0.01)
common.check("error of the frequency", abs(fit[2] / FREQUENCY - 1), 0.01)

field, velocities, ranks = common.panels(3)
field.semilogy(t, energy, label="computed")
field.semilogy(t, fit[0] * np.exp(-2 * RATE * t), "k--", label="Landau's rate")
field.set(xlabel="t", ylabel="field energy")
field.legend()
Y = solution.final.to("numpy")
ripple = (Y[0] - Y.mean(axis=0)).reshape(len(plasma.v), -1)
plt.colorbar(velocities.pcolormesh(plasma.v, plasma.v, ripple.T, cmap="RdBu_r"))
velocities.set(title="f less its mean, at x = 0, t = 15", xlabel="v₁", ylabel="v₂")
pb.plot.rank_history(solution, ranks)
common.finish(options.output, "landau")
