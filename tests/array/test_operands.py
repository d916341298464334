"""An operand means what it held when it was used, and foreign ones are refused by name."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pint
import pytest
import scipy.linalg
import scipy.ndimage
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

import portabug as pb
from dense_twin import FORMS, assert_same, in_form
from oracles import normal, random_lowrank
from portabug._algebra.lazy_sum import LazySum
from portabug.operators import Diagonal, Fourier, Stencil, kron, wrap

N, M = 30, 24


@pytest.fixture(params=FORMS)
def Y(request, rng):
    with in_form(request.param):
        yield (9 * random_lowrank(rng, N, M, 3)).truncate()


USES = {
    "left factor": ((N, N), lambda Y, A: A @ Y),
    "right factor": ((M, M), lambda Y, A: Y @ A),
    "summand": ((N, M), lambda Y, A: Y + A),
    "coefficient": ((N, M), lambda Y, A: Y * A),
    "row": ((M,), lambda Y, A: Y * A + A),
    "column": ((N, 1), lambda Y, A: np.maximum(Y, A)),
    "number": ((), lambda Y, A: np.arctan2(Y, A) * A),
    "condition": ((N, M), lambda Y, A: np.where(A, Y, 0)),
    "einsum": ((M, M), lambda Y, A: np.einsum("ij,kj", Y, A)),
    "stacked": ((3, M), lambda Y, A: np.vstack([Y, A])),
    "spacing": ((M,), lambda Y, A: np.gradient(Y, A, axis=1)),
    "entrywise": ((M,), lambda Y, A: pb.entrywise(np.hypot, Y, A)),
}


@pytest.mark.parametrize("inner", [np.positive, np.tanh])
@pytest.mark.parametrize("use", USES)
def test_array_that_is_refilled(Y, rng, use, inner):
    shape, function = USES[use]
    A = np.array(rng.normal(size=shape))
    expected, F = function(inner(Y.to_dense()), A), function(inner(Y), A)
    A[...] = 0
    assert_same(F, expected)


@pytest.mark.parametrize("inner", [np.positive, np.tanh])
def test_sparse_matrix_and_index_that_are_refilled(Y, inner):
    A, rows = scipy.sparse.csr_array(np.tri(N)), np.array([3, 1, 4])

    def f(Y):
        F = A @ inner(Y) + A[:, :M]
        F[rows] = 1
        return F, inner(Y)[rows]

    expected, results = f(Y.to_dense()), f(Y)
    A.data[:], rows[:] = 0, 0
    assert_same(results, expected)


def test_linear_operator_that_reuses_its_output_and_spoils_its_input(Y, rng):
    A, buffers = normal(rng, N, N), {}

    def product(X, A=A):
        out = np.matmul(A, X, out=buffers.setdefault(X.shape, np.empty(X.shape)))
        X[...] = 0
        return out

    L = wrap(LinearOperator(A.shape, product, partial(product, A=A.T), product, float))
    X = Y.to_dense()
    assert_same(L @ Y + L @ (Y * np.arange(M)) + Y, A @ X + A @ (X * np.arange(M)) + X)


def test_linear_operator_that_changes_is_used_at_once_or_raises(Y):
    scale = [2.0]
    L = wrap(LinearOperator((N, N), lambda x: scale[0] * x, lambda x: scale[0] * x, dtype=float))
    F, expected = L @ np.tanh(Y), 2 * np.tanh(Y.to_dense())
    scale[0] = 3.0
    if F._window.value().is_small:
        assert_same(F, expected)
    else:
        with pytest.raises(ValueError, match=r"LinearOperator .*changed"):
            F.sum()


def test_closures_keep_the_values_that_they_had(Y):
    def f(Y):
        F, weights, options = 0, np.ones(1), SimpleNamespace(rate=1.0)
        for k in 1, 2, 3:
            F = F + pb.entrywise(lambda y: weights[0] * np.sin(k * y + options.rate), Y)  # noqa: B023
            weights *= 2
            options.rate += 1
        return F

    assert_same(f(Y), f(Y.to_dense()))


def test_closure_that_cannot_be_copied_raises_if_it_changes(rng):
    table = np.ones(100_000)
    with in_form("tiles"):
        F = pb.entrywise(lambda y: table[0] * y, random_lowrank(rng, N, M, 3))
        table[0] = 2
        with pytest.raises(ValueError, match="fn has changed"):
            F.sum()


def test_function_of_more_than_one_entry_is_refused(rng):
    with in_form("tiles"), pytest.raises(TypeError, match="each entry by itself"):
        pb.entrywise(lambda y: y - y.mean(), random_lowrank(rng, N, M, 3))


FOREIGN = {
    "masked": lambda A: np.ma.masked_less(A, 0),
    "data frame": pd.DataFrame,
    "units": lambda A: pint.Quantity(A, "m"),
}


@pytest.mark.parametrize(
    "line",
    [
        *["Y + A", "Y * A", "Y.T @ A", "np.add(Y, A)", "Y.copy()[:] = A"],
        *(f"pb.solve(lambda t, Y: {F}, (0, 1), Y)" for F in ["A * Y", "(A @ Y.T) @ Y"]),
    ],
)
@pytest.mark.parametrize("kind", FOREIGN)
def test_foreign_arrays_are_named(rng, kind, line):
    names = {"Y": random_lowrank(rng, N, M, 3), "A": FOREIGN[kind](normal(rng, N, M))}
    with in_form("tiles"), pytest.raises(TypeError, match=kind):
        exec(line, {"np": np, "pb": pb, **names})


@pytest.mark.parametrize(
    "convert", [np.asarray, np.array, scipy.linalg.norm, scipy.ndimage.laplace, np.ones(N).dot]
)
def test_conversion_of_a_large_matrix_raises(rng, convert):
    with in_form("tiles"), pytest.raises(TypeError, match="needs the whole"):
        convert(random_lowrank(rng, N, M, 3))


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, scipy.sparse.dia_matrix])
def test_sparse_product_stays_factored(Y, form):
    F = form(np.tri(N)) @ Y
    assert "1 factored>" in repr(F)
    assert_same(F, np.tri(N) @ Y.to_dense())


def test_conjugate_transpose_of_operators(rng):
    A, d = normal(rng, 6, 6, dtype=complex), normal(rng, 6, dtype=complex)
    stencil = Stencil([1j, 2], [-1, 2], 6, top=[[3j]])
    for operator in (
        wrap(A),
        Diagonal(d),
        Fourier(d),
        stencil,
        kron(A, stencil),
        2j * wrap(A) @ stencil,
    ):
        assert_same(operator.H.to_dense(), operator.to_dense().conj().T)


@pytest.mark.parametrize(
    "line",
    [
        "F[i, i] = 1",
        "F[i] = 1",
        "F[:, i] += 1",
        "F[i : i + 2, i : i + 3] = i",
        "F[i] = F[i + 1]",
        "F[i, i] = i; F[i + 1] += F[i]",
        "F[i] = 1; F[i : i + 2, :3] = 2; F[i + 5, i] = 3",
    ],
)
@pytest.mark.long
def test_work_of_assignments_is_linear(rng, monkeypatch, line):
    """Counted as the lazy sums that are made, through to the product that a step would take."""
    made, build, Y = [], LazySum.__init__, random_lowrank(rng, 1500, 1200, 3)
    monkeypatch.setattr(LazySum, "__init__", lambda *xs: made.append(1) or build(*xs))

    def work(count):
        made.clear()
        F = 2 * Y
        exec(f"for i in range({count}): {line}", {"F": F})
        F @ np.ones(1200)
        return len(made)

    assert work(160) <= 4.4 * work(40)
