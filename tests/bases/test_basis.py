"""The growing basis, on blocks chosen to break Gram–Schmidt."""

import numpy as np
import pytest

from libraries import Library
from oracles import H, normal, orthogonality
from portabug._bases.basis import Basis
from portabug._bases.round_trips import together
from portabug._bases.short import ShortBasis
from portabug.backend._registry import host


def hard_block(rng, Q, dtype):
    """Mostly inside Q, with graded, repeated and zero columns, at any scale."""
    n, k = len(Q), int(rng.integers(1, 10))
    decades = 20 if np.finfo(dtype).bits == 64 else 9
    sigma = 10.0 ** -rng.uniform(0, decades, k) * (rng.random(k) < 0.8)
    X = (normal(rng, n, k, dtype=dtype) * sigma) @ normal(rng, k, k, dtype=dtype)
    X += Q @ normal(rng, Q.shape[1], k, dtype=dtype) * rng.choice([0, 1, 100])
    X *= 10.0 ** -rng.uniform(0, 4, k) * (rng.random(k) < 0.9)
    extreme = 1e200 if decades == 20 else 1e20
    return (X * rng.choice([1, 1 / extreme, extreme])).astype(dtype)


@np.errstate(over="ignore", invalid="ignore")  # As during a run.
def check_growth(lib, seed, dtype, kind=Basis):
    rng, eps = np.random.default_rng(seed), np.finfo(dtype).eps
    n = int(rng.choice([6, 25, 300]))
    basis, Q = kind(lib.backend, n, np.dtype(dtype)), np.zeros((n, 0))
    for _ in range(5):
        X = hard_block(rng, Q, dtype)
        (coordinates,) = together(lib.backend, basis.include(lib.put(X)))
        if basis.width:
            Q = lib.get(basis.expand(np.eye(basis.width))).astype(np.result_type(dtype, float))
            assert orthogonality(Q) < 30 * eps
        scale = float(np.abs(X).max()) or 1.0
        assert np.linalg.norm(X / scale - Q @ (coordinates / scale)) <= 200 * eps * np.linalg.norm(
            X / scale
        )
        assert np.allclose(coordinates / scale, H(Q) @ (X / scale), atol=200 * eps)


DTYPES = [np.float64, np.complex128, np.float32, np.complex64]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.usefixtures("as_in_a_step")
def test_hard_blocks(lib, dtype):
    for seed in range(60 if lib.name == "numpy" else 2):
        check_growth(lib, seed, dtype)


@pytest.mark.parametrize("dtype", DTYPES[:2])
def test_hard_blocks_in_a_short_basis(dtype):
    for seed in range(100):
        check_growth(Library("numpy", np.array, np.asarray), seed, dtype, ShortBasis)


@pytest.mark.parametrize("kind", [Basis, ShortBasis])
def test_roundoff_adds_no_direction(rng, kind):
    basis, X = kind(host(), 200, np.dtype(float)), normal(rng, 200, 4)
    together(host(), basis.include(X @ normal(rng, 4, 9)))
    together(host(), basis.include(X @ normal(rng, 4, 6)))
    assert basis.width == 4
