"""The two-stream instability in two space and two velocity dimensions, from a tolerance alone."""

import matplotlib.pyplot as plt
import numpy as np

import common
import portabug as pb

GROWTH_RATE = 0.225844  # Of the field, in linear theory.

options = common.arguments(common.parser(__doc__, n=64))
n, end = options.n, 28
plasma = pb.problems.vlasov_poisson(n, max(n, 32), dimensions=2)
solution = pb.solve(
    plasma.f, (0, end), plasma.y0, rtol=1e-3, conserve=plasma.W, t_eval=np.linspace(0, end, 57),
    save=lambda t, Y: plasma.field_energy(Y), backend=options.backend,
)  # fmt: skip
print(solution)

t, energy, Y = solution.t, np.array(solution.y), solution.final.to("numpy")
linear = (t >= 17) & (t <= 23)
rate, offset = np.polyfit(t[linear], np.log(energy[linear]) / 2, 1)
common.check("error of the growth rate", abs(rate / GROWTH_RATE - 1), 0.05)
common.check("change of mass", abs(plasma.mass(Y) / plasma.mass(plasma.y0) - 1), 1e-12)

x, v = plasma.x, plasma.v
phase_space, density, growth = common.panels(3)
beam = np.argmin(abs(v - 2.4))
phase_space.pcolormesh(x, v, Y[::n, beam :: len(v)].to_dense().T, shading="gouraud", cmap="magma")
phase_space.set(title=f"a slice of f at t = {end}", xlabel="x₁", ylabel="v₁")
electrons = (Y @ plasma.W[:, 0]).reshape(n, n).T
plt.colorbar(density.pcolormesh(x, x, electrons, shading="gouraud"))
density.set(title="electron density", xlabel="x₁", ylabel="x₂")
growth.semilogy(t, energy, label="field energy")
growth.semilogy(t, np.exp(2 * (offset + 20 * rate + GROWTH_RATE * (t - 20))), "k--", label="theory")
growth.set(xlabel="t", ylabel="field energy")
ranks = growth.twinx()
ranks.step(solution.stats.times, solution.stats.ranks, "C1", label="rank")
ranks.set(ylabel="rank", ylim=(0, None))
growth.legend(handles=[*growth.lines, *ranks.lines], loc="upper left")
common.finish(options.output, "two_stream")
