"""Coupled problems, and their solutions on the full grid."""

import numpy as np
import scipy.integrate

import portabug as pb
from oracles import distance, normal, random_lowrank
from portabug.operators import Fourier, Stencil


def dense(member):
    return member.to_dense() if isinstance(member, pb.Expression) else np.asarray(member)


def stacked(f, y0):
    """A system of tuples as one vector: its function, its start, and the way back."""
    parts = list(map(dense, y0))
    cuts = np.cumsum([part.size for part in parts])[:-1]

    def members(z):
        return tuple(
            x.reshape(part.shape) for x, part in zip(np.split(z, cuts), parts, strict=True)
        )

    def joined(y):
        return np.concatenate([dense(member).ravel() for member in y])

    return lambda t, z: joined(f(t, members(z))), joined(parts), members


def reference(f, end, y0, method="DOP853", rtol=1e-12):
    g, z, members = stacked(f, y0)
    z = z.astype(np.result_type(z, g(0, z)))
    result = scipy.integrate.solve_ivp(g, (0, end), z, method=method, rtol=rtol, atol=1e-17)
    return members(result.y[:, -1])


def errors(y, expected):
    """Of each member, relative to its own size."""
    return np.array([distance(dense(a), b) for a, b in zip(y, expected, strict=True)])


def mixed(rng):
    """Two matrices of different shapes, a vector and a number, all coupled and not stiff."""
    A, B = normal(rng, 6, 6) / 3, normal(rng, 5, 3) / 3
    w = np.linspace(0, 1, 5)

    def f(t, y):
        X, Z, v, c = y
        return (
            A @ X * c + np.cos(t) * v[:, None] * w - 0.1 * X * X,
            B.T @ X.T @ X @ np.eye(5, 4) / 4 - Z,
            X @ w - c * v,
            Z.sum() / 4 - c * np.sin(c + t),
        )

    return f, (random_lowrank(rng, 6, 5, 2), random_lowrank(rng, 3, 4, 1), normal(rng, 6), 0.5)


def vlasov_ampere(ripple, has_field=True, n=8, m=48):
    x, dv = np.arange(n) * 4 * np.pi / n, 14 / m
    v = dv * (np.arange(m) + 0.5) - 7
    Dx = Fourier(0.5j * np.fft.fftfreq(n, 1 / n) * (np.arange(n) != n // 2))
    Dv = Stencil(np.array([1, -8, 8, -1]) / (12 * dv), [-2, -1, 1, 2], m, periodic=True)

    def f(t, y):
        F, E = y
        return E[:, None] * (F @ Dv.T) - (Dx @ F) * v, F @ (dv * v)

    F = pb.LowRank.from_factors(1 + ripple * np.cos(x / 2), np.exp(-v * v / 2) / np.sqrt(2 * np.pi))
    return f, (F, -2 * ripple * has_field * np.sin(x / 2))
