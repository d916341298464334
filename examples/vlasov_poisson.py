"""The two-stream instability, with mass and momentum conserved to roundoff."""

import numpy as np

import common
import portabug as pb

options = common.arguments(common.parser(__doc__, n=64))
problem = pb.problems.vlasov_poisson(options.n, options.n)
solution = pb.solve(
    problem.f, (0, 35), problem.y0, dt=1.6 / options.n, rank=options.n // 5, method="heun",
    conserve=problem.W, t_eval=np.linspace(0, 35, 71), backend=options.backend,
    save=lambda t, Y: problem.field_energy(Y),
)  # fmt: skip
print(solution)
common.check(
    "change of mass", abs(problem.mass(solution.final) / problem.mass(problem.y0) - 1), 1e-12
)

state, energy = common.panels(2)
pb.plot.state(solution.final.T, state).set(title="f at t = 35", xlabel="x index", ylabel="v index")
energy.semilogy(solution.t, solution.y)
energy.set(xlabel="t", ylabel="field energy")
common.finish(options.output, "vlasov_poisson")
