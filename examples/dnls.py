"""The discrete nonlinear Schrödinger equation, with the paper's rule for the rank."""

import common
import portabug as pb

options = common.arguments(common.parser(__doc__, n=128))
problem = pb.problems.dnls(options.n)
solution = pb.solve(
    problem.f, problem.t_span, problem.y0, dt=0.05, rank=pb.AdaptiveRank(100, min_rank=10),
    backend=options.backend,
)  # fmt: skip
print(solution)
common.check("change of the norm", abs(solution.final.norm() / problem.y0.norm() - 1), 1e-4)

state, ranks = common.panels(2)
pb.plot.state(solution, state).set_title("|X| at t = 5")
pb.plot.rank_history(solution, ranks)
common.finish(options.output, "dnls")
