"""Dense idioms that need not visit every entry: inner products, reuse and transforms."""

import itertools

import numpy as np
import pytest
import scipy.fft

import portabug as pb
from features import entries_read, outer, smooth
from oracles import distance, normal
from portabug._array.matrices import value_of
from portabug.operators import Stencil

N, M = 1100, 1000
INNER_PRODUCTS = {
    "sum": lambda A, B, w: (A * B).sum(),
    "vdot": lambda A, B, w: np.vdot(A, B),
    "rows": lambda A, B, w: np.einsum("ij,ij->i", A, B),
    "columns": lambda A, B, w: (2 * A * B + A).mean(axis=0),
    "weighted": lambda A, B, w: (A * B.conj()) @ w,
    "squares": lambda A, B, w: (abs(A) ** 2).sum(axis=1),
    "three": lambda A, B, w: (abs(A) ** 2 * B).sum(),
    "fourth power": lambda A, B, w: (A**4).mean(),
}


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("name", INNER_PRODUCTS)
def test_inner_products(lib, rng, name, dtype):
    A, B = (outer(normal(rng, N, 9, dtype=dtype), normal(rng, M, 9, dtype=dtype)) for _ in "AB")
    product, w = INNER_PRODUCTS[name], normal(rng, M, dtype=dtype)
    with entries_read() as sizes:
        found = lib.get(product(lib.lowrank(A), lib.lowrank(B), lib.put(w)))
    expected = product(A.to_dense(), B.to_dense(), w)
    assert np.linalg.norm(found - expected) < 1e-11 * np.linalg.norm(expected)
    assert not sizes


def test_sum_of_squares_of_a_tiny_difference(rng):
    A, B = normal(rng, 9000, 8), normal(rng, 9000, 8)
    difference = outer(A, B) - outer(A * (1 + 1e-9), B)
    assert (difference**2).sum() == pytest.approx(1e-18 * outer(A, B).norm() ** 2, rel=1e-5)


L, R = Stencil([1, -2, 1], [-1, 0, 1], N), Stencil([1, -2, 1], [-1, 0, 1], M)


def chebyshev(Y, rounds):
    before, now = Y, L @ Y / 4
    for _ in range(rounds):
        before, now = now, L @ now / 2 - before
    return now


def repeated(change):
    def apply(Y, rounds):
        for _ in range(rounds):
            Y = change(Y)
        return Y

    return apply


REUSES = {
    "left": repeated(lambda Y: Y + 0.25 * (L @ Y)),
    "right": repeated(lambda Y: Y + 0.25 * (Y @ R)),
    "both": repeated(lambda Y: Y + 0.1 * (L @ Y) + 0.1 * (Y @ R)),
    "increment": repeated(lambda Y: Y + 0.1 * (L @ Y + Y @ R)),
    "shifts": repeated(lambda Y: (np.roll(Y, 1, 0) + np.roll(Y, -1, 0) + np.roll(Y, 1, 1)) / 3),
    "itself": repeated(lambda Y: Y - 0.1 * Y),
    "chebyshev": chebyshev,
}


@pytest.mark.parametrize("name", REUSES)
def test_reused_value_stays_short(name):
    Y = smooth(N, M)
    result = REUSES[name](Y, 24)
    assert len(value_of(result).factored) < 100
    assert distance(result, REUSES[name](Y.to_dense(), 24)) < 1e-12


@pytest.mark.parametrize("name", ["left", "increment", "itself"])
@pytest.mark.long
def test_reused_entrywise_term_stays_short(name):
    Y = smooth(N, M)
    result = REUSES[name](np.tanh(Y), 8)
    assert len(value_of(result).unfactored) < 20
    assert distance(result, REUSES[name](np.tanh(Y.to_dense()), 8)) < 1e-12


@pytest.mark.parametrize("method", ["euler", pb.ImplicitBUG(1)], ids=str)
def test_polynomial_of_an_operator_in_a_run(method):
    y0, A = outer(np.cos(np.arange(N)), np.linspace(1, 2, M)), np.eye(N) + L.to_dense() / 4
    f = lambda t, Y: -REUSES["left"](Y, 20)  # noqa: E731
    Y = pb.solve(f, (0, 1e-4), y0, dt=1e-4, rank=2, method=method).final
    assert distance(Y, y0.to_dense() - 1e-4 * np.linalg.matrix_power(A, 20) @ y0.to_dense()) < 1e-8


@pytest.mark.parametrize("kind", [1, 2, 3, 4])
@pytest.mark.parametrize("name", ["dct", "idct", "dst", "idst"])
def test_cosine_and_sine_transforms(rng, name, kind):
    a, b, transform = normal(rng, N, 2), normal(rng, M, 2), getattr(scipy.fft, name)
    for norm, orthogonalize, n in itertools.product(
        [None, "ortho", "forward"], [None, True, False], [None, 900, 1201]
    ):
        options = {"type": kind, "n": n, "axis": 0, "norm": norm, "orthogonalize": orthogonalize}
        found = transform(outer(a, b), **options) @ b[:, 0]
        assert distance(found, transform(a @ (b.T @ b[:, 0]), **options)) < 1e-12


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("fft", {"axis": 0, "workers": 2}), ("ifft", {"n": 900}), ("rfft", {"norm": "ortho"}),
        ("irfft", {}), ("fft2", {"overwrite_x": True}), ("ifftn", {"axes": 0}),
        ("rfftn", {"s": (1000, 1100)}), ("irfft2", {}), ("hfft", {}), ("dctn", {"type": 3}),
        ("idstn", {"axes": [1], "norm": "ortho"}),
    ],
)  # fmt: skip
def test_scipy_transforms_keep_the_factors(lib, name, options):
    Y, transform = smooth(N, M), getattr(scipy.fft, name)
    found = transform(lib.lowrank(Y), **options)
    assert not value_of(found).unfactored
    assert distance(lib.get(found), transform(Y.to_dense(), **options)) < 1e-12


def test_scipy_transforms_of_other_input():
    small, large = smooth(30, 20), smooth(N, M)
    assert type(scipy.fft.dct(small)) is type(scipy.fft.dct(np.ones(4))) is np.ndarray
    assert (
        distance(scipy.fft.dst(x=(1 + 2j) * large), scipy.fft.dst((1 + 2j) * large.to_dense()))
        < 1e-12
    )
    with pytest.raises(ValueError, match="type must be"):
        scipy.fft.dct(large, type=5)
    with pytest.raises(ValueError, match="axes must be distinct"):
        scipy.fft.dctn(large, axes=(1, -1))
    with pytest.raises(TypeError, match=r"scipy\.fft\.hfft2 .* needs the whole"):
        scipy.fft.hfft2(large)


@pytest.mark.parametrize(("n", "passes"), [(1100, 2), (20_000, 0)])
def test_poisson_solve_outside_a_run(n, passes):
    x, k, ones = np.arange(n)[:, None] * 2 * np.pi / n, np.fft.fftfreq(n, 1 / n), np.ones(n)
    a, b = np.array([1, 2, 5]), np.array([3, 1, 4])
    W, symbol = outer(np.sin(a * x), np.cos(b * x)), outer(np.c_[1 + k**2, ones], np.c_[ones, k**2])
    with entries_read() as sizes:
        energy = (np.fft.ifft2(np.fft.fft2(W) / symbol).real * W).mean()
    assert energy == pytest.approx(np.sum(0.25 / (1 + a**2 + b**2)), rel=1e-11)
    assert sum(sizes) <= passes * n * n
