"""Identity, kron and Fourier on grids of several dimensions, against explicit matrices."""

import pickle
from functools import cache, reduce

import numpy as np
import pytest
import scipy.sparse

import portabug as pb
from oracles import distance, normal, random_lowrank
from portabug.operators import Diagonal, Fourier, Identity, Stencil, kron

GRID = (4, 3, 6)
N = 72


def dense_kron(*matrices):
    return reduce(np.kron, matrices)


def multiplier_matrix(symbol):
    dft = dense_kron(*(np.fft.fft(np.eye(n), axis=0) for n in symbol.shape))
    return np.linalg.solve(dft, symbol.reshape(-1, 1) * dft)


@cache
def cases():
    rng = np.random.default_rng(1)
    kx, ky, kz = np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in GRID), indexing="ij")
    Ix, Iy, Iz = map(Identity, GRID)
    ex, ey, ez = map(np.eye, GRID)
    Dx, Dz = Fourier(1j * kx[:, 0, 0]), Fourier(1j * kz[0, 0])
    dx, dz = (multiplier_matrix(1j * k).real for k in (kx[:, 0, 0], kz[0, 0]))
    Lx, Lz = (Stencil([1, -2, 0.5], [-1, 0, 1], n) for n in (4, 6))
    lx, lz = (np.eye(n, k=-1) - 2 * np.eye(n) + np.eye(n, k=1) / 2 for n in (4, 6))
    A, B = normal(rng, 4, 4), normal(rng, 3, 3, dtype=complex)
    speed, symbol = normal(rng, 3), normal(rng, *GRID, dtype=complex)
    mixed = 1j * kx + kx * kz - ky**2
    return {
        "identity": (Identity(N), np.eye(N)),
        "identities": (kron(Ix, Iy, Iz), np.eye(N)),
        "complex symbol": (Fourier(symbol), multiplier_matrix(symbol)),
        "real symbol": (Fourier(mixed), multiplier_matrix(mixed).real),
        "symbol and axis": (
            Fourier(mixed) + kron(Identity(12), Dz) - Identity(N),
            multiplier_matrix(mixed).real + dense_kron(ex, ey, dz) - np.eye(N),
        ),
        "symbol as a factor": (
            kron(Ix, Fourier(symbol[0])),
            np.kron(ex, multiplier_matrix(symbol[0])),
        ),
        "streaming": (
            kron(Dx, Diagonal(speed), Iz) + kron(Ix, Iy, Dz),
            dense_kron(dx, np.diag(speed), ez) + dense_kron(ex, ey, dz),
        ),
        "diagonals": (
            kron(Ix, Diagonal(speed), Iz) - Identity(N),
            dense_kron(ex, np.diag(speed), ez) - np.eye(N),
        ),
        "one stencil": (1j * kron(Ix, Iy, Lz), 1j * dense_kron(ex, ey, lz)),
        "two stencils": (
            kron(Lx, Iy, Iz) + kron(kron(Ix, Iy), Lz),
            dense_kron(lx, ey, ez) + dense_kron(ex, ey, lz),
        ),
        "channel": (
            kron(Dx, Iy, Iz) + kron(Ix, Iy, Lz),
            dense_kron(dx, ey, ez) + dense_kron(ex, ey, lz),
        ),
        "matrices": (kron(A, scipy.sparse.csr_array(B), Dz), dense_kron(A, B, dz)),
    }


@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
@pytest.mark.parametrize("name", cases())
@pytest.mark.many_trips
def test_operator_is_its_matrix(lib, rng, name, dtype):
    (operator, A), Y = cases()[name], random_lowrank(rng, N, N, 3, dtype)
    X, there = Y.to_dense(), lib.lowrank(Y)
    result = lib.get(operator @ there + there @ operator.conj())
    expected = A @ X + X @ A.conj()
    assert distance(result, expected) < 50 * np.finfo(dtype).eps
    assert np.finfo(result.dtype).bits == np.finfo(dtype).bits
    assert np.iscomplexobj(result) == np.iscomplexobj(expected)


