import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import scipy.spatial

from portabug.backend._lu import sparse_solver


def refined_mesh(rng, levels):
    """A matrix on triangles that are cut in four again and again. New nodes are numbered last."""
    triangles = scipy.spatial.Delaunay(rng.random((40, 2))).simplices
    for _ in range(levels):
        edges = np.sort(np.stack([triangles, np.roll(triangles, -1, axis=1)], axis=2), axis=2)
        numbers = np.unique(edges.reshape(-1, 2), axis=0, return_inverse=True)[1].reshape(-1, 3)
        (a, b, c), (ab, bc, ca) = triangles.T, numbers.T + triangles.max() + 1
        triangles = np.hstack([[a, ab, ca], [b, bc, ab], [c, ca, bc], [ab, bc, ca]]).T
    rows, columns = np.repeat(triangles, 3, axis=1).ravel(), np.tile(triangles, 3).ravel()
    links = scipy.sparse.csc_array((np.ones(len(rows)), (rows, columns)))
    return (scipy.sparse.diags_array(links.sum(axis=1) + 1) - links).tocsc()


def test_factors_of_a_refined_mesh_hold_no_zeros(rng):
    A = refined_mesh(rng, 4)
    solve, X = sparse_solver(A), rng.standard_normal((A.shape[0], 2))
    assert np.allclose(A @ solve(X), X)
    factors = solve.__self__._held[0]
    entries = factors.L.count_nonzero() + factors.U.count_nonzero()
    assert factors.nnz == entries < scipy.sparse.linalg.splu(A).nnz


def test_factors_are_freed_on_the_thread_that_made_them(monkeypatch):
    events = []

    class Factors:
        def __init__(self, matrix, **options):
            self.maker = threading.get_ident()

        def __del__(self):
            events.append(threading.get_ident() == self.maker)

    monkeypatch.setattr(scipy.sparse.linalg, "splu", Factors)
    A = scipy.sparse.eye_array(3)
    with ThreadPoolExecutor(1) as other:
        for _ in range(4):
            held = [sparse_solver(A)]
            other.submit(held.clear).result()
            other.submit(lambda: held.append(sparse_solver(A))).result()  # noqa: B023
            held.clear()
        assert events == [True] * 6
