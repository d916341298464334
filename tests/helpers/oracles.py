"""Dense references that share no code with the library, and random inputs."""

import numpy as np
import scipy.fft
import scipy.integrate
import scipy.linalg

import portabug as pb

TABLEAUX = {
    "euler": ([[]], [1]),
    "midpoint": ([[], [0.5]], [0, 1]),
    "heun": ([[], [1]], [0.5, 0.5]),
    "ssp33": ([[], [1], [0.25, 0.25]], [1 / 6, 1 / 6, 2 / 3]),
    "heun3": ([[], [1 / 3], [0, 2 / 3]], [0.25, 0, 0.75]),
    "rk4": ([[], [0.5], [0, 0.5], [0, 0, 1]], [1 / 6, 1 / 3, 1 / 3, 1 / 6]),
}
ORDERS = {"euler": 1, "midpoint": 2, "heun": 2, "ssp33": 3, "heun3": 3, "rk4": 4}


def H(A):
    return A.conj().T


def normal(rng, *shape, dtype=float):
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def random_lowrank(rng, n, m, sigma, dtype=float):
    sigma = np.linspace(2, 1, sigma) if isinstance(sigma, int) else np.asarray(sigma)
    U, V = (np.linalg.qr(normal(rng, k, len(sigma), dtype=dtype))[0] for k in (n, m))
    return pb.LowRank(U, sigma, V)


def generic_function(rng, n, m, dtype=float):
    """A nonlinear, time-dependent right-hand side without structure."""
    A, B = normal(rng, n, n, dtype=dtype) / n**0.5, normal(rng, m, m, dtype=dtype) / m**0.5
    C = normal(rng, n, m, dtype=dtype) / (n * m) ** 0.5
    return lambda t, Y: A @ Y + Y @ B + np.cos(3 * t) * C - Y * Y


def distance(A, B):
    """The relative Frobenius distance of A from B."""
    A, B = (X.to_dense() if isinstance(X, pb.Expression) else np.asarray(X) for X in (A, B))
    assert A.shape == B.shape
    scale = np.abs(B).max(initial=0) or 1.0
    return np.linalg.norm(np.abs(A - B) / scale) / (np.linalg.norm(np.abs(B) / scale) or 1.0)


def needed_rank(X, error):
    """The least rank that is within a relative error of X."""
    sigma = np.linalg.svd(X, compute_uv=False)
    return np.count_nonzero(np.sqrt(np.cumsum(sigma[::-1] ** 2)) > error * np.linalg.norm(sigma))


def orthogonality(Q):
    return np.abs(H(Q) @ Q - np.eye(Q.shape[1])).max()


def observed_order(errors):
    """The slope over steps that halve."""
    return -np.polyfit(np.arange(len(errors)), np.log2(errors), 1)[0]


def best(X, r):
    U, sigma, Vh = np.linalg.svd(X, full_matrices=False)
    return U[:, :r], np.diag(sigma[:r]), H(Vh[:r])


def orth(blocks):
    return scipy.linalg.orth(np.hstack(blocks), rcond=1e-12)


def runge_kutta(f, t, X, h, name):
    a, b = TABLEAUX[name]
    slopes = []
    for row in a:
        slopes.append(
            f(t + sum(row) * h, X + h * sum(w * F for w, F in zip(row, slopes, strict=True)))
        )
    return X + h * sum(w * F for w, F in zip(b, slopes, strict=True))


def rkbug(f, t, X, h, r, tableau, W=None):
    """A step of the paper's Algorithm 2 or, with W, of its Algorithm 3."""
    a, b = TABLEAUX[tableau] if isinstance(tableau, str) else tableau
    Vc = np.zeros((X.shape[1], 0)) if W is None else scipy.linalg.orth(W)
    U, S, V = best(X - X @ Vc @ H(Vc), r)
    stages, Y, Ui, Vi = [], X, U, V
    for row, weights in zip(a, [*a[1:], b], strict=True):
        stages.append((f(t + sum(row) * h, Y), Ui, Vi))
        used = [(w, *stage) for w, stage in zip(weights, stages, strict=True) if w]
        increment = h * sum((w * F for w, F, _, _ in used), np.zeros(X.shape))
        Uhat = orth([U, *(B for _, F, Uj, Vj in used for B in (Uj, F @ Vj))])
        Vhat = orth([V, *(B for _, F, Uj, Vj in used for B in (Vj, H(F) @ Uj))])
        Vhat = orth([Vhat - Vc @ (H(Vc) @ Vhat)])
        u, s, v = best(H(Uhat) @ (U @ S @ H(V) + increment) @ Vhat, r)
        Ui, Vi = Uhat @ u, Vhat @ v
        Y = (X + increment) @ Vc @ H(Vc) + Ui @ s @ H(Vi)
    return Y


def dop853(f, X0, times, start=0.0):
    """The dense solution at each time. SciPy's interpolant is poor on stiff problems."""
    states, X = [], np.asarray(X0)
    for t in times:
        result = scipy.integrate.solve_ivp(
            lambda s, x: np.asarray(f(s, x.reshape(X0.shape))).ravel(),
            (start, t), X.ravel(), method="DOP853", rtol=1e-13, atol=1e-15,
        )  # fmt: skip
        X, start = result.y[:, -1].reshape(X0.shape), t
        states.append(X)
    return states


def lyapunov_exact(n, t):
    """The paper's Lyapunov problem, solved by the sine transform."""
    x = np.linspace(-np.pi, np.pi, n)
    C = sum(10.0 ** (1 - k) * np.exp(-k * (x[:, None] ** 2 + x**2)) for k in range(1, 12))
    rates = -((n / np.pi * np.sin(np.arange(1, n + 1) * np.pi / (2 * n + 2))) ** 2)
    rates = rates[:, None] + rates
    X0, C = (
        scipy.fft.dstn(X, 1, norm="ortho")
        for X in (np.outer(np.sin(x), np.sin(x)), C / np.linalg.norm(C))
    )
    return scipy.fft.dstn(np.exp(t * rates) * X0 + np.expm1(t * rates) / rates * C, 1, norm="ortho")


def largest_error(solution, references):
    return max(
        np.linalg.norm(Y.to_dense() - X) for Y, X in zip(solution.y, references, strict=True)
    )
