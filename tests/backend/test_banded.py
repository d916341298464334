"""Banded solves on each backend, against dense ones."""

import numpy as np
import pytest
import scipy.sparse

from oracles import distance, normal
from portabug.backend import owner
from portabug.backend._banded import Pattern


def banded(rng, n, w, dtype=float):
    inside = abs(np.subtract.outer(np.arange(n), np.arange(n))) <= w
    return normal(rng, n, n, dtype=dtype) * inside / (2 * w + 1)


@pytest.mark.parametrize(
    ("n", "w"), [(1, 0), (9, 0), (2, 1), (37, 1), (64, 1), (41, 2), (5, 4), (50, 3)]
)
@pytest.mark.parametrize(("groups", "c"), [(3, 1), (1, 3), (2, 2), (1, 13)])
@pytest.mark.parametrize("dtype", [float, complex])
def test_sum_of_bands(lib, rng, n, w, groups, c, dtype):
    matrices = [np.eye(n), banded(rng, n, w), banded(rng, n, w, dtype)]
    pattern, C = (
        Pattern(list(map(scipy.sparse.csr_array, matrices))),
        normal(rng, groups, 3, c, c) / 4 / c,
    )
    C[:, 0] += 3 * np.eye(c)
    X = normal(rng, n, groups * c)
    Z = lib.get(owner(lib.put(X)).banded(pattern.bands())(C, lib.put(X)))
    assert pattern.order is None
    for g, part in enumerate(np.split(Z, groups, axis=1)):
        product = sum(N @ part @ C[g, i].T for i, N in enumerate(matrices))
        assert distance(product, X[:, g * c : (g + 1) * c]) < 1e-12


def test_singular_sum_is_not_finite(lib):
    X = lib.put(np.ones((6, 2)))
    with np.errstate(all="ignore"):
        Z = owner(X).banded(np.zeros((1, 6, 5)))(np.ones((2, 1, 1, 1)), X)
    assert not np.isfinite(lib.get(Z)).any()


@pytest.mark.parametrize("kind", ["band", "periodic", "zero diagonal", "tiny pivot"])
def test_solver_of_a_narrow_matrix(lib, rng, kind):
    n, middle = 46, {"zero diagonal": 0.0, "tiny pivot": 1e-13}.get(kind, 2.5)
    A = middle * np.eye(n) - np.eye(n, k=1) - 1.1 * np.eye(n, k=-1)
    A[0, -1] = A[-1, 0] = -(kind == "periodic")
    X = normal(rng, n, 3)
    Z = owner(lib.put(X)).solver(scipy.sparse.csr_array(A))(lib.put(X))
    assert distance(lib.get(Z), np.linalg.solve(A, X)) < 1e-12
