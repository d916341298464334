"""Sparse matrices as SciPy lets them be: in any format, unsorted, repeated, singular or broken."""

import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import portabug as pb
from oracles import distance, normal, random_lowrank
from portabug.operators import Diagonal, Identity, Stencil, inverse, kron, wrap

FORMATS = ["bsr", "coo", "csc", "csr", "dia", "dok", "lil"]


def arrays_of(matrix):
    names = "data", "indices", "indptr", "row", "col", "offsets"
    return [getattr(matrix, name).tolist() for name in names if hasattr(matrix, name)]


def assembled(rng, n):
    """A diagonally dominant matrix, by a random route."""
    rows, columns = rng.integers(n, size=(2, 4 * n))  # Some are repeated.
    values = rng.integers(-1, 2, 4 * n)  # Some are zero.
    rows, columns = np.r_[rows, 0:n], np.r_[columns, 0:n]
    values = np.r_[values, np.full(n, -12)].astype(rng.choice(["i8", "i2", "f4", "f8", "c16"]))
    values = values * (1 + 0.5j) if values.dtype.kind == "c" else values
    index = rng.choice([np.int32, np.int64])
    route = rng.choice(["triplets", "raw", "product", "transpose", "permuted"])
    if route == "raw":
        order = np.argsort(rows, kind="stable")
        starts = np.searchsorted(rows[order], np.arange(n + 1))
        parts = values[order], columns[order].astype(index), starts.astype(index)
        return scipy.sparse.csr_array(parts, shape=(n, n))
    matrix = scipy.sparse.coo_array((values, (rows.astype(index), columns.astype(index))), (n, n))
    if route == "product":
        matrix = scipy.sparse.diags_array(rng.uniform(0.5, 1, n)) @ matrix.tocsr()
    elif route == "transpose":
        matrix = matrix.tocsr().T
    elif route == "permuted":
        order = rng.permutation(n)
        matrix = matrix.tocsr()[order][:, order]
    if rng.random() < 0.6:
        matrix = matrix.asformat(rng.choice(FORMATS))
    kind = rng.choice(["array", "matrix"])
    return getattr(scipy.sparse, f"{matrix.format}_{kind}")(matrix)


def uses(A, M, X):
    """Pairs of a use of A, which may be wrapped, and its value for the dense matrix M."""
    n, Y = len(M), pb.LowRank.from_dense(X)
    flow, step = scipy.linalg.expm(0.02 * M) @ X, {"dt": 0.02, "rank": 3, "rtol": None}

    def run(f, **options):
        return lambda: pb.solve(f, (0, 0.02), Y, **{"rtol": 1e-3, **options}).final

    return [
        (lambda: A @ Y, M @ X, 1e-13),
        (lambda: Y.T @ A, X.T @ M, 1e-13),
        (lambda: A @ np.tanh(Y), M @ np.tanh(X), 1e-13),
        (lambda: wrap(A).H @ X, M.conj().T @ X, 1e-13),
        (lambda: wrap(A) @ X.astype("f4"), M @ X, 1e-5),
        (lambda: inverse(A) @ X, np.linalg.solve(M, X), 1e-5),
        (lambda: X.T @ inverse(A), X.T @ np.linalg.inv(M), 1e-5),
        (lambda: (Identity(n) - A) @ X, X - M @ X, 1e-13),
        (lambda: (A - Identity(n) @ A @ A) @ X, M @ (X - M @ X), 1e-13),
        (lambda: kron(A, [[2]]) @ X, 2 * M @ X, 1e-13),
        (lambda: pickle.loads(pickle.dumps(wrap(A))) @ X, M @ X, 1e-13),
        (run(lambda t, Y: A @ Y), flow, 1e-3),
        (run(lambda t, Y: A @ Y, method=pb.ImplicitBUG()), flow, 3e-3),
        (run(pb.Semilinear(A, None), method=pb.ExponentialBUG(), **step), flow, 1e-3),
    ]


@pytest.mark.parametrize("seed", range(40))
def test_any_assembly_in_any_order_of_uses_is_the_dense_matrix(seed):
    rng = np.random.default_rng(seed)
    matrix = assembled(rng, n := int(rng.integers(5, 40)))
    before, dense = arrays_of(matrix), matrix.toarray() * np.ones(1)
    X = normal(rng, n, 3)
    checks = uses(matrix, dense, X) + uses(operator := wrap(matrix), dense, X)
    for i in rng.choice(len(checks), 14):
        use, expected, tolerance = checks[i]
        assert distance(use(), expected) < tolerance, i
    assert arrays_of(matrix) == before
    if matrix.format not in ("dok", "lil"):
        matrix.data[...] = 7
    assert distance(operator @ X, dense @ X) < 1e-13


@pytest.mark.parametrize("kind", FORMATS)
def test_start_and_operand_in_any_format(rng, kind):
    matrix = assembled(rng, 9).asformat(kind)
    Y, X = random_lowrank(rng, 9, 9, 2), matrix.toarray()
    assert distance(Y - matrix, Y.to_dense() - X) < 1e-14
    assert distance(pb.solve(lambda t, Y: -Y, (0, 1), matrix).final, X / np.e) < 1e-4
    y = pb.solve(lambda t, y: {"a": matrix, "b": 1}, (0, 1), {"a": matrix, "b": 0.0}).final
    assert distance(y["a"], 2 * X) < 1e-4


def test_frozen_array_is_copied_too():
    matrix, vector = np.eye(3), np.ones(3)
    matrix.flags.writeable = vector.flags.writeable = False
    operators = wrap(matrix), Diagonal(vector)
    for array in matrix, vector:
        array.flags.writeable = True
        array *= 2
    assert all(np.array_equal(A.to_dense(), np.eye(3)) for A in operators)


