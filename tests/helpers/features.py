"""Seeded matrices and problems with features that a few samples would miss."""

from contextlib import contextmanager

import numpy as np
import pytest
import scipy.special

import portabug as pb
from portabug._algebra.entrywise import Entrywise
from portabug._algebra.rows import count

outer = pb.LowRank.from_factors


@contextmanager
def entries_read():
    """A list that gets the size of each dense block of an entrywise term."""
    sizes, block, products = [], Entrywise.block, Entrywise.products

    def counted_block(term, rows, columns):
        sizes.append(count(rows, term.shape[0]) * count(columns, term.shape[1]))
        return block(term, rows, columns)

    def counted_products(term, right, left):
        sizes.append(term.shape[0] * term.shape[1])
        return products(term, right, left)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Entrywise, "block", counted_block)
        patch.setattr(Entrywise, "products", counted_products)
        yield sizes


def smooth(n, m, rank=3):
    x, y, k = np.linspace(-3, 3, n)[:, None], np.linspace(-3, 3, m)[:, None], np.arange(rank)
    return outer(np.cos(k * x / 2 + 1) * 0.5**k, np.exp(-((y - k / 2) ** 2) / 3))


class Axis:
    """n points in the unit square: on a line, on a line in no order, or on a grid."""

    def __init__(self, rng, n):
        kind, side = rng.choice(3, p=[0.6, 0.25, 0.15]), int(n**0.5) + 1
        index = rng.permutation(n) if kind == 1 else np.arange(n)
        self.x, self.y = np.divmod(index, side) if kind == 2 else (index, 0 * index)
        self.rng, self.length = rng, side if kind == 2 else n
        self.unit = self.x / self.length

    def waves(self, count):
        speeds = self.rng.uniform(0, [[8], [3]], (2, count))
        phases = np.c_[self.x, self.y] @ speeds / self.length
        return np.cos(phases + self.rng.uniform(0, 6, count))

    def spots(self, count, width):
        at = self.rng.integers(len(self.x), size=count)
        squares = (self.x[:, None] - self.x[at]) ** 2 + (self.y[:, None] - self.y[at]) ** 2
        return np.exp(-squares / width ** (1 if self.y.any() else 2))


class Scene:
    """A smooth background, and features of half an entry to twenty."""

    def __init__(self, seed, sizes):
        self.rng = rng = np.random.default_rng(seed)
        self.a, self.b = (Axis(rng, n) for n in rng.integers(*sizes, 2))
        rank, self.width = rng.integers(1, 7), 10 ** rng.uniform(-0.3, 1.3)
        self.A = self.a.waves(rank) * rng.uniform(0.2, 0.7) ** np.arange(rank)
        self.B, count = self.b.waves(rank), rng.integers(1, 5)
        self.P = self.a.spots(count, self.width) * rng.uniform(0.5, 1, count)
        self.Q = self.b.spots(count, self.width)
        self.background, self.spots = outer(self.A, self.B), outer(self.P, self.Q)
        self.X = outer(self.a.unit, np.ones(len(self.B)))
        self.Z = outer(np.ones(len(self.A)), self.b.unit)
        self.centre, self.strength = rng.uniform(0.2, 0.8, 2), rng.uniform(1, 10)

    def front(self, t=0.0):
        places = (self.a.unit - self.centre[0] - 0.05 * t) * self.a.length / self.width
        return outer(np.tanh(places), 1 + 0.3 * self.b.unit)

    def squared_distance(self, t=0.0):
        """From a point that moves, in units of the width."""
        x = (self.X - self.centre[0] - 0.02 * t) * (self.a.length / self.width)
        y = (self.Z - self.centre[1] + 0.01 * t) * (self.b.length / self.width)
        return x**2 + y**2


def _defect(s, t):
    """It adds no rank, and moves a few lines a little way off the others."""
    size = t * 10 ** (1 - s.strength / 2)
    return outer(
        *(X + size * np.eye(X.shape[1])[-1] * Y[:, :1] for X, Y in ((s.A, s.P), (s.B, s.Q)))
    )


# Operands whose features grow with t from 0 to 1.
OPERANDS = {
    "hot spots": lambda s, t: 0.3 * s.background + 3 * t * s.spots,
    "faint spots": lambda s, t: s.background + t * 10 ** -(s.strength**0.7) * s.spots,
    "defect": _defect,
    "spike": lambda s, t: outer(
        *(X * (1 + t * s.strength * Y[:, :1]) for X, Y in ((s.A, s.P), (s.B, s.Q)))
    ),
    "front": lambda s, t: 0.2 * s.background + s.front(t),
}