@pytest.mark.parametrize("name", cases())
@pytest.mark.usefixtures("as_in_a_step")
def test_shifted_solves(lib, rng, name):
    (operator, A), X = cases()[name], normal(rng, N, 3)
    backend = lib.backend
    result = lib.get(operator._solve_shifted(backend, backend.as_tall(lib.put(X)), 0.13))
    assert distance(result, np.linalg.solve(np.eye(N) - 0.13 * A, X)) < 1e-13
    assert np.iscomplexobj(result) == np.iscomplexobj(A)


@pytest.mark.parametrize("name", cases())
def test_arrays_on_either_side_and_pickles(rng, name):
    (operator, A), x, X = cases()[name], normal(rng, N), normal(rng, 2, N)
    assert np.allclose(operator @ x, A @ x)
    assert not np.shares_memory(operator @ x, x)
    assert np.allclose(X @ operator, X @ A)
    assert np.allclose(pickle.loads(pickle.dumps(operator)).to_dense(), A)


def test_rectangular_factors(lib, rng):
    A, B, k = normal(rng, 2, 5), normal(rng, 4, 3), np.fft.fftfreq(3, 1 / 3)
    operator, Y = kron(A, Fourier(1j * k), B), random_lowrank(rng, 45, 7, 2)
    expected = dense_kron(A, multiplier_matrix(1j * k), B) @ Y.to_dense()
    assert distance(lib.get(operator @ lib.lowrank(Y)), expected) < 1e-14


def test_a_large_product_is_never_formed(rng):
    A, (u, v) = normal(rng, 1000, 1000), normal(rng, 2, 1000)
    assert distance(kron(A, A) @ np.kron(u, v), np.kron(A @ u, A @ v)) < 1e-13


def test_heat_equation_in_four_dimensions():
    k, x = np.fft.fftfreq(64, 1 / 64), np.arange(64) * 2 * np.pi / 64
    second = Fourier(-(k**2))
    L = kron(second, Identity(64)) + kron(Identity(64), second)
    mode = np.outer(np.sin(x), np.cos(2 * x)).ravel()
    f = pb.Semilinear(L, Fourier(-(k[:, None] ** 2) - k**2))
    y0 = pb.LowRank.from_factors(mode, mode)
    result = pb.solve(f, (0, 0.5), y0, method=pb.ExponentialBUG()).final
    assert (result - np.exp(-5) * y0).norm() < 1e-6 * result.norm()


def test_solve_with_a_full_product_is_refused(rng):
    A = normal(rng, 60, 60)
    with pytest.raises(NotImplementedError, match="shifted solves are not available"):
        pb.solve(
            pb.Semilinear(kron(A, A), None), (0, 1), np.eye(3600, 1), method=pb.ExponentialBUG()
        )


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: Identity(0), ValueError, "n must be at least 1"),
        (lambda: Identity(2.0), TypeError, "n must be an integer"),
        (kron, TypeError, "at least one factor"),
        (lambda: kron(np.eye(2), np.ones(3)), ValueError, "factor 1 of kron"),
        (lambda: kron(np.eye(0)), ValueError, "factor 0 of kron"),
        (lambda: Fourier(2.0), ValueError, "symbol"),
        (lambda: kron(np.eye(2), np.eye(3)) @ np.ones(5), ValueError, r"\(6, 6\) and \(5,\)"),
    ],
)
def test_bad_operators(build, error, message):
    with pytest.raises(error, match=message):
        build()


@pytest.mark.parametrize("length", [64, 65])
@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_factors_on_both_sides_of_a_short_axis(rng, length, axis, dtype):
    derivative = Fourier(2j * np.pi * np.fft.fftfreq(length))
    for factor in derivative, rng.standard_normal((length - 9, length)):
        factors = [factor if i == axis else Identity(3) for i in range(3)]
        X = np.asfortranarray(rng.standard_normal((9 * length, 4)).astype(dtype))
        matrices = (A @ np.eye(A.shape[1]) for A in factors)
        result = kron(*factors) @ X
        assert result.dtype == dtype
        assert np.allclose(result, dense_kron(*matrices) @ X, atol=200 * np.finfo(dtype).eps)
