"""One implicit Euler step is one solve, which is compared with a direct one on the full grid."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import portabug as pb
from imex_oracle import affine_solve
from marks import seeds
from oracles import distance, normal, random_lowrank
from portabug._bases.basis import Basis
from portabug._bases.round_trips import together
from portabug._stiff.corrections import enlarge
from portabug._stiff.galerkin import gmres
from portabug.backend._registry import host
from portabug.operators import Diagonal, Fourier, Stencil, inverse, kron, wrap


def euler_step(f, Y, h, **options):
    return pb.solve(f, (0, h), Y, dt=h, method=pb.ImplicitBUG(1), **options).final


def dissipative(rng, n):
    """A random operator, of a random kind, whose numerical range is in the left half-plane."""
    k, a = np.fft.fftfreq(n, 1 / n), Diagonal(rng.uniform(0.2, 2, n))
    D, G, F = Stencil([-n, n], [0, 1], n), normal(rng, n, n), Fourier(1j * k)
    S = scipy.sparse.random_array((n, n), density=3 / n, random_state=rng) if n > 3 else G
    kinds = [
        -(D.T @ a @ D),
        Stencil([n, -n], [-1, 0], n, True),
        Stencil([n, -n], [-1, 1], n, True),
        Fourier(-(k**2)),
        F @ a @ F,
        1j * Stencil(n**2 * np.array([1, -2, 1]), [-1, 0, 1], n) * 0.01,
        -Diagonal(10 ** rng.uniform(-1, 5, n)),
        wrap(G - G.T - G @ G.T),
        wrap(S - S.T - S @ S.T),
        wrap(scipy.sparse.linalg.aslinearoperator(-(G @ G.T))),
        wrap(np.full((n, n), 1e3 / n) - 1e3 * np.eye(n)),
    ]
    return kinds[rng.integers(len(kinds))]


@pytest.mark.parametrize("seed", seeds(30, slow=370))
@pytest.mark.long
def test_random_equation(seed):
    check_random_equation(seed, lambda Y: Y)


@pytest.mark.parametrize("seed", range(400, 405))
def test_random_equation_on_every_backend(lib, seed):
    check_random_equation(seed, lib.lowrank)


def check_random_equation(seed, placed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 48), rng.integers(2, 24)
    A, B, a, b = (
        dissipative(rng, n),
        dissipative(rng, m),
        rng.uniform(0, 2, n),
        rng.uniform(0, 2, m),
    )
    h, rtol = 10 ** rng.uniform(-3, 2), 10 ** rng.uniform(-9, -2)
    Y = random_lowrank(rng, n, m, [1, 0.01], complex if rng.random() < 0.2 else float)

    def f(t, Y):
        return (A @ Y) * b + a[:, None] * (Y @ B) - np.outer(a, b) * Y

    expected = affine_solve(f)(0, h, Y.to_dense())
    assert distance(euler_step(f, placed(Y), h, rtol=rtol).to("numpy"), expected) < rtol


def test_large_rank_needs_no_matrix_of_the_galerkin_equation(rng):
    n, L = 110, Stencil([100, -200, 100], [-1, 0, 1], 110)
    X, a = normal(rng, n, n), rng.uniform(1, 3, n)
    tracemalloc.start()
    result = euler_step(lambda t, Y: (L @ Y) * a + a[:, None] * (Y @ L), X, 0.1, rtol=1e-8)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    pair = scipy.sparse.csr_array(L.to_dense()), scipy.sparse.diags_array(a)
    whole = scipy.sparse.kron(*pair) + scipy.sparse.kron(*pair[::-1])
    expected = scipy.sparse.linalg.spsolve(scipy.sparse.eye_array(n * n) - 0.1 * whole, X.ravel())
    assert distance(result, expected.reshape(n, n)) < 1e-8
    assert peak < n**4 * 8 / 20


@pytest.mark.long
def test_memory_is_linear_in_the_size():
    n = 100_000
    x, L = (
        np.arange(1, n + 1) / (n + 1),
        Stencil((n + 1) ** 2 * np.array([1, -2, 1]), [-1, 0, 1], n),
    )
    Y = pb.LowRank.from_factors(np.sin(np.pi * x), np.sin(2 * np.pi * x))
    tracemalloc.start()
    result = euler_step(lambda t, Y: L @ Y + Y @ L - np.ones((n, 1)) * Y, Y, 0.1, rtol=1e-5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (result * (1.1 + 0.5 * np.pi**2) - Y).norm() < 1e-5 * Y.norm()
    assert peak < 300 * n * 8


def test_side_that_is_a_grid_of_its_own(rng):
    L, k = Stencil([50, -100, 50], [-1, 0, 1], 12), np.fft.fftfreq(10, 0.1)
    A = kron(L, pb.operators.Identity(10)) + kron(Diagonal(np.linspace(1, 2, 12)), Fourier(-(k**2)))
    Y, v = random_lowrank(rng, 120, 5, 2), np.linspace(1, 2, 5)

    def f(t, Y):
        return (A @ Y) * v

    assert distance(euler_step(f, Y, 0.3, rtol=1e-7), affine_solve(f)(0, 0.3, Y.to_dense())) < 1e-7


def test_factorisations_are_reused(monkeypatch):
    calls, factorise = [], scipy.sparse.linalg.splu
    monkeypatch.setattr(
        scipy.sparse.linalg, "splu", lambda *args, **kw: calls.append(1) or factorise(*args, **kw)
    )
    T = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(14, 14))
    A = scipy.sparse.kronsum(T, T, format="csr")
    M = inverse(scipy.sparse.eye_array(196) + A / 20) @ A
    run = pb.solve(
        lambda t, Y: M @ Y + Y @ M.T, (0, 5), np.ones((196, 196)), dt=0.25, method=pb.ImplicitBUG()
    )
    assert 1 < len(calls) < run.stats.steps / 2


@pytest.mark.parametrize("dtype", [float, complex])
def test_gmres_stops_at_its_tolerance(rng, dtype):
    A, load = np.eye(60) + normal(rng, 60, 60, dtype=dtype) / 25, normal(rng, 60, 2, dtype=dtype)
    residuals = [np.linalg.norm(A @ gmres(A.dot, load, 10.0**-k, 99) - load) for k in (3, 9)]
    assert 1e-4 < residuals[0] <= 1e-3
    assert 1e-10 < residuals[1] <= 1e-9


@pytest.mark.parametrize("phase", [1, 1j])
@pytest.mark.parametrize("outside", [1, 1e-3, 0])
def test_correction_counts_by_its_part_outside_the_basis(outside, phase):
    basis, unit = Basis(host(), 6, np.dtype(float)), np.eye(6)
    together(host(), basis.include(unit[:, :2]))
    X = 7 * (unit[:, :2] + outside * phase * unit[:, 2:4])
    parts = [(X, np.linalg.norm(X, axis=0), np.array([0.2, 0.05]))]
    together(host(), enlarge(basis, parts, negligible=0.1, is_real=True))
    Q = basis.expand(np.eye(basis.width))
    assert np.allclose(Q @ Q.T, np.diag([1, 1, outside > 0, 0, 0, 0]))


@pytest.mark.long
def test_long_steps_do_not_leak_a_trace():
    """The cavity is displaced from a thermal state, which has a tail below any tolerance."""
    a, vacuum, warmth = np.diag(np.sqrt(np.arange(1.0, 24)), 1), np.eye(24)[0], 0.05
    G = -0.7j * (a + a.T) - (1 + warmth) * a.T @ a / 2 - warmth * a @ a.T / 2

    def f(t, R):
        return G @ R + R @ G.conj().T + (1 + warmth) * a @ R @ a.T + warmth * a.T @ R @ a

    y0 = np.outer(vacuum, vacuum) + 0j
    rho = pb.solve(f, (0, 1e6), y0, rtol=1e-3, method=pb.ImplicitBUG()).final
    assert abs(rho.trace() - 1) < 3e-3