# Terms of an operand that lies within ±1. `level` is a little below 1.
TERMS = {
    "quintic": lambda Y, s, level: Y**5 - Y**3,
    "high power": lambda Y, s, level: (Y**8) ** 8,
    "schroedinger": lambda Y, s, level: abs(Y + 1j * s.X * Y) ** 4 * Y,
    "exp": lambda Y, s, level: np.exp(2 * Y),
    "phase": lambda Y, s, level: np.exp(1j * Y),
    "erf": lambda Y, s, level: scipy.special.erf(Y) * Y,
    "root": lambda Y, s, level: np.sqrt(1.001 + Y),
    "arrhenius": lambda Y, s, level: np.exp(-30 / (1.2 + Y)),
    "steep": lambda Y, s, level: np.tanh(200 * (Y - level)),
    "sigmoid": lambda Y, s, level: 1 / (1 + np.exp(-300 * (Y - level))),
    "resonance": lambda Y, s, level: np.cos(Y) + 1e-3 * np.exp(-1e5 * (Y - level) ** 2),
    "threshold": lambda Y, s, level: np.maximum(Y - level, 0),
    "step": lambda Y, s, level: 1 + (level < Y),
    "where": lambda Y, s, level: np.where(abs(Y) > level, Y**2, Y),
    "gaussian": lambda Y, s, level: np.sin(Y) + 1e-2 * np.exp(-s.squared_distance()),
    "lorentzian": lambda Y, s, level: Y / (1 + s.squared_distance()),
    "disc": lambda Y, s, level: np.sin(Y) + (s.squared_distance() < 1),
    "flux": lambda Y, s, level: _difference(s) @ np.sin(Y),
    "nested": lambda Y, s, level: Y * (_difference(s) @ np.tanh(Y)),
    "root near zero": lambda Y, s, level: np.sqrt(Y**2 + (1 - level) ** 2) + (1.01 + Y) ** 1.5,
    "dense well": lambda Y, s, level: np.sin(Y * _dense_well(s)),
    "dense flaw": lambda Y, s, level: np.exp(Y - 3 * _dense_flaw(s) * Y**2),
}


def _dense_well(s):
    return (1 + s.X * s.Z + 1 / (1 + s.squared_distance())).to_dense()


def _dense_flaw(s):
    """One entry of a smooth array is off by 0.1 to 1e-10."""
    V = np.cos((s.X + 2 * s.Z).to_dense())
    V[tuple((s.centre * V.shape).astype(int))] += 10**-s.strength
    return V


def _difference(s):
    return pb.operators.Stencil([-1, 1], [-1, 1], len(s.A)) * len(s.A)


def _top(s):
    return float(s.background.max())


def _hot_spots(s):
    return lambda t, Y: np.exp(Y), 0.3 * s.background - 4 + 3.2 * s.spots / s.spots.max()


def _cubic_spots(s):
    return lambda t, Y: Y**3 - Y**5 / 4, 0.1 * s.background + s.spots / s.spots.max()


def _reaction_front(s):
    return lambda t, Y: 1 / (1 + np.exp(-10 * Y)) - Y / 2, 0.1 * s.background + s.front()


def _ignition(s):
    """The background drifts up, and its summits cross the threshold in the last part of the run."""
    level = _top(s) + 0.1 - 0.002 * s.strength
    return lambda t, Y: 0.1 + 5 * np.maximum(Y - level, 0) + 0 * np.sin(Y), s.background


def _switch_in_spots(s):
    """Only the spots are beyond the threshold."""
    start = 0.2 * s.background / abs(s.background).max() + s.spots
    return lambda t, Y: np.sin(Y) / 4 + np.where(Y > 0.6, (Y - 0.6) ** 3, 0), start


def _late_spots(s):
    return lambda t, Y: np.sin(Y) + max(t - 0.5, 0) ** 3 * 20 * s.spots, 0.5 * s.background


def _late_cubic_spots(s):
    return lambda t, Y: -(Y**5) + max(t - 0.5, 0) ** 3 * 60 * s.spots, 0.3 * s.background


def _laser(s):
    def f(t, Y):
        return np.tanh(Y) / 4 + max(t - 0.5, 0) ** 3 * 20 * np.exp(-s.squared_distance(t / 10))

    return f, s.background


def _trap(s):
    V = _dense_well(s) * _dense_flaw(s)
    return lambda t, Y: np.tanh(V * Y), 0.5 * s.background


def _draining(s):
    """The spots are holes that reach almost down to zero."""
    start = 1 + 0.2 * s.background / abs(s.background).max()
    return lambda t, Y: -(Y**1.5), start * (1.001 - s.spots / s.spots.max())


# Each gives f and y0, for a run from 0 to 1.
PROBLEMS = {
    "hot spots": _hot_spots,
    "hot spots of a polynomial": _cubic_spots,
    "front": _reaction_front,
    "threshold at the summits": _ignition,
    "threshold in spots": _switch_in_spots,
    "spots in mid-run": _late_spots,
    "spots of a polynomial in mid-run": _late_cubic_spots,
    "moving source in mid-run": _laser,
    "dense trap": _trap,
    "holes under a root": _draining,
}
LEAST_SIZES = {"dense trap": 1030}  # A smaller dense operand is never sampled.
