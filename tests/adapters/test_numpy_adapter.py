"""What only the NumPy adapter does: reusing memory, and spreading slabs over threads."""

import numpy as np
import pytest
import threadpoolctl

import portabug as pb
from oracles import distance, normal, random_lowrank
from portabug_numpy import NumPyBackend
from portabug_numpy._memory import Pool, empty

FLOAT = np.dtype(float)


def test_memory_is_reused_only_after_its_last_view_is_gone():
    with Pool():
        first = empty(4096, 4, FLOAT)
        address, view = first.ctypes.data, first[5:, 1]
        del first
        second = empty(4096, 4, FLOAT)
        assert not np.shares_memory(second, view)
        del view
        assert empty(4096, 4, FLOAT).ctypes.data == address


def test_pool_does_not_grow_with_the_sizes_it_has_seen():
    pool = Pool()
    with pool:
        for columns in range(4, 60):
            empty(4096, columns, FLOAT)
    assert sum(memory.size for memory in pool.free) <= 2 * 4096 * 59 * 8


@pytest.mark.parametrize("n", [513, 2048, 3001, 4096, 4608, 9001])
@pytest.mark.parametrize("order", "CF")
def test_products_by_slabs(n, order, rng):
    A, B, C = (
        np.array(normal(rng, n, k, dtype=dtype), order=order)
        for k, dtype in [(30, float), (2, complex), (5, complex)]
    )
    backend, joined, weights = NumPyBackend(), np.hstack([A, B]), normal(rng, 32, 3)
    with threadpoolctl.threadpool_limits(2), backend.stepping():
        assert distance(backend.gram([A, B], [C]), joined.conj().T @ C) < 1e-14
        assert distance(backend.combine([A, B], weights), joined @ weights) < 1e-14


@pytest.fixture
def tall_run(rng):
    n = 20_000
    L, Y = pb.operators.Stencil([1, -2, 1], [-1, 0, 1], n), random_lowrank(rng, n, n, 4)
    return {"f": lambda t, Y: L @ Y + Y @ L, "t_span": (0, 0.4), "y0": Y, "dt": 0.1, "rank": 4}


def test_later_steps_leave_earlier_states_alone(tall_run):
    states = [(step.y.U, np.array(step.y.U)) for step in pb.steps(**tall_run)]
    assert len(states) == 4
    assert all(np.array_equal(kept, copy) for kept, copy in states)


def blas_threads():
    return {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}


def test_threads_change_no_bit_and_are_given_back(tall_run):
    results, f, seen = [], tall_run.pop("f"), []

    def watching(t, Y):
        seen.append(blas_threads())
        return f(t, Y)

    for count in 1, 2:
        with threadpoolctl.threadpool_limits(count):
            before, seen[:] = blas_threads(), []
            results.append(pb.solve(watching, **tall_run).final.U)
            assert all(threads == before for threads in [*seen, blas_threads()])
    assert np.array_equal(*results)
