"""`inverse` and `shifted_solve`, alone and in both stiff methods."""

import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

import portabug as pb
from oracles import distance, normal, random_lowrank
from portabug.operators import Diagonal, Fourier, Stencil, inverse, kron, wrap

METHODS = pb.ImplicitBUG(), pb.ExponentialBUG()


def elements(n, grading=1.0):
    """The mass and stiffness matrices of linear elements, and their nodes."""
    x = np.linspace(0, 1, n + 2) ** grading
    h = np.diff(x)
    E, A = (
        scipy.sparse.diags_array([off, main, off], offsets=[-1, 0, 1], format="csr")
        for off, main in [
            (h[1:-1] / 6, (h[1:] + h[:-1]) / 3),
            (1 / h[1:-1], -1 / h[1:] - 1 / h[:-1]),
        ]
    )
    return E, A, x[1:-1]


def matrices(rng):
    stencil = Stencil([1, 5, 2], [-1, 0, 1], 12)
    return [
        elements(12, 2)[0],
        normal(rng, 12, 12, dtype=complex) + 5 * np.eye(12),
        stencil,
        Stencil([1, 5, 2], [-1, 0, 1], 12, True),
        Diagonal(10.0 ** np.arange(-6, 6)),
        Fourier(2 + np.fft.fftfreq(12) ** 2),
        kron(Stencil([1, 4, 1], [-1, 0, 1], 3), Diagonal([1, 2, 3, 4])),
        stencil @ stencil.T + Diagonal(np.arange(12)),
    ]


@pytest.mark.parametrize("dtype", [float, complex])
def test_inverse_is_a_solve(lib, rng, dtype):
    for E in matrices(rng):
        X, expected = normal(rng, 12, 3, dtype=dtype), np.linalg.inv(wrap(E).to_dense())
        assert distance(lib.get(inverse(E) @ lib.put(X)), expected @ X) < 1e-13
        assert distance(lib.get(inverse(E).H @ lib.put(X)), expected.conj().T @ X) < 1e-13


@pytest.mark.parametrize(
    ("E", "message"),
    [
        (np.ones((2, 3)), "E must be square"),
        (np.ones((3, 3)), "E is singular"),
        (Stencil([1, -2, 1], [-1, 0, 1], 9, True), "E is singular"),
        (Stencil([0.1, -0.2, 0.1], [-1, 0, 1], 9, top=[[-0.3, 0.3]], bottom=[[0.7, -0.7]]), "sing"),
        (Diagonal([1, 0]), "E is singular"),
        (np.diag([1, np.nan]), "E holds NaN"),
        (scipy.sparse.linalg.aslinearoperator(np.eye(2)), "E has no entries"),
    ],
)
def test_inverse_refuses(E, message):
    with pytest.raises((ValueError, TypeError), match=message):
        inverse(E)


def lyapunov(M, Y, C, t):
    steady = scipy.linalg.solve_continuous_lyapunov(M, -C)
    flow = scipy.linalg.expm(t * M)
    return steady + flow @ (Y - steady) @ flow.T


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize("form", ["left", "right", "lumped", "convection"])
@pytest.mark.long
def test_finite_elements_on_a_graded_mesh(method, form):
    E, A, x = elements(60, 2)
    if form == "convection":
        A = A + scipy.sparse.diags_array([3.0, -3.0], offsets=[-1, 1], shape=A.shape)
    E = Diagonal(E.sum(axis=1)) if form == "lumped" else E
    M = wrap(A) @ inverse(E) if form == "right" else inverse(E) @ A
    Y, C = (
        pb.LowRank.from_factors(u, u) for u in (np.sin(np.pi * x), np.exp(-20 * (x - 0.5) ** 2))
    )
    result = pb.solve(pb.Semilinear(M, M.T, C), (0, 0.05), Y, rtol=1e-3, method=method).final
    assert distance(result, lyapunov(M.to_dense(), Y.to_dense(), C.to_dense(), 0.05)) < 1e-3


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_mass_matrix_on_every_backend(lib, method):
    E, A, x = elements(2500)
    M, Y = inverse(E) @ A, pb.LowRank.from_factors(np.sin(np.pi * x), np.sin(np.pi * x))
    f = pb.Semilinear(M, M.T)
    result = pb.solve(f, (0, 1e-3), lib.lowrank(Y), dt=1e-3, rtol=1e-6, method=method).final
    assert (result.to("numpy") - np.exp(-2e-3 * np.pi**2) * Y).norm() < 1e-6 * Y.norm()


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_no_dense_matrix_appears(method):
    E, A, x = elements(8000)
    Y = pb.LowRank.from_factors(x * (1 - x), x * (1 - x))
    tracemalloc.start()
    M = inverse(E) @ A - 2 * pb.operators.Identity(8000)
    pb.solve(pb.Semilinear(M, M.T, Y), (0, 0.1), Y, dt=0.1, rtol=1e-4, method=method)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8000**2 * 8 / 10


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_own_shifted_solve(method):
    A, shifts = 1e3 * elements(300)[1].tocsc(), []

    def shifted_solve(gamma, X):
        shifts.append(gamma)
        return scipy.sparse.linalg.splu(scipy.sparse.eye_array(300).tocsc() - gamma * A).solve(X)

    M = wrap(scipy.sparse.linalg.aslinearoperator(A), shifted_solve=shifted_solve)
    x = elements(300)[2]
    Y = pb.LowRank.from_factors(np.sin(np.pi * x) ** 3, np.sin(np.pi * x))
    result = pb.solve(pb.Semilinear(M, M, Y), (0, 0.02), Y, rtol=1e-3, method=method).final
    flow = scipy.linalg.expm(0.02 * A.toarray())
    steady = scipy.linalg.solve_sylvester(A.toarray(), A.toarray(), -Y.to_dense())
    assert distance(result, steady + flow @ (Y.to_dense() - steady) @ flow) < 1e-3
    assert shifts


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize(
    ("solve", "message"),
    [
        (lambda gamma, X: X, "shifted_solve"),
        (lambda gamma, X: X[:-1], "shifted_solve returned"),
        (lambda gamma, X: None, "shifted_solve"),
    ],
)
def test_wrong_shifted_solve_is_caught(rng, method, solve, message):
    M = wrap(scipy.sparse.linalg.aslinearoperator(elements(50)[1]), shifted_solve=solve)
    with pytest.raises((ValueError, TypeError), match=message):
        pb.solve(pb.Semilinear(M, None), (0, 1), random_lowrank(rng, 50, 4, 1), dt=1, method=method)
