"""Stiff problems with closed forms. Each takes a generator and a rate, and runs over (0, 1)."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

import portabug as pb
from portabug.operators import Stencil

factors = pb.LowRank.from_factors


class Problem(NamedTuple):
    f: Any
    y0: Any
    #: The dense solution at t = 1, or one for each member.
    exact: Any
    options: dict = {}  # noqa: RUF012


def grid(n):
    return np.arange(1, n + 1) / (n + 1)


def laplacian(n):
    return (n + 1) ** 2 * Stencil([1, -2, 1], [-1, 0, 1], n)


def bump(rng, n, m):
    """Smooth, of rank 1, and between 1/4 and 9/4."""
    a, b = (1 + np.sin(rng.uniform(1, 5) * grid(k) + rng.uniform(0, 6)) / 2 for k in (n, m))
    return factors(a, b)


def sizes(rng):
    return map(int, rng.integers(8, 30, 2))


def manufactured(rng, n, m, stiff):
    """Y = g(t) solves Y' = stiff(Y) − stiff(g) + g'."""
    P, Q, w = bump(rng, n, m), 0.1 * bump(rng, n, m), rng.uniform(1, 5)

    def g(t):
        return (1 + np.sin(w * t) / 3) * P + np.cos(2 * t) * Q

    def f(t, Y):
        return stiff(Y) - stiff(g(t)) + w * np.cos(w * t) / 3 * P - 2 * np.sin(2 * t) * Q

    return Problem(f, g(0).truncate(), g(1).to_dense())


def relaxation(rng, rate):
    n, m = sizes(rng)
    rates = rate ** rng.uniform(0, 1, (n, 1))
    return manufactured(rng, n, m, lambda Y: -rates * Y)


def cubic_sink(rng, rate):
    n, m = sizes(rng)
    L = laplacian(n)
    return manufactured(rng, n, m, lambda Y: L @ Y - rate * Y**3)


def exponential_sink(rng, rate):
    return manufactured(rng, *sizes(rng), lambda Y: -rate * np.exp(Y))


def porous_medium(rng, rate):
    n, m = sizes(rng)
    L, M = laplacian(n), laplacian(m)
    return manufactured(rng, n, m, lambda Y: rate**0.5 / 10 * (L @ Y**2 + Y**2 @ M))


def fluxes(rng, rate):
    def diffusion(Y):
        G = np.pad(Y, ((1, 1), (0, 0)))
        flux = (1 + (G[1:] + G[:-1]) ** 2) * np.diff(G, axis=0)
        return rate * np.diff(flux, axis=0)

    return manufactured(rng, *sizes(rng), diffusion)


def saturation(rng, rate):
    """A complex state, and a term that is not analytic in it."""
    real = manufactured(rng, *sizes(rng), lambda Y: -rate * abs(Y) ** 2 * Y)
    return real._replace(y0=(real.y0 + 0j).truncate())


def wall(rng, rate):
    """A rod for each column, whose end has a temperature that oscillates."""
    (n, m), w, speed = sizes(rng), rng.uniform(3, 10), rate**0.5
    L, edge, along = speed * laplacian(n), speed * (n + 1) ** 2 * np.eye(n)[0], 1 + grid(m)
    rates, modes = np.linalg.eigh(L.to_dense())
    end = modes @ (modes.T @ edge * ((np.exp(1j * w) - np.exp(rates)) / (1j * w - rates)).imag)
    B = factors(edge, along)
    return Problem(lambda t, Y: L @ Y + np.sin(w * t) * B, 0 * B, np.outer(end, along))


def held(rng, rate, is_held, free_time):
    """Y is held at P, or drifts with Q. It has been free for so long, at the end."""
    n, m = sizes(rng)
    P, Q, rate = bump(rng, n, m), bump(rng, n, m), max(rate, 1e8)
    return Problem(lambda t, Y: rate * is_held(t) * (P - Y) + Q, P, (P + free_time * Q).to_dense())


def released(rng, rate):
    t0 = rng.uniform(0.1, 0.9)
    return held(rng, rate, lambda t: t < t0, 1 - t0)


def caught_and_released(rng, rate):
    t0, length = rng.uniform(0.1, 0.8), rng.uniform(0.045, 0.1)
    return held(rng, rate, lambda t: t0 < t < t0 + length, 1 - t0 - length)


def fading(rng, rate):
    """The rate falls by twenty-four orders, around t0."""
    (n, m), t0, k = sizes(rng), rng.uniform(0.4, 0.6), 60.0
    P, Q = bump(rng, n, m), bump(rng, n, m)
    drift = 1 - t0 - np.euler_gamma / k
    return Problem(
        lambda t, Y: k * np.exp(k * (t0 - t)) / (1 + np.exp(k * (t0 - t)) * k / 1e12) * (P - Y) + Q,
        P,
        (P + drift * Q).to_dense(),
    )


def slaved(rng, rate):
    """A matrix follows another, which follows a number."""
    (n, m), rate = sizes(rng), max(rate, 1e2)
    P, lag = bump(rng, n, m), rate / (rate - 1)

    def f(t, y):
        return rate * (y[1] - y[0]), rate * (y[2] * P - y[1]), -y[2]

    y0 = (lag**2 * P).truncate(), (lag * P).truncate(), 1.0
    return Problem(f, y0, [y0[0].to_dense() / np.e, y0[1].to_dense() / np.e, 1 / np.e])


def _exchanged(rate, a, b):
    """The slow rate of u' = a u + rate (v − u), v' = b v + rate (u − v), and its ratio v/u."""
    shift = ((a - b) / 2) ** 2 / (rate + np.hypot(rate, (a - b) / 2))
    return (a + b) / 2 + shift, 1 + ((b - a) / 2 + shift) / rate


def exchange(rng, rate):
    """Two fields that diffuse at different speeds."""
    n, m = sizes(rng)
    L, along = laplacian(n) / 20, 1 + grid(m)
    rates, modes = np.linalg.eigh(L.to_dense())
    slow, ratio = _exchanged(rate, rates, rates / 5)
    c = np.linspace(0, 1, n) ** 8

    def f(t, y):
        flow = rate * (y[1] - y[0])
        return L @ y[0] + flow, L @ y[1] / 5 - flow

    y0 = tuple(factors(modes @ (c * x), along) for x in (1, ratio))
    return Problem(f, y0, [np.outer(modes @ (c * x * np.exp(slow)), along) for x in (1, ratio)])


def matter(rng, rate):
    """Radiation, which is absorbed, in an exchange with an array of temperatures."""
    n, m = sizes(rng)
    absorption, T = rng.uniform(0, 2, n), 1 + grid(n)
    slow, ratio = _exchanged(rate, 0.0, -absorption)

    def f(t, y):
        light, T = y
        return rate * (T[:, None] - light) - absorption[:, None] * light, rate * (light.mean(1) - T)

    end = T * np.exp(slow)
    return Problem(f, (factors(ratio * T, np.ones(m)), T), [np.outer(ratio * end, np.ones(m)), end])


def riccati(rng, rate):
    n = int(rng.integers(10, 30))
    A, x = laplacian(n).to_dense() / 10, grid(n)[:, None]
    B, C = (np.exp(-30 * (x - rng.uniform(0.2, 0.8)) ** 2) for _ in range(2))
    B = B * rate**0.35
    limit = scipy.linalg.solve_continuous_are(A, B, C @ C.T, np.eye(1))
    loop, Q = A - B @ (B.T @ limit), factors(C, C)
    W, flow = scipy.linalg.solve_continuous_lyapunov(loop, -B @ B.T), scipy.linalg.expm(loop)
    gap = np.linalg.solve(np.eye(n) - (W - flow @ W @ flow.T) @ limit, flow)

    def f(t, X):
        return A @ X + X @ A - (X @ B) @ (B.T @ X) + Q

    return Problem(f, 0 * Q, limit - flow.T @ limit @ gap, {"structure": "positive"})


def diffusion_limit(rng, rate):
    """Particles with two velocities for each axis of a torus, which scatter very often."""
    d, N, epsilon = int(rng.integers(1, 5)), 3, max(rate, 1e10) ** -0.5
    D = Stencil(np.array([-1, 1]) / 3**0.5, [-1, 1], N, periodic=True)
    one = pb.operators.Identity(N)
    Ds = [
        pb.operators.kron(*(D if j == i else one for j in range(d))) if d > 1 else D
        for i in range(d)
    ]
    V, mean = np.kron(np.eye(d), [1, -1.0]), np.full((2 * d, 2 * d), 0.5 / d)
    points = np.indices([N] * d).reshape(d, -1) * 2 * np.pi / N
    wave = rng.uniform(0.5, 1, d) @ np.sin(points + rng.uniform(0, 6, (d, 1)))
    f = pb.Split(
        lambda t, Y: (Y @ mean - Y) / epsilon**2,
        lambda t, Y: -sum((A @ Y) * v for A, v in zip(Ds, V, strict=True)) / epsilon,
    )
    ones = np.ones(2 * d)
    return Problem(f, factors(1 + wave, ones), np.outer(1 + wave * np.exp(-1 / d), ones))


def imaginary_part(rng, rate):
    P = bump(rng, *sizes(rng))
    end = np.e + 1j * np.exp(1 - rate)
    return Problem(
        lambda t, Y: Y - 1j * rate * Y.imag, ((1 + 1j) * P).truncate(), end * P.to_dense()
    )


LINEAR = [relaxation, wall, slaved, exchange, matter, diffusion_limit, imaginary_part]
NONLINEAR = [cubic_sink, exponential_sink, porous_medium, fluxes, saturation, riccati]
SWITCHING = [released, caught_and_released, fading]


def error_of(solution, problem):
    """The largest of any member, relative to its own norm."""
    is_system = isinstance(problem.y0, tuple)
    pairs = (
        zip(solution.final, problem.exact, strict=True)
        if is_system
        else [(solution.final, problem.exact)]
    )
    return max(
        np.linalg.norm((Y.to_dense() if isinstance(Y, pb.LowRank) else Y) - X) / np.linalg.norm(X)
        for Y, X in pairs
    )
