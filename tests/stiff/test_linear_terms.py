"""The terms that are read from an expression are the linear map that NumPy computes."""

import pickle

import numpy as np
import pytest
import scipy.sparse

import portabug as pb
from oracles import distance, normal, random_lowrank
from portabug._array.matrices import expression
from portabug._equation.equation import Equation
from portabug._state.layout import Layout
from portabug._stiff.linear_terms import traced
from portabug.operators import Fourier, Stencil, inverse

N, M = 12, 8
RNG = np.random.default_rng(5)
A, B, a, b = normal(RNG, N, N), normal(RNG, M, M), normal(RNG, N, 1), normal(RNG, M)
D, K, L = Stencil([1, -2, 0.5], [-1, 0, 1], N), np.fft.fftfreq(N)[:, None], np.fft.fftfreq(M)
FIELD = np.sin(a + b)
LOW = pb.LowRank.from_factors(normal(RNG, N, 2), normal(RNG, N, 2))


def interior(Y):
    F = np.zeros_like(Y)
    F[1:-1, 1:-1] = Y[2:, 1:-1] + Y[:-2, 1:-1] - 4 * Y[1:-1, 1:-1] + Y[1:-1, 2:]
    return F


def with_boundary(Y):
    F = D @ Y
    F[0], F[:, -1] = 0, 0
    F += Y.mean(axis=1, keepdims=True)
    return F


def ghost_cells(Y):
    G = np.pad(Y, 1)
    G[0], G[-1] = G[1], 2 * G[-2] - G[-3]
    G[:, 0], G[1:-1, -1] = -G[:, 1], Y[:, -1]
    return G[2:, 1:-1] + G[:-2, 1:-1] + G[1:-1, 2:] + G[1:-1, :-2]


def robin_wall(Y):
    F = D @ Y
    F[0] -= 3 * Y[0]
    F[1:-1, -1] += Y[:, -2][2:] - Y[:-2, -1]
    return F


def scaled_in_place(Y):
    rho = Y @ b
    rho *= a[:, 0]
    return rho.reshape(-1, 1) - Y


