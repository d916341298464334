import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from oracles import distance, normal, random_lowrank
from portabug.operators import Diagonal, Fourier, Stencil, wrap

N = 14


def banded(weights, offsets, periodic=False):
    A = np.zeros((N, N), np.result_type(float, *weights))
    for i in range(N):
        for weight, offset in zip(weights, offsets, strict=True):
            if periodic or 0 <= i + offset < N:
                A[i, (i + offset) % N] += weight
    return A


def cases():
    rng = np.random.default_rng(0)
    values, dense = normal(rng, N, dtype=complex), normal(rng, N, N, dtype=complex)
    sparse = scipy.sparse.random_array((N, N), density=0.2, random_state=1)
    bounded = banded([1, -2, 3], [-1, 0, 2])
    bounded[:2], bounded[-1] = 0, 0
    bounded[0, :2], bounded[1, :5], bounded[-1, -3:] = [4, 5], [1, 2, 3, 4, 5], [7, 8, 9]
    dft, k = np.fft.fft(np.eye(N), axis=0), np.fft.fftfreq(N, 1 / N)
    plain = Stencil([1, -2, 1], [-1, 0, 1], N), banded([1, -2, 1], [-1, 0, 1])
    return {
        "stencil": plain,
        "periodic": (
            Stencil([1j, 2, 3], [-3, 0, 17], N, periodic=True),
            banded([1j, 2, 3], [-3, 0, 17], True),
        ),
        "one-sided": (Stencil([1, 2], [1, 6], N), banded([1, 2], [1, 6])),
        "boundary rows": (
            Stencil([1, -2, 3], [-1, 0, 2], N, top=[[4, 5], [1, 2, 3, 4, 5]], bottom=[[7, 8, 9]]),
            bounded,
        ),
        "diagonal": (Diagonal(values), np.diag(values)),
        "fourier": (Fourier(values), np.linalg.solve(dft, values[:, None] * dft)),
        "derivative": (Fourier(1j * k), np.linalg.solve(dft, 1j * k[:, None] * dft).real),
        "dense": (wrap(dense), dense),
        "sparse": (wrap(sparse), sparse.toarray()),
        "algebra": (
            2j * plain[0] @ wrap(sparse) - Diagonal(values) / 2,
            2j * plain[1] @ sparse.toarray() - np.diag(values) / 2,
        ),
    }


@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
@pytest.mark.parametrize("name", cases())
@pytest.mark.conformance
@pytest.mark.many_trips
def test_operator_is_its_matrix(lib, rng, name, dtype):
    (operator, A), tolerance = cases()[name], 50 * np.finfo(dtype).eps
    Y = random_lowrank(rng, N, N, 2, dtype)
    X = Y.to_dense()
    for operand in lib.lowrank(Y), lib.put(X):
        for result, expected in [
            (operator @ operand, A @ X),
            (operator.T.conj() @ operand, A.conj().T @ X),
            (
                operator.__rmatmul__(operand)
                if operand.__class__ is lib.kind
                else operand @ operator,
                X @ A,
            ),
        ]:
            result = lib.get(result)
            assert distance(result, expected) < tolerance
            assert np.finfo(result.dtype).bits == np.finfo(dtype).bits
            assert np.iscomplexobj(result) == np.iscomplexobj(expected)


@pytest.mark.parametrize("name", cases())
def test_vectors_and_arrays_on_either_side(rng, name):
    (operator, A), x, X = cases()[name], normal(rng, N), normal(rng, 3, N)
    assert np.allclose(operator @ x, A @ x)
    assert np.allclose(x @ operator, x @ A)
    assert np.allclose(X @ operator, X @ A)
    assert np.allclose(operator.to_dense(), A)


@pytest.mark.conformance
def test_rectangular_sparse_matrix(lib, rng):
    A, Y = (
        scipy.sparse.random_array((5, N), density=0.3, random_state=2),
        random_lowrank(rng, N, 5, 2),
    )
    assert distance(lib.get(wrap(A) @ lib.lowrank(Y) @ wrap(A)), A @ Y.to_dense() @ A) < 1e-14


def test_linear_operator_needs_no_transpose_on_the_left(rng):
    A, Y = normal(rng, N, N), random_lowrank(rng, N, N, 2)
    operator, X = wrap(LinearOperator((N, N), matvec=lambda x: A @ x)), Y.to_dense()
    assert distance(operator @ Y + Y @ operator.T, A @ X + X @ A.T) < 1e-14


def test_wrap_copies():
    A = np.eye(2)
    operator = wrap(A)
    A[0, 0] = 5
    assert np.array_equal(operator.to_dense(), np.eye(2))


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: Stencil([1, 2], [0], 5), ValueError, r"weights and offsets.*\(2,\) and \(1,\)"),
        (lambda: Stencil([1], [0.5], 5), TypeError, "offsets"),
        (lambda: Stencil([np.nan], [0], 5), ValueError, "weights"),
        (lambda: Stencil([1], [0], 0), ValueError, "n must"),
        (lambda: Stencil([1], [0], 5, periodic=True, top=[[1]]), ValueError, "periodic"),
        (lambda: Stencil([1], [0], 2, top=[[1, 2, 3]]), ValueError, "top"),
        (lambda: Diagonal(np.eye(2)), ValueError, "values"),
        (lambda: Fourier([np.inf, 1]), ValueError, "symbol"),
        (lambda: Fourier([1j, 1, 2], real=True), ValueError, "real=True"),
        (lambda: wrap(np.ones(3)), ValueError, "matrix"),
        (lambda: wrap("L"), TypeError, "matrix"),
        (lambda: Diagonal([1, 2]) @ np.ones((3, 4)), ValueError, r"\(2, 2\) and \(3, 4\)"),
    ],
)
def test_bad_operators(build, error, message):
    with pytest.raises(error, match=message):
        build()
