"""Two vortices merge in a periodic box: Navier–Stokes in two dimensions, on n × n points."""

import numpy as np
import scipy.integrate

import common
import portabug as pb
from portabug.operators import Fourier

options = common.arguments(common.parser(__doc__, n=4096))
VISCOSITY, END, COARSE = 0.01, 6.0, 64


def problem(n, outer):
    """`outer(A, B)` is the matrix A Bᵀ: dense, or as its factors."""
    x, k, ones = np.arange(n) * 2 * np.pi / n, np.fft.fftfreq(n, 1 / n), np.ones(n)
    d, laplacian = Fourier(1j * k * (2 * abs(k) < n)), Fourier(-VISCOSITY * k**2)
    k2 = outer(np.c_[k**2, ones], np.c_[ones, k**2]).copy()
    k2[0, 0] = 1

    def advection(t, w):
        psi = np.fft.ifft2(np.fft.fft2(w) / k2).real
        return (d @ psi) * (w @ d.T) - (psi @ d.T) * (d @ w)

    def blobs(*centres):
        return np.exp(5 * (np.cos(x[:, None] - centres) - 1))

    start = outer(3 * blobs(2.45, 3.83), blobs(np.pi, np.pi))
    return pb.Semilinear(laplacian, laplacian, advection), start


f, start = problem(options.n, pb.LowRank.from_factors)
solution = pb.solve(f, (0, END), start, rtol=1e-2, method=pb.ImplicitBUG(), backend=options.backend)
print(solution)
w = solution.final.to("numpy")

# The flow is smooth, so the same code on a coarse dense grid gives it to many digits.
f, start = problem(COARSE, lambda A, B: A @ B.T)
dense = scipy.integrate.solve_ivp(
    lambda t, w: f(t, w.reshape(start.shape)).ravel(), (0, END), start.ravel(), rtol=1e-7, atol=1e-9
).y[:, -1]
shared = np.gcd(options.n, COARSE)
ours = w[:: options.n // shared, :: options.n // shared].to_dense()
theirs = dense.reshape(start.shape)[:: COARSE // shared, :: COARSE // shared]
common.check(
    "distance from dense code", np.linalg.norm(ours - theirs) / np.linalg.norm(theirs), 1e-2
)

picture, ranks = common.panels(2)
pb.plot.state(w.T[::-1], picture).set(title=f"vorticity at t = {END:g}", xticks=[], yticks=[])
pb.plot.rank_history(solution, ranks)
common.finish(options.output, "vorticity")