def broken(kind, name, change):
    matrix = scipy.sparse.eye_array(6, format=kind)
    setattr(matrix, name, change(getattr(matrix, name)))
    return matrix


@pytest.mark.parametrize(
    "matrix",
    [
        broken("csr", "indices", lambda i: i + 1),
        broken("csr", "indices", lambda i: i - 1),
        broken("csc", "indices", lambda i: i + 10**9),
        broken("csr", "indptr", lambda i: i + 1),
        broken("csr", "indptr", lambda i: i * 10**8),
        broken("csr", "indptr", lambda i: i[[0, 5, 2, 3, 4, 5, 6]]),
        broken("csc", "indptr", lambda i: i[:-1]),
        broken("csr", "data", lambda x: x[:2]),
        broken("bsr", "indices", lambda i: i + 7),
        broken("coo", "coords", lambda c: (c[0] + 10**9, c[1])),
        broken("coo", "data", lambda x: x[:2]),
        broken("dia", "offsets", lambda k: np.r_[k, 1, 2]),
        broken("lil", "rows", lambda rows: rows + rows),
    ],
)
def test_malformed_matrix_is_refused_wherever_it_enters(matrix):
    Y = pb.LowRank.from_dense(np.eye(6))
    for use in (
        lambda: wrap(matrix),
        lambda: inverse(matrix),
        lambda: kron(matrix),
        lambda: Identity(6) + matrix,
        lambda: Identity(6) @ matrix,
        lambda: Y @ matrix,
        lambda: Y - matrix,
        lambda: pb.LowRank.from_dense(matrix),
        lambda: pb.Semilinear(matrix, None),
        lambda: pb.solve(lambda t, Y: Y, (0, 1), matrix),
    ):
        with pytest.raises(ValueError, match="is a malformed"):
            use()


def test_singular_matrices_raise_and_the_interpreter_lives():
    # A crash depends on the heap, so there are many, in a process of their own.
    script = """
import numpy as np, scipy.sparse, portabug as pb
rng = np.random.default_rng(0)
for n in range(6, 130):
    E = np.eye(n, k=1) + 4 * np.eye(n) + np.eye(n, k=-1)
    E += (n % 3 == 0) * (rng.random((n, n)) < 2 / n)
    i, j, k = rng.choice(n, 3, replace=False)
    for change in range(6):
        M = E.copy()
        match change:
            case 0: M[[0, -1]] = 0
            case 1: M[:, [i, j]] = 0
            case 2: M[[i, j, k]] = np.eye(n)[i]
            case 3: M[[i, j]] = M[k]
            case 4: M[[i, j, k]] = 0; M[[i, j, k], i] = M[[i, j, k], j] = M[[i, j, k], k] = 1
            case 5: M[i] *= np.nan
        try:
            pb.operators.inverse(scipy.sparse.csr_array(M))
        except ValueError:
            continue
        raise SystemExit(f"{n}, {change}")
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_threads_share_an_inverse_and_its_shifted_solves(rng, form):
    n = 300
    E, X = np.eye(n) + np.roll(np.eye(n), 7, axis=0) * 2, normal(rng, n, 8)
    operator, backend = inverse(form(E)), pb.backend.host()
    A = wrap(form(E))

    def errors(i):
        shift = -0.01 * (1 + i % 15)  # More than are kept.
        Z = A._solve_shifted(backend, X, shift)
        return distance(E @ (operator @ X), X), distance(Z - shift * E @ Z, X)

    with ThreadPoolExecutor(4) as pool:
        assert np.max(list(pool.map(errors, range(200)))) < 1e-13


@pytest.mark.long
def test_thousands_of_summands_and_factors(rng):
    n, count = 12, 1500
    L, weights = Stencil([1, -2, 1], [-1, 0, 1], n), rng.random((count, n)) / count
    total = sum(Diagonal(w) @ L for w in weights)
    dense, X = weights.sum(axis=0)[:, None] * L.to_dense(), normal(rng, n, 2)
    assert distance(X.T @ pickle.loads(pickle.dumps(total)), X.T @ dense) < 1e-13
    solution = pb.solve(pb.Semilinear(total, None), (0, 1), X, method=pb.ExponentialBUG(1), dt=1)
    assert distance(solution.final, scipy.linalg.expm(dense) @ X) < 1e-6

    step = power = wrap(np.eye(n) + 1e-3 * dense)
    for _ in range(count - 1):
        power = power @ step
    assert distance(power.T @ X, np.linalg.matrix_power(step.to_dense(), count).T @ X) < 1e-11


@pytest.mark.parametrize("part", [lambda w: Diagonal(w), lambda w: wrap(np.diag(w))])
def test_a_long_sum_on_every_backend(lib, rng, part):
    weights, Y = normal(rng, 40, 6), random_lowrank(rng, 6, 5, 2, np.complex64)
    product = sum(part(w) for w in weights) @ lib.lowrank(Y)
    assert product.dtype == np.complex64
    assert distance(lib.get(product), weights.sum(axis=0)[:, None] * Y.to_dense()) < 1e-5


def test_an_array_of_one_entry_scales_an_operator(lib):
    A = Identity(2) * lib.put(np.full((1, 1), 3j)) / lib.put(np.full(1, 2.0))
    assert np.array_equal(A.to_dense(), 1.5j * np.eye(2))


@pytest.mark.parametrize("other", [1, np.eye(3), np.ones(3)])
def test_ambiguous_arithmetic_says_what_to_write(other):
    with pytest.raises(TypeError, match=r"wrap\(\).*Identity"):
        other + Identity(3)
    if np.ndim(other):
        with pytest.raises(TypeError, match=r"write @.*Diagonal"):
            other * Identity(3)