LINEAR = [
    lambda Y: A @ Y + Y @ B - 3 * Y,
    lambda Y: D @ (a * (D.T @ Y)) * b / 2,
    lambda Y: scipy.sparse.csr_array(A) @ Y - (B @ Y.T).T,
    lambda Y: inverse(A) @ (D @ Y) + Fourier(K[:, 0] ** 2) @ Y,
    lambda Y: FIELD * (D @ Y),
    lambda Y: LOW @ Y if isinstance(Y, pb.Expression) else LOW.to_dense() @ Y,
    lambda Y: np.roll(Y, 1, 0) + np.roll(Y, -1, 1) + Y[::-1],
    lambda Y: np.gradient(a * np.gradient(Y, 0.1, axis=0), 0.1, axis=0),
    lambda Y: np.diff(np.pad(Y, ((1, 1), (0, 0))), 2, axis=0),
    lambda Y: np.cumsum(Y, axis=1) + np.einsum("ij,jk->ik", A, Y),
    lambda Y: np.fft.ifft(1j * K * np.fft.fft(Y, axis=0), axis=0),
    lambda Y: np.fft.ifft2(-(K**2 + L**2) * np.fft.fft2(Y)).real,
    lambda Y: ((1 + 2j) * (A + 1j * A.T) @ Y @ (B.T - 1j * B)).imag,
    lambda Y: np.fft.irfft(1j * abs(L[: M // 2 + 1]) * np.fft.rfft(Y), M),
    lambda Y: a * ((Y @ b)[:, None] - Y),
    lambda Y: a * (Y @ b)[:, None] * b / 3 - Y,
    lambda Y: np.outer(Y.sum(axis=1), b) - Y + Y.mean(axis=0),
    lambda Y: -Y + np.trapezoid(Y, axis=1)[:, None] - np.average(Y, 1, b**2, keepdims=True),
    lambda Y: (Y @ b[:, None]) @ b[None, :] - (Y @ b[:, None]),
    lambda Y: np.outer(Y @ b, b),
    interior,
    with_boundary,
    scaled_in_place,
    ghost_cells,
    robin_wall,
    lambda Y: np.diff(np.vstack([Y[0], Y, Y[-1]]), 2, axis=0),
    lambda Y: np.diff(np.column_stack([Y[:, -1], Y]), axis=1),
    lambda Y: np.outer(a[:, 0], Y[3]) - Y[:, 2][:, None] * b + Y[0],
]


def parts(f, Y):
    equation = Equation(lambda t, Z: f(Z), Layout.of("y0", Y)[0])
    return traced(lambda Z: equation.of_one(0, Z), Y)


def value(terms, X):
    total = 0
    for weight, P, Q, is_transposed, is_conjugated, *_ in terms:
        Z = X.T if is_transposed else X
        Z = Z.conj() if is_conjugated else Z
        Z = Z if P is None else P.to_dense() @ Z
        total = total + weight * (Z if Q is None else Z @ Q.to_dense().T)
    return total


@pytest.mark.parametrize("f", LINEAR)
def test_linear_code_is_read_in_full(rng, f):
    Y, X = random_lowrank(rng, N, M, 2), normal(rng, N, M)
    terms, rest = parts(f, Y)
    assert rest.norm() == 0
    assert distance(value(terms, X), f(X)) < 1e-13


@pytest.mark.parametrize(
    "f",
    [
        lambda Y: A @ Y.real - 2j * Y.imag @ B,
        lambda Y: ((1 + 2j) * (D @ Y)).imag * a + Y.conj().real,
    ],
)
def test_real_and_imaginary_parts_of_a_complex_state_are_read(rng, f):
    Y, X = random_lowrank(rng, N, M, 2, complex), normal(rng, N, M, dtype=complex)
    terms, rest = parts(f, Y)
    assert rest.norm() == 0
    assert distance(value(terms, X), f(X)) < 1e-13


def overwritten(Y):
    rho = Y @ b
    rho[0] = 7
    return rho[:, None] - Y


@pytest.mark.parametrize(
    "g",
    [
        overwritten,
        lambda Y: Y * Y - np.sin(A @ Y),
        lambda Y: (Y @ b)[::-1, None] + np.exp(Y @ b)[:, None] - Y,
        lambda Y: (Y @ b)[:, None] * (Y @ b**2)[:, None] + (Y @ b)[:, None] * Y,
        lambda Y: 1 / (Y @ b)[:, None] + np.sort(Y @ b)[:, None] + (Y @ b).sum() + Y,
        lambda Y: pickle.loads(pickle.dumps(Y @ b))[:, None] + pickle.loads(pickle.dumps(2 * Y)),
        lambda Y: Y @ Y.T @ (A @ Y) + FIELD,
        lambda Y: Y.conj() + Y.real - abs(Y),
        lambda Y: np.where(Y.real > 0, Y, 0) + Y[0] + Y[:, :1],
        lambda Y: (A @ Y).astype(np.complex64).astype(complex) * 1e-9,
    ],
)
@pytest.mark.parametrize("dtype", [float, complex])
def test_terms_and_rest_add_up(rng, g, dtype):
    Y = random_lowrank(rng, N, M, 3, dtype)
    for f in LINEAR[:12]:
        terms, rest = parts(lambda Z: f(Z) + g(f(Z)), Y)  # noqa: B023
        X = Y.to_dense()
        assert distance(value(terms, X) + expression(rest), f(X) + g(f(X))) < 1e-11


def test_transform_multiplier_and_inverse_become_one_operator(rng):
    Y = random_lowrank(rng, N, M, 2)
    ((term,), _) = parts(lambda Y: np.fft.ifft(-(K**2) * np.fft.fft(Y, axis=0), axis=0), Y)
    assert isinstance(term.left, Fourier)


def test_what_f_keeps_is_a_constant_afterwards(rng):
    kept, (Y, Z) = [], (random_lowrank(rng, N, M, 2) for _ in range(2))
    parts(lambda X: kept.extend([A @ X, X @ b]) or X, Y)
    terms, rest = parts(lambda X: X + kept[0] + kept[1][:, None], Z)
    assert len(terms) == 1
    assert distance(expression(rest), (A @ Y + (Y @ b)[:, None]).to_dense()) < 1e-14


def test_terms_do_not_multiply_without_end(rng):
    def f(Y):
        for _ in range(10):
            Y = Y + 0.1 * (D @ Y)
        return Y

    Y = random_lowrank(rng, N, M, 1)
    terms, rest = parts(f, Y)
    assert len(terms) <= 256
    assert distance(value(terms, Y.to_dense()) + expression(rest), f(Y.to_dense())) < 1e-12
