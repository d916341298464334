"""A Schrödinger cat state that decoheres in a leaky cavity, from the Lindblad master equation."""

import numpy as np
import scipy.sparse
import scipy.special

import common
import portabug as pb
from portabug.operators import Diagonal, wrap

options = common.arguments(common.parser(__doc__, n=80))
photons, loss = np.arange(options.n), 0.05
amplitude = np.sqrt(options.n) / 3

lowering = wrap(scipy.sparse.diags_array(np.sqrt(photons[1:]), offsets=1))
drift = Diagonal(-1j * photons - loss / 2 * photons)  # −iH − ½ γ a†a, with H = a†a.


def f(t, rho):
    return drift @ rho + rho @ drift.conj() + loss * (lowering @ rho @ lowering.T)


def exact(t):
    alpha = amplitude * np.exp(-1j * t - loss * t / 2)
    coherent = np.exp(
        photons * np.log(alpha) - scipy.special.gammaln(photons + 1) / 2 - abs(alpha) ** 2 / 2
    )
    pair = np.column_stack([coherent, (-1) ** photons * coherent])
    coherence = np.exp(-2 * (amplitude**2 - abs(alpha) ** 2))
    weights = np.array([[1, coherence], [coherence, 1]]) / (2 + 2 * np.exp(-2 * amplitude**2))
    return pb.LowRank(pair, weights, pair)


times = np.linspace(0, 3, 16)
solution = pb.solve(
    f, (0, 3), exact(0), rtol=1e-6, structure="density", t_eval=times,
    save=lambda t, rho: rho.norm() ** 2, backend=options.backend,
)  # fmt: skip
print(solution)
common.check("error in the density matrix", (solution.final - exact(3)).norm(), 1e-4)
probabilities = np.linalg.eigvalsh(solution.final.to("numpy").S)
common.check("most negative probability", max(0, -probabilities.min()), 1e-15)
common.check("error in the trace", abs(probabilities.sum() - exact(0).trace()), 1e-13)

purity, state = common.panels(2)
purity.plot(times, solution.y, "o", times, [exact(t).norm() ** 2 for t in times], "-")
purity.set(xlabel="t", ylabel="purity")
purity.legend(["portabug", "exact"])
pb.plot.state(solution, state).set_title("|ρ| at t = 3")
common.finish(options.output, "lindblad")
