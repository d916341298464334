"""The derivative that is read from an expression, against differences of NumPy's own values."""

import numpy as np
import pytest
import scipy.special

import portabug as pb
from oracles import distance, normal
from portabug._array.matrices import expression
from portabug._equation.equation import Equation
from portabug._state.layout import Layout
from portabug._stiff.linearised import Linearised, with_terms
from portabug.operators import Stencil
from systems import dense


def state(n, m, phase=1):
    x, y = np.linspace(0, 1, n), np.linspace(0, 1, m)
    return pb.LowRank.from_factors(
        np.c_[1 + x, phase * np.sin(3 * x)], np.c_[2 - y, y * y / 2]
    ).truncate()


def misfit(f, Y, rng, accuracy=1e-6):
    equation = Equation(lambda t, Z: f(Z), Layout.of("y0", Y)[0])
    J = Linearised(lambda Z: equation(0, Z), equation.kinds, (Y,), accuracy)
    D = pb.LowRank.from_factors(*(normal(rng, n, 1, dtype=Y.dtype) for n in Y.shape))
    zero = equation.kinds[0].as_slope(Y).only()
    linear, X = with_terms(J.remainder((Y,))[0], J.terms[0], (Y,)), Y.to_dense()
    assert distance(expression(linear), f(X)) < 1e-10
    expected = (f(X + 1e-6 * D.to_dense()) - f(X - 1e-6 * D.to_dense())) / 2e-6
    return distance(expression(with_terms(zero, J.terms[0], (D,))), expected)


def fluxes(Y):
    G = np.pad(Y, ((1, 1), (0, 0)))
    return np.diff((G[1:] + G[:-1]) ** 2 * np.diff(G, axis=0), axis=0)


def radiating_wall(Y):
    F = -Y
    F[0] -= Y[0] ** 4
    return F


REAL = [
    lambda Y: Y - Y**3,
    lambda Y: Y / (1 + Y * Y),
    lambda Y: np.sqrt(Y) + np.log(Y) * np.exp(-Y),
    lambda Y: Y**2.5 + scipy.special.erf(Y),
    lambda Y: np.maximum(Y, 0.1) + np.where(Y > 0, Y * Y, 0) + abs(Y),
    lambda Y: pb.entrywise(lambda y, k: np.tanh(k * y), Y, 0.5),
    lambda Y: Y * (Stencil([-1, 1], [-1, 1], Y.shape[0]) @ Y),
    lambda Y: Y @ (Y.T @ Y),
    lambda Y: Y.mean(axis=1)[:, None] ** 2 * Y,
    lambda Y: Y / np.sqrt(Y.sum(axis=0)),
    lambda Y: np.sqrt(Y.mean()) * Y + (1 - Y.sum()) ** 2 / 1e4 - Y / Y.sum(axis=0)[2],
    fluxes,
    radiating_wall,
]
COMPLEX = [lambda Y: Y**3 + np.exp(Y), lambda Y: abs(Y) ** 2 * Y, lambda Y: Y * Y.real / abs(Y)]


@pytest.mark.parametrize("f", REAL)
@pytest.mark.parametrize("shape", [(13, 9), (700, 500)], ids=str)
def test_real_state(rng, f, shape):
    assert misfit(f, state(*shape), rng) < 1e-4


@pytest.mark.parametrize("f", COMPLEX)
def test_complex_state(rng, f):
    assert misfit(f, state(13, 9, 1j), rng) < 1e-4


MIXED = [
    lambda Y, T, c: c * Y,
    lambda Y, T, c: Y / c + 2**c * Y,
    lambda Y, T, c: T[:, None] * Y,
    lambda Y, T, c: (Y - T[:, None]) ** 3,
    lambda Y, T, c: np.exp(-Y * c) + T[:, None] ** 4,
    lambda Y, T, c: (c * T * Y.mean(axis=1))[:, None] - Y,
    lambda Y, T, c: Y * T[0] + np.tanh(Y / T[::-1, None]),
]


@pytest.mark.parametrize("f", MIXED)
@pytest.mark.parametrize(
    ("shape", "phase"), [((13, 9), 1), ((13, 9), 1j), ((700, 500), 1)], ids=str
)
def test_matrix_with_an_array_and_a_number(rng, f, shape, phase):
    y = state(*shape, phase), np.linspace(1, 2, shape[0]), 1.5
    d = pb.LowRank.from_factors(*(normal(rng, n, 1) for n in shape)), normal(rng, shape[0]), 0.7
    (layout, Y), (_, D) = Layout.of("y0", y), Layout.of("y0", d)
    equation = Equation(lambda t, z: (f(*z), -z[1], -z[2]), layout)
    J = Linearised(lambda Z: equation(0, Z), equation.kinds, Y, 1e-6)

    def at(step):
        return f(*(dense(a) + step * dense(b) for a, b in zip(y, d, strict=True)))

    rest = J.remainder(Y)[0]
    assert distance(expression(with_terms(rest, J.terms[0], Y)), at(0)) < 1e-10
    expected = (at(1e-6) - at(-1e-6)) / 2e-6
    assert distance(expression(with_terms(rest.only(), J.terms[0], D)), expected) < 1e-4


def test_narrow_feature_between_the_even_lines(rng):
    x = np.linspace(0, 1, 3000)
    spot = np.exp(-(((x - 0.3211) / 4e-4) ** 2))
    Y = pb.LowRank.from_factors(np.c_[1 + 0 * x, 30 * spot], np.c_[np.ones(40), np.arange(40) / 40])
    assert misfit(lambda Y: Y**3, Y.truncate(), rng, 1e-3) < 1e-2
