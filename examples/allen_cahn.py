"""The Allen–Cahn equation from a tolerance alone: the step and the rank are chosen."""

import common
import portabug as pb

options = common.arguments(common.parser(__doc__, n=128))
problem = pb.problems.allen_cahn(options.n)
solution = pb.solve(problem.f, problem.t_span, problem.y0, rtol=1e-4, backend=options.backend)
print(solution)

state, ranks, spectrum = common.panels(3)
pb.plot.state(solution, state).set_title("X at t = 10")
pb.plot.rank_history(solution, ranks)
pb.plot.singular_values(solution, spectrum)
common.finish(options.output, "allen_cahn")
