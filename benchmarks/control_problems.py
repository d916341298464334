"""Seeded families of small problems, with what it takes to solve each on the full grid."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

n = 32
x = np.linspace(-3, 3, n)
L = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)
D = (np.roll(np.eye(n), 1, axis=1) - np.roll(np.eye(n), -1, axis=1)) / 2
ZERO = np.zeros((n, n))


class Problem(NamedTuple):
    f: Callable
    end: float
    start: np.ndarray
    #: Where f is not smooth. Only the reference is told.
    breaks: tuple = ()

    def dense(self, method, rtol, atol, times=()):
        """The states at `times` and at the end, and the number of calls."""
        X, calls, states = self.start, 0, []
        points = sorted({0, self.end, *(t for t in (*times, *self.breaks) if t < self.end)})
        for a, b in itertools.pairwise(points):
            inside = a + 4 * np.spacing(a), b - 4 * np.spacing(b)

            def flat(t, y, inside=inside):
                return self.f(np.clip(t, *inside), y.reshape(n, n)).ravel()

            run = solve_ivp(flat, (a, b), X.ravel(), method, t_eval=[b], rtol=rtol, atol=atol)
            X, calls = run.y[:, -1].reshape(n, n), calls + run.nfev
            states.append(X)
        return states, calls


def bump(rng):
    a, b = rng.uniform(-1, 1, 2)
    return np.exp(-((x[:, None] - a) ** 2) - (x - b) ** 2 - rng.uniform(-1, 1) * x[:, None] * x)


def source(rng):
    return np.outer(np.exp(-((x - rng.uniform(-1, 1)) ** 2)), np.cos(rng.uniform(0.5, 2) * x))


def heat(rng):
    C, k = source(rng), 10 ** rng.uniform(-0.5, 0.7)
    return Problem(lambda t, Y: k * (L @ Y + Y @ L) + C, rng.uniform(2, 10), bump(rng))


def fast_heat(rng):
    """Stability sets the step."""
    C, k = source(rng), 10 ** rng.uniform(1, 1.7)
    return Problem(lambda t, Y: k * (L @ Y + Y @ L) + C, rng.uniform(1, 3), bump(rng))


def reaction(rng):
    return Problem(lambda t, Y: L @ Y + Y @ L + Y - Y**3, rng.uniform(1, 4), bump(rng))


def rotation(rng):
    return Problem(lambda t, Y: x[:, None] * (Y @ D) + (D @ Y) * x, rng.uniform(3, 15), bump(rng))


def schroedinger(rng):
    def f(t, Y):
        return 1j * (L @ Y + Y @ L - abs(Y) ** 2 * Y)

    return Problem(f, rng.uniform(1, 5), bump(rng) + 0j)


def burgers(rng):
    return Problem(lambda t, Y: 0.3 * (L @ Y + Y @ L) - Y * (D @ Y), rng.uniform(2, 8), bump(rng))


def long_wave(rng):
    return Problem(lambda t, Y: 1j * (L @ Y + Y), rng.uniform(30, 150), bump(rng) + 0j)


def forced(rng):
    C, omega, rate = source(rng), rng.uniform(1, 5), 10 ** rng.uniform(-1, 0.3)
    end = 10 ** rng.uniform(0.7, 1.8)
    return Problem(lambda t, Y: L @ Y - rate * Y + np.cos(omega * t) * C, end, bump(rng))


def modulated(rng):
    omega, depth = rng.uniform(1, 10), rng.uniform(0.1, 1)

    def f(t, Y):
        return (1 + depth * np.sin(omega * t)) * (D @ Y) + np.cos(t) * (Y @ D)

    return Problem(f, rng.uniform(3, 15), bump(rng))


def half_damped(rng):
    """Some rows are forced and damped. The others hold a weak wave that forgets nothing."""
    is_free = (np.arange(n) % 4 == 0)[:, None]
    rates = np.where(is_free, 1j * rng.uniform(1, 5), -rng.uniform(0.5, 2))
    C, X = source(rng) * ~is_free, bump(rng) * np.where(is_free, 10 ** rng.uniform(-2, 0), 1)
    return Problem(lambda t, Y: rates * Y + np.exp(3j * t) * C, rng.uniform(30, 100), X + 0j)


def limit_cycle(rng):
    """Errors of the amplitude decay, and those of the phase stay."""
    X, rate, omega = source(rng), rng.uniform(0.3, 2), rng.uniform(1, 3)
    size = np.sum(X**2)

    def f(t, Y):
        return (rate * (1 - (Y.conj() * Y).sum().real / size) + 1j * omega) * Y

    return Problem(f, rng.uniform(20, 100), 0.5 * X + 0j)


def growth(rng):
    C, power = source(rng), rng.integers(0, 7)
    return Problem(lambda t, Y: L @ Y + Y @ L + t**power * C, rng.uniform(1, 3), ZERO)


def slow_spectrum(rng):
    K = np.exp(-abs(x[:, None] - x) / rng.uniform(3, 30))
    return Problem(lambda t, Y: K - Y, rng.uniform(1, 5), ZERO)


def _disturbed(rng, strength, end, breaks):
    """A source of any size acts on a state that rests, travels or is forced."""
    C, forcing = source(rng) * 10 ** rng.uniform(-4, 1), source(rng)
    speed, push = [(0, 0), (3, 0), (3, 1)][rng.integers(3)]

    def f(t, Y):
        return speed * (D @ Y) + push * np.cos(2 * t) * forcing + strength(t) * C

    return Problem(f, end, bump(rng), breaks)


def switch(rng):
    on = rng.uniform(0.1, 4.9)
    return _disturbed(rng, lambda t: float(t > on), 5, (on,))


def kink(rng):
    on = rng.uniform(0.1, 4.9)
    return _disturbed(rng, lambda t: abs(t - on), 5, (on,))


def pulse(rng):
    """It lasts from a fiftieth to a fifth of the run."""
    on = rng.uniform(0.1, 4)
    off = on + 10 ** rng.uniform(-1, 0)
    return _disturbed(rng, lambda t: float(on < t < off), 5, (on, off))


def smooth_pulse(rng):
    middle, width = rng.uniform(0.5, 4.5), 10 ** rng.uniform(-1.5, -0.5)
    breaks = tuple(middle + width * np.array([-2, 0, 2]))
    return _disturbed(rng, lambda t: np.exp(-(((t - middle) / width) ** 2)), 5, breaks)


def train(rng):
    period, duty = rng.uniform(0.5, 2), rng.uniform(0.1, 0.9)
    breaks = tuple(period * (k + part) for k in range(12) for part in (duty, 1))
    return _disturbed(rng, lambda t: float(t / period % 1 < duty), 5, breaks)


def fast_forcing(rng):
    omega = 10 ** rng.uniform(1, 1.7)
    return _disturbed(rng, lambda t: np.sin(omega * t) ** 2, 2, tuple(np.arange(1, 40) / 20))


def threshold(rng):
    """The state switches a source on, and f does not depend on t."""
    X, C, level = bump(rng), source(rng) * 10 ** rng.uniform(-4, 0), rng.uniform(0.2, 0.9)

    def f(t, Y):
        return 3 * (D @ Y) - 0.5 * Y + float(Y.sum() < level * X.sum()) * (D @ C)

    return Problem(f, 5, X, (-2 * np.log(level),))


FAMILIES = (
    heat, reaction, rotation, schroedinger, burgers, long_wave, forced, modulated, half_damped,
    limit_cycle, growth, slow_spectrum, switch, kink, pulse, smooth_pulse, train, fast_forcing,
    threshold, fast_heat,
)  # fmt: skip


def drawn(family, seed):
    """A problem and an rtol between 1e-8 and 1e-3."""
    rng = np.random.default_rng([seed, FAMILIES.index(family)])
    return family(rng), 10 ** rng.uniform(-8, -3)
