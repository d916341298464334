"""What only the NumPy adapter does: reusing memory, and spreading slabs over threads."""

import itertools
import linecache
import multiprocessing
import os
import subprocess
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
import threadpoolctl

import portabug as pb
from oracles import distance, normal, random_lowrank
from portabug_numpy import NumPyBackend, _blas, _products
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
    tracemalloc.start()
    with Pool():
        for columns in range(4, 60):
            empty(4096, columns, FLOAT)
        held, _ = tracemalloc.get_traced_memory()
    left, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert 20 * left < 4096 * 59 * 8 <= held <= 2 * 4096 * 59 * 8


def test_giving_memory_back_runs_no_code_that_could_swallow_ctrl_c():
    events = []
    with Pool():
        array = empty(4096, 4, FLOAT)
        sys.setprofile(lambda frame, event, argument: events.append(event))
        del array
        sys.setprofile(None)
    assert events == ["c_call"]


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


def true_threads():
    """The counts as OpenBLAS has them, and not as threadpoolctl is shown them."""
    return {library.get() for library in _blas._libraries()}


def short_run(f=lambda t, Y: -Y, end=0.2):
    return pb.solve(f, (0, end), np.eye(6), dt=0.1, rank=6, method="euler")


@pytest.fixture
def two_threads():
    with threadpoolctl.threadpool_limits(2):
        if true_threads() != {2}:
            pytest.skip("this BLAS is not held")
        yield
        assert true_threads() == blas_threads() == {2}


def test_ctrl_c_at_any_line_leaves_the_process_as_it_was(two_threads):
    """A tracer raises at each call and line, in turn, of the code that changes any setting."""
    settings, countdown = np.geterr(), 0

    def tracer(frame, event, argument):
        nonlocal countdown
        if not frame.f_code.co_filename.endswith(("_threads.py", "_blas.py", "_ufunc_config.py")):
            return None
        # Python does not look for signals between a `with` block's last line and its exit.
        if "with " not in linecache.getline(frame.f_code.co_filename, frame.f_lineno):
            countdown -= 1
            if countdown == 0:
                raise KeyboardInterrupt
        return tracer

    for count in itertools.count(1):
        countdown = count
        sys.settrace(tracer)
        try:
            short_run(end=0.1)
            break
        except KeyboardInterrupt:
            pass
        finally:
            sys.settrace(None)
        assert (true_threads(), np.geterr()) == ({2}, settings)
    assert count > 100


def test_runs_in_several_threads(two_threads):
    with ThreadPoolExecutor(4) as pool:
        assert len(list(pool.map(lambda _: short_run(end=2), range(12)))) == 12


@contextmanager
def step_in_another_thread():
    entered, finish = threading.Event(), threading.Event()

    def hold():
        with NumPyBackend().stepping():
            entered.set()
            finish.wait()

    (thread := threading.Thread(target=hold)).start()
    entered.wait()
    try:
        assert true_threads() == {1}
        yield
    finally:
        finish.set()
        thread.join()


@pytest.mark.parametrize("limit", [1, 3])
def test_limits_that_overlap_a_step(two_threads, limit):
    with step_in_another_thread():
        limiter = threadpoolctl.threadpool_limits(limit)
    assert true_threads() == {limit}
    limiter.restore_original_limits()
    assert true_threads() == {2}
    limiter = threadpoolctl.threadpool_limits(3)
    with step_in_another_thread():
        limiter.restore_original_limits()
        assert true_threads() == {1}


def test_a_run_leaves_other_threads_free_to_set_limits():
    script = """if True:
        import threading, numpy as np, threadpoolctl, portabug as pb
        pb.solve(lambda t, Y: -Y, (0, 1), np.eye(3))
        (thread := threading.Thread(target=threadpoolctl.threadpool_limits, args=[1])).start()
        thread.join()
        assert {pool["num_threads"] for pool in threadpoolctl.threadpool_info()} == {1}
    """
    subprocess.run([sys.executable, "-c", script], env={"OPENBLAS_NUM_THREADS": "2"}, check=True)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_child_that_is_forked_during_a_run(two_threads, tall_run):
    def child():
        pb.solve(**tall_run)
        sys.exit(true_threads() != {2})

    expected = pb.solve(**tall_run).final  # Now the parent has helper threads.
    with step_in_another_thread():
        (process := multiprocessing.get_context("fork").Process(target=child)).start()
    process.join(60)
    process.kill()
    assert process.exitcode == 0
    assert np.array_equal(pb.solve(**tall_run).final.U, expected.U)


@pytest.mark.parametrize(
    ("asked", "count"),
    [({"VECLIB_MAXIMUM_THREADS": "3"}, 3), ({"OMP_NUM_THREADS": "5,2", "MKL_NUM_THREADS": "0"}, 5)],
)
@pytest.mark.long
def test_threads_where_no_blas_is_seen(asked, count):
    script = """
import threadpoolctl; threadpoolctl.ThreadpoolController._load_libraries = lambda self: None
import threading, numpy as np, portabug as pb, portabug_numpy
with portabug_numpy.NumPyBackend().stepping(): print(portabug_numpy._threads.workers())
D = pb.operators.Stencil([1.0], [0], 20_000)
Y = pb.LowRank.from_factors(np.ones(20_000), np.ones(9))
print(pb.solve(lambda t, Y: -D @ Y, (0, 1), Y, rank=4, rtol=1e-8).final[5, 5] * np.e)
print(threading.active_count())
"""
    others = {name: value for name, value in os.environ.items() if "THREADS" not in name}
    said = subprocess.check_output([sys.executable, "-c", script], env=others | asked).split()
    assert (int(said[0]), float(said[1])) == (count, pytest.approx(1))
    assert int(said[2]) > 1


@pytest.mark.parametrize("widths", [[65], [30, 1, 70], [64, 64, 3]])
@pytest.mark.parametrize("dtype", [float, complex])
def test_gram_of_two_wide_sides(rng, widths, dtype):
    blocks, others = (
        [np.asfortranarray(normal(rng, 700, k, dtype=dtype)) for k in each]
        for each in (widths, [90, 50])
    )
    expected = np.hstack(blocks).conj().T @ np.hstack(others)
    assert np.allclose(_products.gram(blocks, others), expected, rtol=0, atol=1e-10)
    assert np.allclose(_products.gram(others, blocks), expected.conj().T, rtol=0, atol=1e-10)
