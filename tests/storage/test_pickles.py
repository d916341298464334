import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg

import portabug as pb

STORES = Path(__file__).parents[1] / "stores"


def test_objects_that_the_first_release_pickled():
    old = pickle.loads((STORES / "objects-v1.pickle").read_bytes())
    X, D = np.outer(np.arange(1, 5), [-1j, 2, 3]), np.eye(4) - np.eye(4, k=1)
    assert np.allclose(old["solution"].final.to_dense(), np.exp(-1) * X, rtol=1e-4)
    assert old["error"].solution.stats.steps == 4
    old["expression"][0] += 1
    expected = D @ (2 * X + 1) + np.eye(4, 3) + np.eye(4, 1)
    assert np.allclose(old["expression"].to_dense(), expected)

    Y = pb.solve(old["f"], (0, 1), X, method=old["method"], rank=old["rank"], dt=1).final
    assert np.allclose(Y.to_dense(), X + (np.eye(4) + D / 2) @ (D @ X + X))


def test_operators_that_the_second_release_pickled():
    file = STORES / "operators-v2.pickle"
    old, n = pickle.loads(file.read_bytes()), 6
    D = np.diag(np.arange(1.0, n + 1)) @ (np.eye(n, k=1) - 3 * np.eye(n))
    A, X = np.linalg.solve(D, 2 * D @ D.T - np.eye(n)) @ D, np.ones((n, 2))
    assert np.allclose(old["D"].to_dense(), D)
    assert np.allclose(pb.operators.inverse(old["D"]) @ D, np.eye(n))
    assert np.allclose(old["D"].to_dense(), D)
    assert np.allclose((old["A"] + old["A"] @ old["D"]).T @ X, (A + A @ D).T @ X)
    assert np.allclose(old["f"](0, X), A @ X)
    assert np.allclose(old["expression"].to_dense(), D @ D @ (X + np.eye(n, 2)))


@pytest.fixture(scope="module")
def second():
    """Objects of every public type from release 5438522, each with what it gave there."""
    return pickle.loads((STORES / "objects-v2.pickle").read_bytes())


@pytest.mark.parametrize("name", ["objects-v1", "objects-v2"])
def test_a_pickle_needs_no_import_of_portabug_before_it(name):
    script = "import pickle, sys; print(len(pickle.load(sys.stdin.buffer)))"
    data = (STORES / f"{name}.pickle").read_bytes()
    done = subprocess.run([sys.executable, "-c", script], input=data, capture_output=True)
    assert done.stdout.strip() == str(len(pickle.loads(data))).encode(), done.stderr


def test_matrices_that_the_second_release_pickled(second):
    assert len(second["matrices"]) > 25
    for name, (F, X) in second["matrices"].items():
        assert F.dtype == X.dtype, name
        F, X, w = F + 0.0, X + 0.0, np.arange(X.shape[1])
        for found, expected in (F, X), (np.sin(F).T, np.sin(X).T), (F.truncate(), X):
            assert np.allclose(found.to_dense(), expected, atol=1e-6), name
        assert np.allclose(F[1:] @ w, X[1:] @ w, atol=1e-5), name
        source = pb.solve(lambda t, Y, F=F: F, (0, 1), 0 * X, dt=1, rank=min(X.shape))
        assert np.allclose(source.final.to_dense(), X, atol=1e-5), name


def test_every_operator_that_the_second_release_pickled(second):
    for name, (A, dense) in second["operators"].items():
        assert np.allclose((A @ A).to_dense(), dense @ dense), name
        Y = pb.solve(
            pb.Semilinear(A.T, None), (0, 0.1), np.eye(6), method=pb.ExponentialBUG(), dt=1
        )
        assert np.allclose(Y.final.to_dense(), scipy.linalg.expm(dense.T / 10), atol=1e-5), name


def test_calls_and_solutions_that_the_second_release_pickled(second):
    for name, (call, method, old) in second["runs"].items():
        new = pb.solve(**call)
        assert repr(call["method"]) == method
        assert np.allclose(new.final.to_dense(), old.y[-1].to_dense(), atol=1e-10), name
        assert np.array_equal(new.stats.ranks, old.stats.ranks)
    call = second["runs"]["pair"][0]
    controlled = pb.solve(**call | {"dt": None, "rtol": 1e-9})
    assert controlled.stats.nfev < 8 * controlled.stats.steps  # The pair's own estimate is used.
    for name, (problem, F) in second["problems"].items():
        assert np.allclose(problem.f(0, problem.y0).to_dense(), F), name


def test_other_objects_that_the_second_release_pickled(second):
    system = second["system"]
    assert np.allclose([*system.final["v"], system.final["c"]], [np.e, np.e, 1])
    assert system.stats.ranks.shape == (system.stats.steps, 3)
    assert (second["step"].t, second["step"].y.rank) == (0.01, 2)
    assert second["error"].solution.stats.times.tolist() == [0.5, 1]
    assert type(second["warning"]) is pb.RankWarning
    assert isinstance(second["refusal"], ValueError)
    functions = pb.solve, pb.steps, pb.track, pb.save, pb.load, pb.cross, pb.entrywise, pb.Method
    assert second["functions"] == [*functions, pb.LowRank.from_dense]
