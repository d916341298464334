"""Each way in which the NumPy adapter multiplies tall arrays, against NumPy's own products."""

import os
import shutil
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
import threadpoolctl

from portabug_numpy import NumPyBackend, _blas_products, _kernel, _products, sparse_product

pytestmark = pytest.mark.kernel

DTYPES = np.float64, np.complex128, np.float32, np.complex64
# Around the lengths of a vector, a strip and a slab.
HEIGHTS = 1, 2, 3, 7, 16, 63, 64, 127, 128, 129, 255, 256, 257, 512, 513, 1025, 2049, 4097, 16449
LAYOUTS = (
    np.asfortranarray,
    np.asfortranarray,
    np.ascontiguousarray,
    lambda X: np.asfortranarray(X[::-1, ::-1])[::-1, ::-1],
    lambda X: np.asfortranarray(np.repeat(X, 3, axis=0))[::3],
    lambda X: np.asfortranarray(np.pad(X, 1, constant_values=np.nan))[1:-1, 1:-1],
    lambda X: np.broadcast_to(X[:1], X.shape),
)
needs_kernel = pytest.mark.skipif(len(_kernel.NAMES) == 1, reason="installed without a compiler")


@pytest.fixture(params=_kernel.NAMES)
def kernel(request, monkeypatch):
    """One of the ways. A compiled one may not pass its work on to BLAS."""
    monkeypatch.setattr(_kernel, "variant", _kernel.variant)
    _kernel.select(request.param)
    if request.param != "blas":
        monkeypatch.delattr(_blas_products, "sweep")
    with threadpoolctl.threadpool_limits(3), NumPyBackend().stepping():
        yield request.param


def whole(rng, *shape, dtype=float):
    """Small whole numbers, whose products are exact in any order of summation."""
    real, imaginary = rng.integers(-2, 3, (2, *shape))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


def random_block(rng, n, dtype, widest=14):
    """In any layout, and sometimes real among complex ones."""
    dtype = np.finfo(dtype).dtype if rng.random() < 0.2 else dtype
    return rng.choice(LAYOUTS)(whole(rng, n, int(rng.integers(1, widest)), dtype=dtype))


def check_product(found, left, right):
    assert np.array_equal(found, left.astype(complex) @ right.astype(complex))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.usefixtures("kernel")
def test_odd_sizes_and_strides(rng, dtype):
    for n in HEIGHTS:
        blocks, others = ([random_block(rng, n, dtype) for _ in range(k)] for k in (2, 3))
        X, width = np.hstack(blocks), int(rng.integers(1, 18))
        weights = rng.choice(LAYOUTS)(whole(rng, X.shape[1], width, dtype=dtype))
        check_product(_products.combine(blocks, weights), X, weights)
        check_product(_products.gram(others, blocks), np.hstack(others).conj().T, X)
        check_product(_products.gram(blocks[:1], blocks[:1]), blocks[0].conj().T, blocks[0])

        framed = np.full((n + 2, width + 2), 7, dtype, order="F")
        out = framed[1:-1, 1:-1]
        others.insert(rng.integers(4), framed[1:-1, rng.integers(2) : -rng.integers(2) or None])
        gram = _products.sweep(tuple(blocks), weights, out, tuple(others))
        check_product(out, X, weights)
        check_product(gram, np.hstack(others).conj().T, out)
        out[...] = 7
        assert (framed == 7).all()


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.usefixtures("kernel")
@np.errstate(invalid="ignore")
def test_one_bad_entry_spoils_only_what_it_enters(rng, dtype, bad):
    X, Z = (np.asfortranarray(whole(rng, 601, k, dtype=dtype)) for k in (7, 5))
    X[191, 6] = bad
    rows, _ = np.nonzero(~np.isfinite(_products.combine([X], whole(rng, 7, 3, dtype=dtype))))
    assert rows.tolist() == [191] * 3
    assert np.argwhere(~np.isfinite(_products.gram([X], [Z])))[:, 0].tolist() == [6] * 5
    assert np.argwhere(~np.isfinite(_products.gram([Z], [X])))[:, 1].tolist() == [6] * 5


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.usefixtures("kernel")
def test_stacks_of_small_products(rng, dtype):
    for _ in range(40):
        count, rows, depth, columns = rng.integers(1, [5, 70, 70, 140])
        A, B = (whole(rng, count, *s, dtype=dtype) for s in [(rows, depth), (depth, columns)])
        for pair in (A, B[0]), (A[0], B), (A, np.asfortranarray(B[0])), (A[0].real, B[::-1]):
            check_product(NumPyBackend().matmul(*pair), *pair)


@needs_kernel
def test_stacks_that_do_not_fit_are_left_alone():
    A, B, out = np.ones((2, 3, 4)), np.ones((2, 4, 5)), np.zeros((2, 3, 5))
    deep = np.ones((2, 3, 65)), np.ones((2, 65, 5))
    for pair in (A[1:], B), (A, B[:, 1:]), (A[:, 1:], B), (A, B[..., 1:]), (A[0], B), deep:
        assert not _kernel.compiled.stacked_product(*(X.copy() for X in pair), out, 0, 1)
    assert not _kernel.compiled.stacked_product(A, B, out, 9, 1)
    assert not out.any()
    assert _kernel.compiled.stacked_product(A, B, out, 0, 1)
    assert (out == 4).all()


