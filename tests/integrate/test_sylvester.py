"""solve_sylvester against SciPy and closed forms."""

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.sparse

import portabug as pb
from marks import seeds
from oracles import distance, normal, random_lowrank
from portabug.operators import Fourier, Stencil, inverse
from stiff_families import bump, factors, grid, laplacian


@pytest.mark.parametrize("seed", seeds(12, slow=100))
def test_random_equation(seed):
    rng, dtype = np.random.default_rng(seed), complex if seed % 3 == 0 else float
    (n, m), scale, rtol = (
        rng.integers(1, 25, 2).tolist(),
        10.0 ** rng.integers(-9, 9),
        10.0 ** -rng.integers(3, 10),
    )
    shift = rng.choice([-3, 3, 0.0 if n * m < 100 else 3])  # Without one, it is indefinite.
    A, B = (scale * (normal(rng, k, k, dtype=dtype) / k**0.5 + shift * np.eye(k)) for k in (n, m))
    C = random_lowrank(rng, n, m, min(n, m, 2))
    expected = scipy.linalg.solve_sylvester(A, B, C.to_dense().astype(dtype))
    assert distance(pb.solve_sylvester(A, B, C, rtol=rtol), expected) < rtol


@pytest.mark.parametrize("rtol", [1e-3, 1e-8])
def test_poisson_on_a_fine_grid(rng, rtol):
    n, m = 3000, 700
    C, rates = (
        bump(rng, n, m),
        [-((2 * (k + 1) * np.sin(np.pi * grid(k) / 2)) ** 2) for k in (n, m)],
    )
    expected = scipy.fft.idstn(scipy.fft.dstn(C.to_dense(), 1) / np.add.outer(*rates), 1)
    X = pb.solve_sylvester(laplacian(n), laplacian(m), C, rtol=rtol)
    assert distance(X, expected) < rtol
    assert X.rank <= np.linalg.matrix_rank(expected, rtol=rtol / 100)


def test_mass_matrices_on_every_backend(lib, rng):
    E, F = (
        scipy.sparse.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=(k, k)) for k in (14, 9)
    )
    A, B, C = laplacian(14), laplacian(9) + Stencil([20], [1], 9), bump(rng, 14, 9)
    load = inverse(E) @ lib.lowrank(C) @ inverse(F)
    X = lib.get(pb.solve_sylvester(inverse(E) @ A, B @ inverse(F), load, rtol=1e-9))
    assert distance(A @ X @ F + E @ X @ B, C.to_dense()) < 1e-6


def test_single_precision_and_zero(rng):
    C = pb.LowRank.from_dense(bump(rng, 30, 20).to_dense().astype(np.float32))
    A, B = laplacian(30), laplacian(20)
    X = pb.solve_sylvester(A, B, C)
    assert X.dtype == np.float32
    assert (
        distance(X, scipy.linalg.solve_sylvester(A.to_dense(), B.to_dense(), C.to_dense())) < 1e-4
    )
    assert pb.solve_sylvester(A, B, 0 * C).norm() == 0


NEUMANN = Stencil([1, -2, 1], [-1, 0, 1], 60, top=[[-1, 1]], bottom=[[1, -1]])
SPECTRAL = Fourier(-(np.fft.fftfreq(60, 1 / 60) ** 2))


@pytest.mark.parametrize(
    ("A", "B"),
    [
        (NEUMANN, NEUMANN),
        (SPECTRAL, NEUMANN),
        (np.diag(np.arange(60.0)), -7 * np.eye(60)),
        (0 * NEUMANN,) * 2,
    ],
)
@pytest.mark.parametrize("mean", [0, 1], ids=["many solutions", "none"])
def test_singular_equation_raises(A, B, mean):
    u = mean + np.cos(np.pi * (np.arange(60) + 0.5) / 30)
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        pb.solve_sylvester(A, B, factors(u, u))


def test_null_space_is_found_on_a_fine_grid():
    n = 5000
    L, u = Stencil([1, -2, 1], [-1, 0, 1], n, periodic=True), np.sin(2 * np.pi * np.arange(n) / n)
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        pb.solve_sylvester(L, L, factors(u, u))


@pytest.mark.parametrize("method", [None, pb.ImplicitBUG()], ids=repr)
def test_within_f(rng, method):
    A, B, y0 = laplacian(12), laplacian(10), bump(rng, 12, 10)
    Y = pb.solve(
        lambda t, Y: 30 * pb.solve_sylvester(A, B, Y), (0, 1), y0, rtol=1e-3, method=method
    ).final
    (a, U), (b, V) = (np.linalg.eigh(M.to_dense()) for M in (A, B))
    assert (
        distance(Y, U @ (np.exp(30 / np.add.outer(a, b)) * (U.T @ y0.to_dense() @ V)) @ V.T) < 5e-3
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": np.eye(3)}, r"A must have shape \(2, 2\)"),
        ({"B": None}, "B must have shape"),
        ({"B": np.ones((4, 3))}, "B must be square"),
        ({"A": np.full((2, 2), np.nan)}, "A holds NaN"),
        ({"C": np.full((2, 4), np.inf)}, "C holds NaN"),
        ({"C": np.ones(4)}, "C must be"),
        ({"rtol": 1e-20}, "rtol must"),
        ({"backend": "abacus"}, "backend"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pb.solve_sylvester(**{"A": np.eye(2), "B": np.eye(4), "C": np.ones((2, 4)), **change})
