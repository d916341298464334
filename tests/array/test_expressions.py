"""Code written for dense arrays gives the same on a LowRank."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
import scipy.special

import libraries
import oracles
import portabug as pb
from dense_twin import FORMS, in_form
from oracles import distance, normal, random_lowrank
from portabug._algebra import entrywise, terms

N, M = 23, 17


def assigned(Y, key, value):
    F = Y.copy()
    F[key] = value
    return F


def interior_laplacian(Y, c):
    F = np.zeros_like(Y)
    F[1:-1] = Y[2:] - 2 * Y[1:-1] + Y[:-2]
    F[:, 1:-1] += Y[:, 2:] + Y[:, :-2]
    F[1:-1, 2:5] *= 3
    return F


def through_a_view(Y, c):
    F = 2 * Y
    view = F[3:]
    view += 1
    F.T[0] = 7
    return F


def accumulated(Y, c):
    F = c.D + 0 * Y
    F += Y
    F -= np.tanh(Y)
    return F


CASES = {
    "scalars": lambda Y, c: 2 * Y - Y / 3 + 1 - (0.5j - Y) * np.float64(2),
    "sum()": lambda Y, c: sum([Y, -Y, +Y]),
    "rows and columns": lambda Y, c: (
        c.row * Y + Y * c.column - c.row + Y / (3 + c.row**2) + c.column
    ),
    "dense operands": lambda Y, c: c.D * Y + c.D - Y / (2 + c.D**2),
    "other low rank": lambda Y, c: (Y + c.Z) * c.Z * Y,
    "powers": lambda Y, c: (
        Y**3 - (1 - Y**2) ** 2 + Y**0 + Y**1 + (Y + 9) ** 0.5 + 2**Y + (Y + 9) ** -2
    ),
    "magnitude": lambda Y, c: abs(Y) ** 2 * Y + abs(Y) + (2 * abs(Y)) ** 4 + np.abs(Y) ** 3,
    "reciprocal": lambda Y, c: 1 / (5 + Y) + Y / (4 + Y * Y),
    "ufuncs": lambda Y, c: (
        np.exp(Y) + np.tanh(np.sin(Y) * c.row) - np.arctan(Y.real) + np.square(Y)
    ),
    "binary ufuncs": lambda Y, c: np.maximum(Y.real, 0) + np.hypot(Y.imag, c.column),
    "conditions": lambda Y, c: np.where((Y.real > 0) & ~(Y.real > 0.1), Y, 0.5) + (Y.real < 0) * Y,
    "clip": lambda Y, c: np.clip(Y.real, -0.05, 0.1),
    "entrywise": lambda Y, c: pb.entrywise(lambda a, b, s: a * b + s, Y, c.row, 2),
    "matrices": lambda Y, c: c.A @ Y + Y @ c.B + c.A[:4].T @ (c.A[:4] @ Y),
    "sparse": lambda Y, c: c.S @ Y + (Y.T @ c.S).T + scipy.sparse.csr_matrix(c.S) * Y,
    "sparse summands": lambda Y, c: (
        (Y - c.S[:, :M]).conj() + (1j * c.S[:M] + Y.T).T.conj() + np.exp(Y + c.S[:, :M])
    ),
    "operator on entrywise": lambda Y, c: c.S @ np.tanh(Y) @ c.B + c.L @ (Y * Y),
    "entrywise of that": lambda Y, c: np.sin(c.L @ np.tanh(Y) + np.exp(Y) @ c.B).conj(),
    "expression @ expression": lambda Y, c: (
        Y @ c.Z.T @ Y + np.exp(Y) @ Y.conj().T @ np.sin(Y) + Y @ np.cos(Y).T @ Y
    ),
    "vectors": lambda Y, c: Y * (Y @ c.row)[:, None] + c.column[:, 0] @ Y,
    "transposes": lambda Y, c: (Y.T * np.exp(Y).T).T.conj() + np.transpose(np.conj(Y.T)),
    "real and imag": lambda Y, c: Y.real - 2 * (Y + np.exp(Y)).imag + np.real(1j * Y),
    "sums": lambda Y, c: (
        Y * Y.sum() + Y.sum(0) + np.exp(Y).sum(axis=1, keepdims=True) - np.mean(Y, axis=-2)
    ),
    "trace": lambda Y, c: Y * (Y.trace() + np.trace(np.exp(Y))) + Y.diagonal() + np.diag(np.sin(Y)),
    "norms": lambda Y, c: Y / np.linalg.norm(Y) * np.linalg.norm(np.exp(Y)) * np.vdot(Y, c.Z),
    "extrema": lambda Y, c: Y * abs(Y).max() + np.min(Y.real),
    "slices": lambda Y, c: (
        Y[::-1] + Y[3] + np.exp(Y)[:, -2][:, None] + Y[2, 4] + Y[..., 1:2] + Y[list(range(N))]
    ),
    "small blocks": lambda Y, c: np.tanh(Y)[2:9:2, [1, 5]] + Y[np.ix_([0, 2, 2, 1], [3, 1])],
    "roll": lambda Y, c: (
        np.roll(Y, 1, axis=0) - np.roll(np.exp(Y), (-2, 3), axis=(0, 1)) + np.flip(Y)
    ),
    "differences": lambda Y, c: (
        np.diff(np.pad(Y, ((1, 1), (0, 0))), 2, axis=0) + np.gradient(Y, 0.1, axis=1)
    ),
    "joins": lambda Y, c: (
        np.vstack([Y[5:], np.zeros((5, M))])
        + np.hstack([Y[:, :1], Y[:, :-1]])
        + np.pad(Y, 1, "wrap")[2:, :-2]
    ),
    "fft": lambda Y, c: np.fft.ifft(c.row * np.fft.fft(Y)) + np.fft.fft2(np.exp(Y)).conj(),
    "assignment": interior_laplacian,
    "boundary values": lambda Y, c: (
        assigned(assigned(Y, 0, c.row), (slice(None), -1), Y[:, 0]) + assigned(Y, (2, 3), 5)
    ),
    "masked assignment": lambda Y, c: assigned(Y, Y.real < 0, 0),
    "views": through_a_view,
    "in place": accumulated,
    "likes": lambda Y, c: (
        np.ones_like(Y) * len(Y) + np.full_like(Y, 2) * Y.shape[1] + np.zeros_like(Y)
    ),
}


def constants(rng, dtype):
    Z = random_lowrank(rng, N, M, 2, dtype)
    return SimpleNamespace(
        row=normal(rng, M), column=normal(rng, N, 1), D=normal(rng, N, M),
        A=normal(rng, N, N, dtype=dtype), B=normal(rng, M, M),
        S=scipy.sparse.random_array((N, N), density=0.2, random_state=0, format="csr"),
        L=pb.operators.Stencil([1, -2, 1], [-1, 0, 1], N), Z=Z,
    )  # fmt: skip


@pytest.fixture(params=FORMS)
def form(request):
    with in_form(request.param):
        yield


def check_case(lib, rng, name, dtype):
    Y, c = random_lowrank(rng, N, M, 3, dtype), constants(rng, dtype)
    expected = CASES[name](Y.to_dense(), SimpleNamespace(**{**vars(c), "Z": c.Z.to_dense()}))
    result = CASES[name](lib.lowrank(Y), c)
    assert isinstance(result, pb.Expression)
    assert result.dtype == expected.dtype
    assert distance(lib.get(result), expected) < 1e-13
    assert result.norm() == pytest.approx(np.linalg.norm(expected), rel=1e-13)
    right, left = normal(rng, expected.shape[1], dtype=dtype), normal(rng, expected.shape[0])
    assert distance(lib.get(result @ right), expected @ right) < 1e-12
    assert distance(lib.get(left @ result), left @ expected) < 1e-12


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("name", CASES)
def test_like_numpy_in_every_form(rng, form, name, dtype):
    with libraries.numpy() as lib:
        check_case(lib, rng, name, dtype)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.many_trips
def test_like_numpy_on_every_backend(lib, rng, name):
    check_case(lib, rng, name, complex)


@pytest.mark.conformance
@pytest.mark.many_trips
def test_large_forms_on_every_backend(lib, rng, form):
    for name in "powers", "magnitude", "entrywise of that":
        check_case(lib, rng, name, complex)


@pytest.mark.parametrize("name", CASES)
def test_single_precision_survives_double_constants(rng, name):
    result = CASES[name](random_lowrank(rng, N, M, 3, np.float32), constants(rng, np.float32))
    assert result.to_dense().dtype == result.dtype
    assert result.dtype in (np.float32, np.complex64)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64, float])
@pytest.mark.parametrize("sign", [-1, 1])
def test_weights_that_keep_a_product_in_range(form, dtype, sign):
    """Each factor is near 1, but the product of their weights is beyond the range."""
    weight, x = float(np.finfo(dtype).max) ** (sign / 7), np.linspace(1, 1.1, N).astype(dtype)
    Y = pb.LowRank.from_factors(x, x)

    def products(Y):
        small, root = Y / weight, Y / weight**0.5
        factors = weight * np.sqrt(small * small), weight * (root * root), weight * abs(small)
        return [F * F * F * F * F * F * F * F for F in factors] + [F**8 for F in factors]

    for result, expected in zip(products(Y), products(Y.to_dense()), strict=True):
        assert distance(result, expected) < 300 * np.finfo(dtype).eps


def test_step_is_the_same_in_every_form(rng, form):
    Y, c = random_lowrank(rng, N, M, 2, complex), constants(rng, complex)

    def f(t, Y):
        return c.A @ Y + Y @ c.B + 1j * abs(Y) ** 2 * Y + c.L @ np.tanh(Y) + c.D

    expected = oracles.rkbug(f, 0, Y.to_dense(), 0.05, 2, "rk4")
    assert distance(pb.solve(f, (0, 0.05), Y, dt=0.05, rank=2).final, expected) < 1e-10


@pytest.mark.parametrize(
    ("n", "build", "kind"),
    [
        (100, lambda Y: Y**3, terms.Stored),
        (100, np.tanh, terms.Stored),
        (4000, lambda Y: Y * Y * Y, None),
        (4000, lambda Y: abs(Y) ** 2 * Y, None),
        (4000, lambda Y: Y**8, entrywise.Entrywise),
        (4000, np.tanh, entrywise.Entrywise),
    ],
)
def test_form_is_chosen_by_size(rng, n, build, kind):
    resolved = build(random_lowrank(rng, n, n, 5, complex))._window.value().resolved()
    assert [isinstance(part, kind) for _, part in resolved.unfactored] == [True] * (
        kind is not None
    )


def test_other_functions_run_densely_only_when_small(rng):
    Y = random_lowrank(rng, N, M, 3)
    X = Y.to_dense()
    assert isinstance(np.cumsum(Y, axis=0), np.ndarray)
    assert isinstance(np.gradient(Y, 1, 2)[0], np.ndarray)
    assert np.allclose(np.cumsum(Y, axis=0), np.cumsum(X, axis=0))
    assert np.allclose(np.einsum("ij,ij->i", Y, Y), np.einsum("ij,ij->i", X, X))
    assert np.allclose(Y.reshape(M, N), X.reshape(M, N))
    assert np.allclose(Y.max(axis=0), X.max(axis=0))
    assert np.allclose(Y[[0, 1], [2, 3]], X[[0, 1], [2, 3]])
    assert np.allclose(Y[Y > 0], X[X > 0])
    assert distance(scipy.special.erf(Y), scipy.special.erf(X)) < 1e-14
    with pytest.raises(TypeError, match=r"numpy.cumsum .* whole 3000×3000"):
        np.cumsum(random_lowrank(rng, 3000, 3000, 1))


def test_dense_array_plus_equals(rng):
    Y, F = random_lowrank(rng, N, M, 3), np.ones((N, M))
    F += Y
    assert distance(F, 1 + Y.to_dense()) < 1e-15


def test_expression_keeps_its_operands_values(rng):
    Y, D, row = random_lowrank(rng, N, M, 3), np.ones((N, M)), np.ones(M)
    lazy = np.exp(Y * D) + row
    D[:], row[:] = 0, 0
    assert distance(lazy, np.exp(Y.to_dense()) + 1) < 1e-15


@pytest.mark.parametrize(
    "build",
    [
        lambda Y: Y + np.ones((4, 5)),
        lambda Y: Y * Y.T,
        lambda Y: Y @ np.ones((4, 5)),
        lambda Y: Y @ Y,
    ],
)
def test_shape_errors_show_both_shapes(rng, build):
    with pytest.raises(ValueError, match=r"\(23, 17\) and \((4, 5|17, 23|23, 17)\)"):
        build(random_lowrank(rng, N, M, 3))


def test_dense_beyond_memory_is_refused():
    ones = np.ones(2_000_000)
    with pytest.raises(MemoryError, match=r"32,000\.0 GB"):
        np.exp(pb.LowRank.from_factors(ones, ones)).to_dense()
