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
