"""The linear test problem, and what portabug is compared with on it."""

from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.linalg import lapack

import portabug as pb

RK4 = [[0.5], [0, 0.5], [0, 0, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6]]
H = 0.1


class Linear:
    """F = L Y + Y Lᵀ + C with a sparse tridiagonal L and a C of rank 4.

    The start has generic factors and singular values from 1 down to 1e-12.
    """

    def __init__(self, n, r, dtype=np.float64):
        rng = np.random.default_rng(0)

        def orthonormal(k):
            values = rng.standard_normal((n, k))
            if np.dtype(dtype).kind == "c":
                values = values + 1j * rng.standard_normal((n, k))
            return scipy.linalg.qr(values, mode="economic")[0].astype(dtype)

        real = np.finfo(dtype).dtype
        self.L = scipy.sparse.diags_array([1, -2, 1], offsets=[-1, 0, 1], shape=(n, n), dtype=real)
        self.L, self.rank = self.L.tocsr(), r
        self.C = orthonormal(4), orthonormal(4)
        self.start = orthonormal(r), np.diag(np.logspace(0, -12, r)), orthonormal(r)
        self._L, self._C = pb.operators.wrap(self.L), pb.LowRank.from_factors(*self.C)
        self.y0 = pb.LowRank(*self.start).truncate(r)

    def f(self, t, Y):
        return self._L @ Y + Y @ self._L.T + self._C

    def solve(self, steps, **options):
        return pb.solve(self.f, (0, steps * H), self.y0, dt=H, rank=self.rank, **options).final


def side_by_side(blocks):
    """Joined in the column-major order that LAPACK works in, which spares it a copy."""
    shape = len(blocks[0]), sum(block.shape[1] for block in blocks)
    return np.concatenate(blocks, axis=1, out=np.empty(shape, order="F"))


def recursive_qr(panel, blocks):
    A = side_by_side(blocks)
    k = min(A.shape)
    reflectors, T, _ = lapack.dgeqrt(min(panel, k), A, overwrite_a=True)
    identity = np.eye(len(A), k, order="F")
    return lapack.dgemqrt(reflectors[:, :k], T, identity, overwrite_c=True)[0]


def classical_qr(blocks):
    A = side_by_side(blocks)
    reflectors, tau, _, _ = lapack.dgeqrf(A, lwork=64 * A.shape[1], overwrite_a=True)
    return lapack.dorgqr(reflectors[:, : len(tau)], tau, lwork=64 * len(tau), overwrite_a=True)[0]


# SciPy's routes to the Q of a Householder QR. Which is fastest depends on the size and the threads.
HOUSEHOLDER = {
    **{f"dgeqrt, panels of {panel}": partial(recursive_qr, panel) for panel in (32, 16, 64)},
    "dgeqrf": classical_qr,
}


def printed_algorithm(problem, steps, qr=classical_qr):
    """Algorithm 2 line by line, for real data. F stays factored, and F V and Fᵀ U are reused."""
    L, (Cl, Cr), r = problem.L, problem.C, problem.rank
    U, S, V = problem.start
    for _ in range(steps):
        Ui, Si, Vi, stages = U, S, V, []
        for weights in RK4:
            US = Ui @ Si
            A, B = np.hstack([L @ US, US, Cl]), np.hstack([Vi, L @ Vi, Cr])
            own = [] if Ui is U else [Ui], [] if Vi is V else [Vi]
            stages.append((A, B, [*own[0], A @ (B.T @ Vi)], [*own[1], B @ (A.T @ Ui)]))
            used = [(w, *stage) for w, stage in zip(weights, stages, strict=True) if w]
            Uhat = qr([U, *(block for stage in used for block in stage[3])])
            Vhat = qr([V, *(block for stage in used for block in stage[4])])
            Shat = (Uhat.T @ U) @ S @ (V.T @ Vhat)
            for w, A, B, _, _ in used:
                Shat += H * w * (Uhat.T @ A) @ (B.T @ Vhat)
            left, sigma, right = np.linalg.svd(Shat, full_matrices=False)
            Ui, Si, Vi = Uhat @ left[:, :r], np.diag(sigma[:r]), Vhat @ right[:r].T
        U, S, V = Ui, Si, Vi
    return U, S, V


def with_neighbours(F, X):
    """F plus the four neighbours of each entry of X, in place."""
    F[1:] += X[:-1]
    F[:-1] += X[1:]
    F[:, 1:] += X[:, :-1]
    F[:, :-1] += X[:, 1:]
    return F


def dense_rk4(f, X, h):
    k1 = f(0, X)
    k2 = f(0, X + h / 2 * k1)
    k3 = f(0, X + h / 2 * k2)
    k4 = f(0, X + h * k3)
    return X + h / 6 * (k1 + 2 * (k2 + k3) + k4)
