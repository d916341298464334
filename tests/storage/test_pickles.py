import pickle
from pathlib import Path

import numpy as np

import portabug as pb


def test_objects_that_the_first_release_pickled():
    old = pickle.loads((Path(__file__).parents[1] / "stores" / "objects-v1.pickle").read_bytes())
    X, D = np.outer(np.arange(1, 5), [-1j, 2, 3]), np.eye(4) - np.eye(4, k=1)
    assert np.allclose(old["solution"].final.to_dense(), np.exp(-1) * X, rtol=1e-4)
    assert old["error"].solution.stats.steps == 4
    old["expression"][0] += 1
    expected = D @ (2 * X + 1) + np.eye(4, 3) + np.eye(4, 1)
    assert np.allclose(old["expression"].to_dense(), expected)

    Y = pb.solve(old["f"], (0, 1), X, method=old["method"], rank=old["rank"], dt=1).final
    assert np.allclose(Y.to_dense(), X + (np.eye(4) + D / 2) @ (D @ X + X))


def test_operators_that_the_second_release_pickled():
    file = Path(__file__).parents[1] / "stores" / "operators-v2.pickle"
    old, n = pickle.loads(file.read_bytes()), 6
    D = np.diag(np.arange(1.0, n + 1)) @ (np.eye(n, k=1) - 3 * np.eye(n))
    A, X = np.linalg.solve(D, 2 * D @ D.T - np.eye(n)) @ D, np.ones((n, 2))
    assert np.allclose(old["D"].to_dense(), D)
    assert np.allclose(pb.operators.inverse(old["D"]) @ D, np.eye(n))
    assert np.allclose(old["D"].to_dense(), D)
    assert np.allclose((old["A"] + old["A"] @ old["D"]).T @ X, (A + A @ D).T @ X)
    assert np.allclose(old["f"](0, X), A @ X)
    assert np.allclose(old["expression"].to_dense(), D @ D @ (X + np.eye(n, 2)))