def test_what_the_kernel_does_not_take_goes_to_blas(rng):
    X, weights = whole(rng, 700, 5), whole(rng, 10, 3)
    unaligned = np.frombuffer(b"0" + X.tobytes(), offset=1).reshape(X.shape)
    for other in X.astype(np.float32), X.astype(">f8"), unaligned:
        check_product(_products.combine([X, other], weights), np.hstack([X, other]), weights)
        check_product(_products.gram([X], [other]), X.T, other)
    assert _products.gram([X], [X[:, :0]]).shape == (5, 0)
    assert not _products.combine([X[:, :0]], weights[:0]).any()


@needs_kernel
def test_arrays_that_do_not_fit_are_left_alone():
    X, weights, out, gram = np.ones((9, 4)), np.ones((4, 3)), np.zeros((3, 9)).T, np.zeros((4, 3))
    fitting = {"blocks": (X,), "weights": weights, "out": out, "against": (X,), "gram": gram}
    for change in (
        {"blocks": (X[1:],)}, {"blocks": (X, X)}, {"blocks": (X[0],)}, {"blocks": (X + 0j,)},
        {"weights": weights[:, 1:]}, {"weights": weights.astype(int)}, {"weights": None},
        {"out": out[1:]}, {"out": out.copy()}, {"against": (X, X)}, {"against": ()},
        {"gram": None}, {"gram": gram[1:]}, {"gram": gram + 0j},
    ):  # fmt: skip
        assert not _kernel.compiled.sweep(*(fitting | change).values(), 0, 1), change
        assert not out.any()
    out.flags.writeable = False
    with pytest.raises(ValueError, match="read-only"):
        _kernel.compiled.sweep(*fitting.values(), 0, 1)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.usefixtures("kernel")
def test_sparse_products(rng, dtype):
    for n, m in (1, 1), (5, 193), (1025, 7), (4099, 4101):
        entries = whole(rng, 2 * n), rng.integers([[n], [m]], size=(2, 2 * n), dtype="i4")
        A = scipy.sparse.csr_array(entries, shape=(n, m), dtype=np.finfo(dtype).dtype)
        for layout in LAYOUTS[1:]:
            X = layout(whole(rng, m, int(rng.integers(1, 10)), dtype=dtype))
            found = sparse_product(A, X)
            assert found.dtype == dtype
            assert np.array_equal(found, A @ X)


@needs_kernel
def test_sparse_matrix_with_wide_indices_reaches_the_kernel(rng, monkeypatch):
    monkeypatch.setattr(_kernel, "variant", 0)
    A = scipy.sparse.csr_array((whole(rng, 90), rng.integers(40, size=(2, 90))), shape=(40, 40))
    assert A.indices.dtype == np.int64
    X = whole(rng, 40, 3)
    expected = A @ X
    monkeypatch.setattr(scipy.sparse.csr_array, "__matmul__", None)
    assert np.array_equal(NumPyBackend().sparse(A)(X), expected)


@needs_kernel
@pytest.mark.parametrize(
    ("starts", "indices"),
    [([0, 1, 2], [0, 3]), ([0, 1, 2], [-1, 0]), ([0, 1, 3], [0, 1]), ([0, 9, 2], [0, 1])],
)
def test_malformed_sparse_matrix_is_not_followed(starts, indices):
    parts = np.array(starts, np.int32), np.array(indices, np.int32), np.ones(2)
    assert not _kernel.compiled.sparse_product(*parts, np.ones((3, 1)), np.zeros((2, 1)), 1)


@needs_kernel
def test_callers_share_the_helpers_and_get_the_same_bits(rng):
    X = np.asfortranarray(rng.standard_normal((2100, 9)))

    def gram(threads):
        result = np.empty((9, 9))
        assert _kernel.compiled.sweep((X,), None, None, (X,), result, 0, threads)
        return result.tobytes()

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(gram, [1, 2, 3, 9] * 100)) == {gram(1)}


@pytest.mark.skipif(sys.platform == "win32", reason="the kernel needs GCC or Clang")
def test_the_kernel_is_built_where_it_can_be():
    headers = os.path.join(sysconfig.get_path("include"), "Python.h")
    if not (shutil.which(sysconfig.get_config_var("CC").split()[0]) and os.path.exists(headers)):
        pytest.skip("there is no compiler")
    assert "portable" in _kernel.NAMES


def test_choosing_by_name():
    script = "import portabug_numpy; assert portabug_numpy.kernel_name() == 'blas'"
    environment = os.environ | {"PORTABUG_KERNEL": "blas"}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
    with pytest.raises(ValueError, match="PORTABUG_KERNEL must be one of blas"):
        _kernel.select("fastest")


@pytest.mark.parametrize("chosen", ["", "blas"])
def test_missing_kernel_is_reported_unless_blas_is_chosen(chosen):
    script = """
import sys; sys.modules["portabug_numpy._compiled"] = None
import portabug as pb; print(pb.solve(lambda t, Y: 0 * Y, (0, 1), [[2.0]]).final[0, 0])
"""
    command, env = [sys.executable, "-Werror", "-c", script], {"PORTABUG_KERNEL": chosen}
    done = subprocess.run(command, env=os.environ | env, capture_output=True, text=True)
    assert float(done.stdout) == 2
    assert done.stderr.count("without its compiled kernel") == (not chosen)
