"""Each operation of the backend protocol against NumPy, and whole solves."""

import numpy as np
import pytest
import scipy.sparse

import portabug as pb
from oracles import H, distance, normal, orthogonality
from portabug._foundations.random import gaussian
from portabug.backend import Factors, Tiled
from portabug.backend._registry import host

pytestmark = pytest.mark.conformance

DTYPES = [np.float64, np.complex128, np.float32, np.complex64]
SHAPES = {
    "tall": (30, 4, 4),
    "deficient": (30, 6, 2),
    "wide": (4, 9, 4),
    "zero": (8, 3, 0),
    "column": (7, 1, 1),
}


def sample(rng, name, dtype):
    n, k, rank = SHAPES[name]
    return normal(rng, n, rank, dtype=dtype) @ normal(rng, rank, k, dtype=dtype)


def close(lib, result, expected, dtype):
    result = lib.get(result)
    return result.dtype == expected.dtype and distance(result, expected) < 30 * np.finfo(dtype).eps


@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.usefixtures("as_in_a_step")
def test_qr_and_svd(lib, rng, name, dtype):
    X, tolerance = sample(rng, name, dtype), 30 * np.finfo(dtype).eps
    Q, R = lib.backend.qr(lib.put(X))
    Q = lib.get(Q)
    assert Q.shape == (len(X), min(X.shape))
    assert close(lib, Q @ R, X, dtype)
    U, sigma, W = lib.backend.svd(lib.put(X))
    U, W = lib.get(U), lib.get(W)
    assert close(lib, (U * sigma) @ W.T, X, dtype)
    assert distance(sigma, np.linalg.svd(X, compute_uv=False)) < tolerance
    assert max(map(orthogonality, (Q, U, W))) < tolerance


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.usefixtures("as_in_a_step")
def test_svd_refuses_what_would_hang(lib, bad):
    with pytest.raises(ValueError, match="NaN or inf"):
        lib.backend.svd(lib.put(np.diag([1, bad, 2])))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.usefixtures("as_in_a_step")
def test_products_of_blocks(lib, rng, dtype):
    backend, real = lib.backend, np.finfo(dtype).dtype
    A, B, M = normal(rng, 20, 3, dtype=dtype), normal(rng, 20, 2, dtype=real), normal(rng, 5, 4)
    blocks, joined = [lib.put(A), lib.put(B)], np.hstack([A, B])
    smalls = [backend.gram(blocks, blocks[::-1]), backend.peak(blocks[1])]
    (G, peak), (combined,) = backend.evaluate(smalls, [backend.combine(blocks, M)])
    assert distance(G, H(joined) @ np.hstack([B, A])) < 30 * np.finfo(dtype).eps
    assert peak == np.abs(B).max()
    assert close(lib, combined, joined @ M.astype(real), dtype)
    assert close(lib, backend.join(blocks), joined, dtype)
    assert close(lib, backend.take_rows(blocks[0], np.array([19, 0, 0])), A[[19, 0, 0]], dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("n", [5000, 4099])
@pytest.mark.usefixtures("as_in_a_step")
def test_long_products(lib, rng, n, dtype):
    """One length has a divisor to cut it by, and the other is a prime."""
    A, B, X = (normal(rng, n, k, dtype=dtype) for k in (5, 2, 3))
    core, backend, tolerance = (
        normal(rng, 2, 7, dtype=complex),
        lib.backend,
        100 * np.finfo(dtype).eps,
    )
    a, b, x = map(lib.put, (A, B, X))
    (wide, narrow), _ = backend.evaluate([backend.gram([b], [a]), backend.gram([a], [b])])
    assert max(distance(wide, H(B) @ A), distance(narrow, H(A) @ B)) < tolerance
    product = lib.get(backend.factored_product([b], core, [a, b], x))
    assert product.dtype == np.result_type(dtype, np.complex64)
    assert distance(product, B @ core @ np.hstack([A, B]).T @ X) < tolerance


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.usefixtures("as_in_a_step")
def test_stack_under_random_use(lib, seed):
    rng, backend, n = np.random.default_rng(seed), lib.backend, 40

    def new():
        X = normal(rng, n, rng.integers(1, 5), dtype=complex if rng.random() < 0.1 else float)
        return backend.as_tall(lib.put(X)), X

    def joined(pairs):
        return np.hstack([Q, *(X for _, X in pairs)])

    (first, Q), stack, held = new(), backend.stack(4), []
    stack.add(first)
    for _ in range(8):
        more = [new() for _ in range(rng.integers(1, 3))]
        (G,), _ = backend.evaluate([stack.overlaps([X for X, _ in more])])
        assert distance(G, H(Q) @ joined(more)[:, Q.shape[1] :]) < 1e-13
        held += more
        chosen = [held[i] for i in rng.integers(len(held), size=2)] + [new()]
        M, T = normal(rng, joined(chosen).shape[1], 2), normal(rng, 2, 2)
        W, G = stack.combine_with_gram([*stack.blocks, *(X for X, _ in chosen)], M)
        expected = joined(chosen) @ M
        assert distance(lib.get(W), expected) < 1e-13
        if rng.random() < 0.7:
            stack.release(held.pop(rng.integers(len(held)))[0])
        W, G = stack.propose_with_gram(W, T / 10, [X for X, _ in held])
        (G,), (W,) = backend.evaluate([G], [W])
        expected = expected @ T / 10
        assert distance(G, H(joined([(W, expected), *held])) @ expected) < 1e-13
        if rng.random() < 0.7:
            stack.accept(W)
            Q = np.hstack([Q, expected])
    assert distance(lib.get(backend.join(stack.blocks)), Q) < 1e-13


@pytest.mark.parametrize("dt", [0.125, None])
@pytest.mark.many_trips
def test_a_vector_that_turns_infinite_during_a_run(lib, rng, dt):
    """On a device it is first taken for finite, and would give NaN."""
    y0, others = 1 + rng.random((5, 4)), np.arange(5)[:, None] > 0

    def f(t, Y):
        rates = lib.put(np.where(others | (t <= 0.5), 1.0, np.inf))
        return np.where(Y * rates > 1e9, 0, -Y)

    final = pb.solve(f, (0, 1), lib.put(y0), dt=dt, jumps=[0.5], rtol=1e-5).final
    assert distance(lib.get(final), np.exp(np.where(others, -1, -0.5)) * y0) < 1e-4


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [16, 21])
@pytest.mark.usefixtures("as_in_a_step")
def test_fft(lib, rng, n, dtype):
    X = normal(rng, n, 4, dtype=dtype)
    assert close(lib, lib.backend.fft(lib.put(X)), np.fft.fft(X, axis=0), dtype)
    assert close(lib, lib.backend.fft(lib.put(X), inverse=True), np.fft.ifft(X, axis=0), dtype)


