"""Runs that sample: against closed forms and dense solvers, and with each other feature."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.fft
import scipy.integrate
import scipy.sparse
import scipy.sparse.linalg

import portabug as pb
import stored_runs
from features import entries_read, outer, smooth
from oracles import distance
from portabug._sampling import skeleton
from portabug.operators import Stencil, wrap

N = 1100
X = np.linspace(-3, 3, N)
L, ONES = Stencil([1, -2, 1], [-1, 0, 1], N), np.ones(N)
LONG = pytest.mark.long


def sine_flow(y, t=1.0):
    return 2 * np.arctan(np.exp(t) * np.tan(y / 2))


def solved(f, y0, end=1.0, **options):
    """With no pass over all entries."""
    with entries_read() as sizes:
        solution = pb.solve(f, (0, end), y0, **options)
    n, m = getattr(y0, "shape", (N, N))
    assert max(sizes, default=0) < n * m / 10
    return solution


FLOWS = {
    "bistable": (lambda Y: Y - Y**3, lambda y: y * np.e / np.sqrt(1 + y * y * (np.e**2 - 1))),
    "sine": (np.sin, sine_flow),
    "schroedinger": (lambda Y: 1j * abs(Y) ** 2 * Y, lambda y: y * np.exp(1j * y * y)),
}


@pytest.mark.parametrize("rtol", [1e-3, 1e-8])
@pytest.mark.parametrize("name", FLOWS)
def test_closed_forms(name, rtol):
    (g, flow), y0 = FLOWS[name], smooth(900, 700)
    assert distance(solved(lambda t, Y: g(Y), y0, rtol=rtol).final, flow(y0.to_dense())) < rtol


@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
@pytest.mark.parametrize("name", ["bistable", "sine"])
def test_on_every_backend(lib, name, dtype):
    (g, flow), y0 = FLOWS[name], smooth(600, 500, rank=6).astype(dtype).truncate()
    Y = solved(lambda t, Y: 10 * g(Y), lib.lowrank(y0), 0.1, dt=0.05, rtol=1e-4).final
    assert isinstance(Y.U, lib.kind)
    assert Y.dtype == dtype
    assert distance(lib.get(Y), flow(y0.to_dense())) < 1e-3


class Midpoint(pb.Method):
    order = 2

    def step(self, f, t, Y, h, truncate):
        return truncate(Y + h * f(t + h / 2, truncate(Y + h / 2 * f(t, Y))))


@pytest.mark.parametrize(
    "method",
    [
        "rk4", "bs3", pb.MidpointBUG(), pb.ParallelBUG(), pb.PRK(), pb.ImplicitBUG(),
        pb.ExponentialBUG(), Midpoint(),
    ],
    ids=lambda method: type(method).__name__,
)  # fmt: skip
@pytest.mark.long
def test_every_method(method):
    f, y0 = pb.Semilinear(0 * L, None, lambda t, Y: np.sin(Y)), smooth(N, 600)
    Y = solved(f, y0, 0.1, method=method, rtol=1e-3).final
    assert distance(Y, sine_flow(y0.to_dense(), 0.1)) < 1e-3


@pytest.mark.parametrize("method", ["rk4", pb.ProjectorSplitting()], ids=str)
def test_without_a_tolerance_sampling_errs_far_less_than_truncation(method):
    y0, options = smooth(N, 900), {"dt": 0.1, "rank": 6, "method": method}
    sampled = solved(lambda t, Y: np.sin(Y), y0, 0.4, **options).final
    whole = pb.solve(lambda t, Y: np.sin(Y), (0, 0.4), y0, sample=False, **options).final
    assert distance(sampled, whole) < 0.05 * distance(whole, sine_flow(y0.to_dense(), 0.4))


def test_sample_false_reads_every_entry_of_every_call():
    with entries_read() as sizes:
        solution = pb.solve(lambda t, Y: np.sin(Y), (0, 0.1), smooth(500, 400), sample=False)
    assert sizes.count(500 * 400) >= solution.stats.nfev


@pytest.mark.parametrize("value", [None, 0, "no"])
def test_sample_must_be_a_truth_value(value):
    with pytest.raises(TypeError, match="sample must be True or False"):
        pb.steps(lambda t, Y: Y, (0, 1), [[1.0]], sample=value)


def test_error_of_sampling_is_reported_with_that_of_truncation():
    """The rank is so high that the step truncates next to nothing."""
    y0, rank = smooth(900, 700), pb.AdaptiveRank(min_rank=30)
    options = {"dt": 0.1, "rtol": 1e-3, "rank": rank, "method": "euler"}
    solution, dense = solved(lambda t, Y: np.sin(Y), y0, 0.1, **options), y0.to_dense()
    error = np.linalg.norm(solution.final.to_dense() - dense - 0.1 * np.sin(dense))
    assert 1e-9 * y0.norm() < error / 3 < solution.stats.truncation_errors[0] < 1e-4 * y0.norm()


def test_lines_are_kept_and_a_polynomial_keeps_its_cells(monkeypatch):
    rounds, first = [], skeleton.Search._round
    monkeypatch.setattr(skeleton.Search, "_round", lambda *x: rounds.append(1) or first(*x))
    solution = solved(lambda t, Y: Y - Y**3, smooth(900, 700, rank=6), rtol=1e-8, max_step=0.04)
    assert 0 < len(rounds) < solution.stats.nfev / 4


@pytest.mark.parametrize("structure", ["hermitian", "positive"])
def test_structure(structure):
    A = smooth(700, 700).U
    y0 = outer(A, A) / 2
    Y = solved(lambda t, Y: np.sinh(Y) / 4, y0, rtol=1e-4, structure=structure).final
    assert np.array_equal(Y.U, Y.V)
    assert distance(Y, 2 * np.arctanh(np.exp(0.25) * np.tanh(y0.to_dense() / 2))) < 1e-4


def test_density_keeps_its_trace_and_a_lopsided_term_is_still_refused():
    A = smooth(700, 700).U
    y0, options = outer(A, A) / 2, {"rtol": 1e-3, "structure": "density"}
    Y = pb.solve(
        lambda t, Y: (G := np.sinh(Y)) - Y * (G.trace() / Y.trace()), (0, 1), y0, **options
    )
    assert Y.final.trace() == pytest.approx(y0.trace(), rel=1e-13)
    with pytest.raises(ValueError, match="is not Hermitian"):
        pb.solve(lambda t, Y: np.sin(Y + 0.1 * A[:, 1]), (0, 1), y0, **options)


def test_collisions_conserve_mass_to_roundoff():
    v = 3 * X
    y0 = outer(
        np.c_[1 + 0.3 * np.cos(X), np.sin(X) / 9], np.exp(-np.c_[v**2, 3 * (v - 1) ** 2] / 4)
    )

    def maxwellian(Y):
        density = Y.sum(axis=1)
        shape = np.exp(-((outer(ONES, v) - (Y @ v / density)[:, None]) ** 2) / 2)
        return shape * (density / shape.sum(axis=1))[:, None]

    Y = solved(lambda t, Y: maxwellian(Y) - Y, y0, rtol=1e-3, conserve=ONES).final
    assert Y.sum(axis=1) == pytest.approx(y0.sum(axis=1), rel=1e-13)
    assert distance(Y, (y0 / np.e + (1 - 1 / np.e) * maxwellian(y0)).to_dense()) < 1e-3


def test_system_with_a_number_that_integrates_a_term():
    y0 = smooth(N, N)

    def f(t, y):
        return np.sin(y[0]), -np.sin(y[0]) * y[1] ** 0, np.sin(y[0]).mean()

    A, B, mean = solved(f, (y0, 2 * y0, y0.mean()), 0.3, rtol=1e-4).final
    exact = sine_flow(y0.to_dense(), 0.3)
    assert max(distance(A, exact), distance(B, 3 * y0.to_dense() - exact)) < 1e-4
    assert mean == pytest.approx(exact.mean(), rel=1e-4)


def with_cold_edges(Y):
    F = L @ Y + np.tanh(Y)
    F[0] = F[-1] = F[:, 0] = F[:, -1] = 0
    return F


def on_inner_points(Y):
    F, centre = np.zeros_like(Y), Y[1:-1, 1:-1]
    F[1:-1, 1:-1] = Y[2:, 1:-1] - 2 * centre + Y[:-2, 1:-1] + np.exp(-centre * centre)
    return F


def with_single_entries(Y):
    F = np.tanh(Y)
    F[[3, 50], [7, 90]], F[5, 5] = 0, 1
    return F


K = np.fft.fftfreq(N, 1 / N)


def symbol(Y, k=K, across=K):
    made = outer(np.c_[k**2, 1 + 0 * k], np.c_[1 + 0 * across, across**2]).copy()
    return made if isinstance(Y, pb.Expression) else made.to_dense()


def stream_function(W, mean):
    k2 = symbol(W)
    k2[0, 0] = 0 if mean is None else mean
    with np.errstate(all="ignore"):
        modes = np.fft.fft2(W) / k2
    if mean is None:
        modes[0, 0] = 0
    return np.fft.ifft2(modes).real


D = Stencil([-N / 12, N / 12], [-1, 1], N, periodic=True)
SPARSE = scipy.sparse.diags_array([1.0, -1], offsets=[0, 1], shape=(N, N), format="csr")
IDIOMS = {
    "boundary rows": with_cold_edges,
    "inner points": on_inner_points,
    "single entries": with_single_entries,
    "two fluxes": lambda Y: D @ (G := np.sin(Y)) + G @ D.T,
    "bare matrix": lambda Y: SPARSE @ np.tanh(Y),
    "linear operator": lambda Y: wrap(scipy.sparse.linalg.aslinearoperator(SPARSE)) @ np.tanh(Y),
    "quasilinear": lambda Y: np.exp(Y) * (D @ np.sin(Y)) + X[:, None] * (L @ Y**5),
    "piecewise exponent": lambda Y: (2 + Y) ** np.where(Y > 5, 2, 3),
    "reductions": lambda Y: Y * (np.exp(Y) @ X / N)[:, None] + np.linalg.norm(np.tanh(Y)) / N,
    "matrix product": lambda Y: np.tanh(Y) @ Y.T / N,
    "cross": lambda Y: pb.cross(np.sin(Y), 1e-7).copy() if isinstance(Y, pb.LowRank) else np.sin(Y),
    "poisson": lambda W: stream_function(W, 1) * (D @ W),
    "poisson with inf": lambda W: stream_function(W, np.inf) * W,
    "poisson with the mean removed": lambda W: stream_function(W, None),
    "scipy's fft": lambda W: W * scipy.fft.ifft2(scipy.fft.fft2(W) / (1 + symbol(W))).real,
    "scipy's dct": lambda W: scipy.fft.idctn(
        scipy.fft.dctn(W**3) / (1 + symbol(W, *[np.arange(N)] * 2))
    ),
}


@pytest.mark.parametrize("name", IDIOMS)
@pytest.mark.long
def test_idiom_against_the_same_dense_code(name):
    g, angles = IDIOMS[name], np.arange(N)[:, None] * 2 * np.pi / N
    y0 = outer(*(np.exp(np.cos(angles - c) - 1) * [1, 0.5, 0.2] for c in ([1, 2, 4], [3, 5, 0])))
    Y = solved(lambda t, Y: g(Y), y0, 0.01, dt=0.01, rtol=1e-7, method="heun").final
    first = g(dense := y0.to_dense())
    assert distance(Y, dense + 0.005 * (first + g(dense + 0.01 * first))) < 1e-7


@pytest.mark.parametrize("mean", [1, np.inf])
def test_dense_symbol_and_potential(mean):
    k2, potential = K[:, None] ** 2 + K**2, X[:, None] ** 2 + X**2
    k2[0, 0], angles = mean, np.arange(N)[:, None] * 2 * np.pi / N

    def g(W):
        return np.fft.ifft2(np.fft.fft2(W) / k2).real * (D @ W) + np.sin(W * potential / 9)

    y0 = outer(*(np.exp(np.cos(angles - c) - 1) for c in ([1, 2], [3, 5])))
    Y, dense = (
        solved(lambda t, Y: g(Y), y0, 0.01, dt=0.01, rtol=1e-7, method="heun").final,
        y0.to_dense(),
    )
    assert distance(Y, dense + 0.005 * (g(dense) + g(dense + 0.01 * g(dense)))) < 1e-7


@pytest.mark.parametrize("kind", ["noise", "one entry that changes", "tiny entries"])
@pytest.mark.long
def test_dense_operand_that_has_no_lasting_factors(rng, kind):
    grid = rng.uniform(1, 1.001, (N, N)) if kind == "noise" else np.exp(-((X[:, None] - X) ** 2))

    def f(t, Y):
        if kind == "one entry that changes":
            grid[7, 9] = 1 + 1000 * t
        return Y * np.log(grid + 0 * Y) / 9 if kind == "tiny entries" else np.sin(grid * Y)

    options = {"dt": 0.1, "rank": 6, "method": "heun", "rtol": None}
    sampled, whole = (
        pb.solve(f, (0, 0.2), smooth(N, N), sample=s, **options) for s in (True, False)
    )
    assert distance(sampled.final, whole.final) < 1e-2 * whole.stats.truncation_errors.sum() / N


def test_stiff_reaction_and_diffusion_against_scipy():
    n = 400
    A = Stencil([1, -2, 1], [-1, 0, 1], n) * 30

    def f(t, Y):
        return A @ Y + Y @ A + np.sin(Y + t)

    y0, flat = smooth(n, n), lambda t, y: f(t, y.reshape(n, n)).ravel()
    dense = scipy.integrate.solve_ivp(flat, (0, 0.2), y0.to_dense().ravel(), rtol=1e-5).y[:, -1]
    Y = pb.solve(f, (0, 0.2), y0, rtol=1e-2, method=pb.ImplicitBUG()).final
    assert distance(Y, dense.reshape(n, n)) < 1e-2


def test_nan_is_found_without_reading_every_entry():
    with entries_read() as sizes, pytest.raises(pb.IntegrationError, match="NaN"):
        pb.solve(lambda t, Y: np.sin(Y) / (0 * Y), (0, 1), smooth(N, N), dt=0.1, rank=3)
    assert not sizes


def interrupted(run, path, calls):
    def watch(t):
        if not next(left, True):
            raise KeyboardInterrupt

    left = iter([True] * calls + [False])
    with pytest.raises(KeyboardInterrupt):
        run(path, watch)


RESUMED = {
    "polynomial": (lambda Y: Y - Y**3, {"rtol": 1e-5}),
    "function": (np.sin, {"rtol": 1e-5}),
    "no tolerance": (np.sin, {"dt": 0.1, "rank": 5}),
    "cross": (lambda Y: pb.cross(np.sin(Y), 1e-7), {"rtol": 1e-5}),
    "nested": (lambda Y: Y * (np.tanh(Y) @ Stencil([1, 1], [0, 1], 500)), {"rtol": 1e-4}),
}


@pytest.mark.parametrize("name", RESUMED)
@pytest.mark.long
def test_resumed_run_is_the_same_to_the_last_bit(tmp_path, name):
    (g, options), y0 = RESUMED[name], smooth(600, 500, rank=6)

    def run(path, watch=lambda t: None):
        return pb.solve(lambda t, Y: watch(0) or g(Y), (0, 0.6), y0, checkpoint=path, **options)

    interrupted(run, tmp_path, 19 if "dt" in options else 30)
    assert pb.load(tmp_path).stats.steps > 0
    with entries_read() as sizes:
        resumed = run(tmp_path)
    assert np.array_equal(resumed.final.to_dense(), run(None).final.to_dense())
    assert not sizes


def test_resumed_run_knows_its_dense_operand(tmp_path):
    grid, y0 = np.cos(X[:, None] + X), smooth(N, N)

    def run(path, watch=lambda t: None):
        options = {"dt": 0.1, "rtol": 1e-4, "method": "heun", "checkpoint": path}
        return pb.solve(lambda t, Y: watch(0) or np.sin(grid * Y), (0, 0.3), y0, **options)

    interrupted(run, tmp_path, 4)
    assert pb.load(tmp_path).stats.steps > 0
    with entries_read() as sizes:
        resumed = run(tmp_path)
    assert distance(resumed.final, run(None).final) < 1e-10
    assert not sizes


def test_checkpoint_knows_sample_and_a_changed_term(tmp_path):
    def run(path, watch=lambda t: None, size=1.0, **options):
        f, y0 = lambda t, Y: watch(0) or np.sin(size * Y), smooth(600, 500)
        return pb.solve(f, (0, 1), y0, rtol=1e-3, checkpoint=path, **options)

    interrupted(run, tmp_path, 19)
    with pytest.raises(ValueError, match="sample was True, and is now False"):
        run(tmp_path, sample=False)
    with pytest.warns(RuntimeWarning, match="f has changed"):
        run(tmp_path, size=1.0001)


@pytest.mark.parametrize("store", ["nonlinear-v4", "cross-v4", "nonlinear-v6"])
def test_stored_checkpoints_resume(tmp_path, store):
    shutil.copytree(Path(__file__).parents[1] / "stores" / store, tmp_path / "run")
    times = []
    Y = stored_runs.solve_nonlinear(store[:-3], tmp_path / "run", times.append).final
    assert min(times) > 0.4
    assert distance(Y, sine_flow(stored_runs.WAVE.to_dense())) < 1e-3
