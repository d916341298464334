"""The covariance of a noisily heated rod, E X' E = A X E + E X A + b bᵀ, on a graded mesh."""

import numpy as np
import scipy.linalg
import scipy.sparse

import common
import portabug as pb
from portabug.operators import inverse

options = common.arguments(common.parser(__doc__, n=400))
nodes = np.linspace(0, 1, options.n + 2) ** 1.5
x, h, end = nodes[1:-1], np.diff(nodes), 0.1


def assembled(own, shared):
    """The matrix of linear elements, from what each element gives to one node and to a pair."""
    bands = [shared[1:-1], own[:-1] + own[1:], shared[1:-1]]
    return scipy.sparse.diags_array(bands, offsets=[-1, 0, 1])


E, A = assembled(h / 3, h / 6), assembled(-1 / h, 1 / h)
b = E @ np.exp(-200 * (x - 0.2) ** 2)

# The inverse is never formed: each solve is with E or with E − γA, which are sparse.
M, heating = inverse(E) @ A, inverse(E) @ b
noise = pb.LowRank.from_factors(heating, heating)


def f(t, X):
    return M @ X + X @ M.T + noise


solution = pb.solve(
    f, (0, end), 0 * noise, rtol=1e-3, method=pb.ImplicitBUG(), structure="positive",
    backend=options.backend,
)  # fmt: skip
print(solution)

rates, modes = scipy.linalg.eigh(A.toarray(), E.toarray())
rates, load = rates[:, None] + rates, modes.T @ b
exact = modes @ (np.outer(load, load) * np.expm1(end * rates) / rates) @ modes.T
X = solution.final.to("numpy")
common.check("distance from the closed form", (X - exact).norm() / np.linalg.norm(exact), 1e-3)

variance, ranks = common.panels(2)
variance.plot(x, X.diagonal(), x, exact.diagonal(), "--")
variance.set(xlabel="x", ylabel="variance of the temperature")
variance.legend(["portabug", "closed form"])
pb.plot.rank_history(solution, ranks)
common.finish(options.output, "finite_elements")