@pytest.mark.parametrize("density", [0, 0.1, 1])
@pytest.mark.usefixtures("as_in_a_step")
def test_sparse(lib, rng, density):
    A, X = (
        scipy.sparse.random_array((9, 15), density=density, random_state=0, format="csr"),
        normal(rng, 15, 3, dtype=complex),
    )
    assert close(lib, lib.backend.sparse(A)(lib.put(X)), A @ X, float)


def test_long_stencil(lib, rng):
    X, D = normal(rng, 40_000, 2), pb.operators.Stencil([1, 2], [-2, 1], 40_000, periodic=True)
    assert close(lib, D @ lib.put(X), np.roll(X, 2, axis=0) + 2 * np.roll(X, -1, axis=0), float)


@pytest.mark.usefixtures("as_in_a_step")
def test_sweep(lib, rng, monkeypatch):
    monkeypatch.setattr(type(lib.backend), "tile_entries", 100)
    A, B, right, left = (
        normal(rng, *shape, dtype=complex) for shape in [(19, 2), (13, 2), (13, 3), (19, 4)]
    )
    tiled = Tiled(lambda x: x * x, [Factors(lib.put(A), lib.put(B))], (19, 13), A.dtype)
    forward, backward = lib.backend.sweep(tiled, lib.put(right), lib.put(left))
    assert close(lib, forward, (A @ B.T) ** 2 @ right, float)
    assert close(lib, backward, (B @ A.T) ** 2 @ left, float)
    assert lib.backend.sweep(tiled, None, lib.put(left))[0] is None


@pytest.mark.usefixtures("as_in_a_step")
def test_pivot_rows(lib, rng):
    X = 1e-3 * normal(rng, 30, 3, dtype=complex)
    X[[4, 15, 29]] += np.eye(3)
    assert lib.backend.pivot_rows(lib.put(X)).tolist() == [4, 15, 29]


@pytest.mark.parametrize("count", [1, 4, 99])
@pytest.mark.usefixtures("as_in_a_step")
def test_top_rows(lib, rng, count):
    X = normal(rng, 30, 3)
    expected = np.flatnonzero((np.sort(X, axis=0)[-min(count, 30)] <= X).any(axis=1))
    assert np.array_equal(lib.backend.top_rows(lib.put(X), count), expected)


def test_random_directions_are_the_same_everywhere(lib):
    here, there = (
        gaussian(backend, 70_000, 2, np.dtype(float), (3,)) for backend in (host(), lib.backend)
    )
    assert np.array_equal(here, lib.get(there))


PROBLEMS = {
    "allen_cahn": (lambda: pb.problems.allen_cahn(40), {"dt": 0.05, "rank": 4}),
    "lyapunov": (lambda: pb.problems.lyapunov(24), {"dt": 0.005, "rank": 3, "method": "heun"}),
    "dnls": (
        lambda: pb.problems.dnls(40),
        {"dt": 0.05, "rank": pb.AdaptiveRank(0.01, min_rank=2), "method": "heun"},
    ),
    "vlasov": (
        lambda: pb.problems.vlasov_poisson(16, 24),
        {"dt": 0.05, "rank": 2, "method": "heun"},
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_problems_agree_with_numpy(lib, rng, name):
    problem, options = PROBLEMS[name][0](), dict(PROBLEMS[name][1])
    # The symmetric starts have equal singular values, between which roundoff would choose.
    n, m = problem.y0.shape
    y0 = (
        problem.y0 + pb.LowRank.from_factors(normal(rng, n, 4) / 100, normal(rng, m, 4))
    ).truncate()
    options.update(t_span=(0, 2 * options["dt"]), conserve=getattr(problem, "W", None))
    expected = pb.solve(problem.f, y0=y0, **options).final
    for start, backend in (lib.lowrank(y0), None), (y0, lib.backend):
        result = pb.solve(problem.f, y0=start, backend=backend, **options).final
        assert isinstance(result.U, lib.kind)
        assert distance(lib.get(result), expected) < 1e-10


def test_jax_multiplies_at_full_precision(lib):
    if lib.name != "jax":
        pytest.skip("only JAX has a lower default")
    import jax

    X = lib.put(np.ones((4, 2), np.float32))
    for product in (
        lambda X: lib.backend.gram([X], [X]),
        lambda X: lib.backend.outer(X, X),
        lambda X: lib.backend.matmul(X, X.T),
    ):
        assert "Precision.HIGHEST" in str(jax.make_jaxpr(product)(X))
