"""A stiff Lyapunov equation in 50 steps, where an explicit method needs about n²/10."""

import common
import portabug as pb

options = common.arguments(common.parser(__doc__, n=2048))
problem = pb.problems.lyapunov(options.n)
solution = pb.solve(
    problem.f, (0, 1), problem.y0, dt=0.02, rank=16, method=pb.ExponentialBUG(order=1),
    backend=options.backend,
)  # fmt: skip
print(solution)

state, spectrum = common.panels(2)
pb.plot.state(solution, state).set_title("X at t = 1")
pb.plot.singular_values(solution, spectrum)
common.finish(options.output, "lyapunov")
