"""Random problems with closed forms, none of which amplifies errors."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import portabug as pb
from oracles import normal, random_lowrank
from portabug.operators import Diagonal, Fourier, Stencil


class Problem(NamedTuple):
    """X' = A X + X B + g(s, X) from s = 0 to `end`."""

    A: object
    B: object
    g: Callable | None
    exact: Callable
    end: float

    def in_time(self, start, unit):
        """f, t_span and the solution in the time t = start + unit·s. A negative unit goes back."""
        A, B = (None if M is None else M / unit for M in (self.A, self.B))
        g = self.g and (lambda t, Y: self.g((t - start) / unit, Y) / unit)
        t_span = start, start + unit * self.end
        return pb.Semilinear(A, B, g), t_span, lambda t: self.exact((t - start) / unit)


def _grid(n):
    return np.arange(n) * 2 * np.pi / n, np.fft.fftfreq(n, 1 / n)


def advection(rng):
    """A few bumps carried along both axes by central differences."""
    x, k = _grid(48)
    D, (a, b) = Stencil([0.5 / x[1], -0.5 / x[1]], [-1, 1], 48, True), rng.uniform(-1, 1, 2)
    rates = -1j * np.sin(k * x[1]) / x[1]
    left, right = np.exp(np.cos(x[:, None] + rng.uniform(0, 6, (2, 1, 3))))
    modes = np.fft.fft2(left * [1, 0.1, 0.01] @ right.T)

    def exact(s):
        return np.fft.ifft2(np.exp(s * (a * rates[:, None] + b * rates)) * modes).real

    return Problem(a * D, b * D.T, None, exact, rng.uniform(1, 3))


def streaming(rng):
    """∂f/∂t + v ∂f/∂x = 0. The rank grows, and stability sets the step."""
    (x, k), v, contrast = _grid(96), np.linspace(-5, 5, 48), rng.uniform(0.01, 1)
    D = Fourier(1j * k)

    def exact(s):
        return np.exp(contrast * np.cos(x[:, None] - s * v) - v**2 / 2)

    return Problem(None, None, lambda s, Y: -(D @ Y) * v, exact, rng.uniform(0.3, 0.8))


def waves(rng):
    """A slow wave, and a weak one that is much faster. Half of each frequency is in g."""
    slow, weight = rng.uniform(0.5, 2), 10 ** rng.uniform(-4, -1)
    omega = np.r_[rng.uniform(-slow, slow, 10), rng.uniform(3, 6, 10) * slow]
    X = random_lowrank(rng, 20, 12, [1, 0.1], complex).to_dense() * np.repeat(
        [[1], [weight]], 10, 0
    )
    A = Diagonal(0.5j * omega)
    return Problem(A, None, lambda s, Y: A @ Y, lambda s: np.exp(1j * s * omega[:, None]) * X, 3.0)


def decay(rng):
    """Heat flow from a rough start, with a source. Stability sets the step."""
    rates = -(np.linspace(0, 1, 24) ** 2) * rng.uniform(10, 50) - rng.uniform(0.1, 1)
    X, C = (random_lowrank(rng, 24, 24, [1, 0.1]).to_dense() for _ in range(2))
    X[0, 0], z = 1, rates[:, None] + rates

    def exact(s):
        return np.exp(s * z) * X + np.expm1(s * z) / z * C

    return Problem(Diagonal(rates), Diagonal(rates), lambda s, Y: C, exact, 1.0)


def _start_and_source(rng):
    """Orthogonal on both sides, so that the tangent space is blind to the source."""
    U, V = (np.linalg.qr(normal(rng, n, 2))[0] for n in (12, 9))
    return np.outer(U[:, 0], V[:, 0]), np.outer(U[:, 1], V[:, 1]) * 10 ** rng.uniform(-2, 0.5)


def forcing(rng):
    """A periodic source. Half the time, its zeros fall on round shares of the interval."""
    (X, C), rate = _start_and_source(rng), 10 ** rng.uniform(-6, 0)
    periods, phase = (rng.uniform(1, 5), rng.uniform(0, 6)) if rng.random() < 0.5 else (4, 0)
    omega = 2 * np.pi * periods

    def exact(s):
        wave = np.exp(1j * phase) * (np.exp(1j * omega * s) - np.exp(-rate * s))
        response = -np.expm1(-rate * s) / rate - (wave / (rate + 1j * omega)).real
        return np.exp(-rate * s) * X + response * C

    def g(s, Y):
        return (1 - np.cos(omega * s + phase)) * C - rate * Y

    return Problem(None, None, g, exact, 1.0)


def switch(rng):
    """A source that comes on at one random time, and perhaps goes off at another."""
    (X, C), on, rate = _start_and_source(rng), rng.uniform(0, 1), rng.uniform(0, 1)
    off = on + rng.uniform(0.2, 1)

    def exact(s):
        response = np.exp(-rate * max(s - off, 0)) - np.exp(-rate * max(s - on, 0))
        return np.exp(-rate * s) * X + response / rate * C

    return Problem(None, None, lambda s, Y: (on < s < off) * C - rate * Y, exact, 1.0)


def threshold(rng):
    """A source that the state switches on: f does not depend on t."""
    (X, C), on = _start_and_source(rng), rng.uniform(0, 1)

    def g(s, Y):
        return X + float((Y * X).sum() > 1 + on) * C

    return Problem(None, None, g, lambda s: (1 + s) * X + max(s - on, 0) * C, 1.0)


FAMILIES = advection, streaming, waves, decay, forcing, switch, threshold
