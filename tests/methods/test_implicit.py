"""ImplicitBUG against the same scheme on the full grid, and against closed forms."""

import numpy as np
import pytest
import scipy.sparse

import portabug as pb
from imex_oracle import affine_solve, flow, imex
from oracles import distance, normal, random_lowrank
from portabug._methods.imex_tableau import ImexTableau
from portabug.operators import Fourier, Stencil

ORDERS = 1, 2, 3


def laplacian(n):
    return Stencil((n + 1) ** 2 * np.array([1, -2, 1]), [-1, 0, 1], n)


def final(f, end, y0, order=2, **options):
    return pb.solve(f, (0, end), y0, method=pb.ImplicitBUG(order), **options).final


def stiff_and_rest(rng, n, m, dtype=float):
    """Diffusion with coefficients in space and time, a mixed term, a source and a nonlinearity."""
    a, b, C = rng.uniform(1, 2, (n, 1)), rng.uniform(1, 2, m), normal(rng, n, m, dtype=dtype)
    L, M = laplacian(n), laplacian(m)
    D, E = (Stencil([-k / 2, k / 2], [-1, 1], k) for k in (n, m))
    phase = 1 + 0.5j if np.dtype(dtype).kind == "c" else 1

    def stiff(t, Y):
        return phase * (1 + t) * (L @ Y) * b + a * (Y @ M) + np.cos(t) * (D @ Y @ E)

    return stiff, lambda t, Y: np.sin(3 * t) * C - Y * Y


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("dtype", [float, complex])
def test_plain_f_is_the_dense_scheme(rng, order, dtype):
    (stiff, rest), Y = stiff_and_rest(rng, 13, 10, dtype), random_lowrank(rng, 13, 10, 2)
    result = final(lambda t, Y: stiff(t, Y) + rest(t, Y), 0.2, Y, order, dt=0.05, rtol=1e-10)
    assert distance(result, imex(order, affine_solve(stiff), rest, Y.to_dense(), 0.05, 4)) < 1e-9


@pytest.mark.parametrize("options", [{"rtol": 1e-8}, {"rank": 6}], ids=str)
def test_on_every_backend(lib, rng, options):
    (stiff, rest), Y = stiff_and_rest(rng, 9, 6), random_lowrank(rng, 9, 6, 2)
    result = final(lambda t, Y: stiff(t, Y) + rest(t, Y), 0.05, lib.lowrank(Y), dt=0.05, **options)
    expected = imex(2, affine_solve(stiff), rest, Y.to_dense(), 0.05, 1)
    assert distance(lib.get(result), expected) < 1e-7


@pytest.mark.parametrize("order", ORDERS)
def test_split_and_semilinear_choose_the_implicit_part(rng, order):
    (linear, rest), Y = stiff_and_rest(rng, 9, 8), random_lowrank(rng, 9, 8, 2)
    C, A, B = normal(rng, 9, 8), laplacian(9), laplacian(8) + Stencil([9], [1], 8)

    def sourced(t, Y):
        return linear(t, Y) + 50 * np.cos(5 * t) * C

    def g(t, Y):
        return rest(t, Y) - 2 * Y

    pairs = (pb.Split(sourced, g), sourced), (pb.Semilinear(A, B, g), lambda t, Y: A @ Y + Y @ B)
    for f, stiff in pairs:
        expected = imex(order, affine_solve(stiff), g, Y.to_dense(), 0.05, 3)
        assert distance(final(f, 0.15, Y, order, dt=0.05, rtol=1e-10), expected) < 1e-9


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("options", [{"rtol": 1e-11}, {"rank": 7}], ids=str)
def test_own_solve_is_the_dense_scheme(rng, order, options):
    X, C = rng.uniform(1, 2, (2, 9, 7))

    def solve(t, gamma, R):
        return 2 * R / (1 + np.sqrt(1 + 4 * gamma * (3 + t) * R))

    def rest(t, Y):
        return C * np.cos(t) + np.roll(Y, 1, axis=0)

    f = pb.Split(lambda t, Y: -(3 + t) * Y**2, rest, solve)
    expected = imex(order, solve, rest, X, 0.05, 4)
    assert distance(final(f, 0.2, X, order, dt=0.05, **options), expected) < 1e-9


@pytest.mark.parametrize("dtype", [float, complex])
def test_affine_part_whose_terms_cannot_be_read(rng, dtype):
    A, Y, C = laplacian(8), random_lowrank(rng, 8, 8, 2, dtype), normal(rng, 8, 8)

    def stiff(t, Y):
        return A @ Y + Y @ A + 5 * Y.T + np.diag(np.diag(Y)) * -30 + C

    expected = imex(2, affine_solve(stiff), lambda t, X: 0 * X, Y.to_dense(), 0.05, 2)
    assert distance(final(pb.Split(stiff), 0.1, Y, dt=0.05, rtol=1e-9), expected) < 1e-8


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("n", [12, pytest.param(2000, marks=pytest.mark.long)])
def test_order_with_coefficients_and_sources_in_time(order, n):
    x, L = np.arange(1, n + 1) / (n + 1), laplacian(n) / 100
    A, B = np.sin(np.pi * np.outer(x, [1, 2])), np.sin(np.pi * np.outer(x, [1, 3]))

    def exact(t):
        return pb.LowRank(A, [np.cos(2 * t), np.exp(-t) / 2], B)

    def homogeneous(t, Y):
        return (1 + np.sin(2 * t) / 2) * (L @ Y) + (2 - t) * (Y @ L) - Y * Y

    def f(t, Y):
        slope = pb.LowRank(A, [-2 * np.sin(2 * t), -np.exp(-t) / 2], B)
        return homogeneous(t, Y) + (slope - homogeneous(t, exact(t))).truncate()

    runs = (final(f, 0.2, exact(0), order, dt=h, rtol=1e-9) for h in (0.025, 0.0125))
    coarse, fine = ((Y - exact(0.2)).norm() for Y in runs)
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("rate", [1e8, 1e12, 1e16])
def test_infinitely_stiff_modes_vanish_and_slow_ones_stay(rng, order, rate):
    A, X = np.diag([-1, -2, -rate, -rate, -3 * rate]), normal(rng, 5, 4)
    slow = imex(order, affine_solve(lambda t, X: A[:2, :2] @ X), lambda t, X: 0, X[:2], 0.5, 1)
    result = final(lambda t, Y: A @ Y, 0.5, X, order, dt=0.5, rtol=1e-8)
    assert distance(result, np.vstack([slow, np.zeros((3, 4))])) < 1e-7 + 30 / rate


@pytest.mark.parametrize("order", ORDERS)
def test_stiff_source_is_followed_exactly(order):
    def target(t):
        return np.outer([1, np.cos(t), t], [1, 2.0])

    f = pb.Split(lambda t, Y: 1e12 * (target(t) - Y))
    assert distance(final(f, 1, np.ones((3, 2)), order, dt=0.5, rtol=1e-10), target(1)) < 1e-9


@pytest.mark.parametrize("rate", [1e5, 1e10])
def test_stiff_source_of_a_plain_f_takes_few_steps(rate):
    C = np.outer([1, 2, 3], [1, -1.0])
    run = pb.solve(
        lambda t, Y: rate * (np.cos(t) * C - Y), (0, 2), C, rtol=1e-4, method=pb.ImplicitBUG()
    )
    assert distance(run.final, (1 / (1 + 1j / rate) * np.exp(2j)).real * C) < 1e-4
    assert run.stats.steps < 60


class Slab:
    """Radiative transfer in the scaling of the diffusion limit."""

    def __init__(self, epsilon, n=24, m=6):
        x, (self.mu, w) = np.arange(n) * 2 * np.pi / n, np.polynomial.legendre.leggauss(m)
        self.epsilon, self.w, self.sigma = epsilon, w / 2, 2 + np.sin(x)[:, None]
        self.D = Stencil([-0.5 / x[1], 0.5 / x[1]], [-1, 1], n, True)
        self.y0 = np.outer(np.exp(np.cos(x)), np.ones(m))

    def f(self, t, Y):
        collisions = self.sigma / self.epsilon**2 * ((Y @ self.w)[:, None] - Y)
        return collisions - (self.D @ Y) * self.mu / self.epsilon

    def diffusion(self, t, X):
        return self.D @ (self.D @ X / (3 * self.sigma))


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("epsilon", [1e-6, 1e-8])
@pytest.mark.parametrize("options", [{"rtol": 1e-5}, {"rank": 3}], ids=str)
@pytest.mark.long
def test_diffusion_limit_of_fixed_steps(order, epsilon, options):
    slab = Slab(epsilon)
    density = imex(order, affine_solve(slab.diffusion), lambda t, X: 0, slab.y0[:, :1], 0.25, 4)
    result = final(slab.f, 1, slab.y0, order, dt=0.25, **options)
    assert distance(result @ slab.w, density[:, 0]) < 1e-5
    flux = -(slab.D @ density / (3 * slab.sigma))[:, 0]
    assert distance(result @ (slab.w * slab.mu) / epsilon, flux) < 1e-3


@pytest.mark.long
def test_steps_do_not_grow_toward_the_diffusion_limit():
    steps = {}
    for epsilon in 1, 1e-2, 1e-4, 1e-8:
        slab = Slab(epsilon)
        run = pb.solve(slab.f, (0, 1), slab.y0, rtol=1e-4, method=pb.ImplicitBUG())
        linear = slab.f if epsilon > 1e-6 else slab.diffusion
        assert distance(run.final, flow(lambda X: linear(0, X), slab.y0, 1)) < 1e-4  # noqa: B023
        steps[epsilon] = run.stats.steps
    assert max(steps[1e-4], steps[1e-8]) <= 2 * steps[1e-2]


@pytest.mark.parametrize("epsilon", [1, 1e-2, 1e-5, 1e-7])
@pytest.mark.parametrize("options", [{"rtol": 1e-2}, {"rank": 1}], ids=str)
def test_mass_is_conserved_at_a_crude_rank(epsilon, options):
    slab = Slab(epsilon)
    result = final(slab.f, 1, slab.y0, dt=0.2, conserve=slab.w, **options)
    assert (result @ slab.w).sum() == pytest.approx((slab.y0 @ slab.w).sum(), rel=1e-13)
    if epsilon < 1:
        assert distance(result, flow(lambda X: slab.diffusion(0, X), slab.y0, 1)) < 1e-2


@pytest.mark.parametrize("derivative", ["stencil", "fourier"])
def test_diffusion_limit_on_every_backend(lib, derivative):
    slab = Slab(1e-7)
    slab.D = slab.D if derivative == "stencil" else Fourier(1j * np.fft.fftfreq(24, 1 / 24))
    mean = np.outer(slab.w, np.ones(6))

    def f(t, Y):
        return 1e14 * slab.sigma * (Y @ mean - Y) - 1e7 * (slab.D @ Y) * slab.mu

    result = lib.get(final(f, 0.2, lib.put(slab.y0), 1, dt=0.2, rtol=1e-4, conserve=slab.w))
    assert distance(result, affine_solve(slab.diffusion)(0, 0.2, slab.y0)) < 1e-4
    assert (result @ slab.w).sum() == pytest.approx((slab.y0 @ slab.w).sum(), rel=1e-13)


def test_split_on_every_backend(lib, rng):
    A, Y = laplacian(6), random_lowrank(rng, 6, 6, 1)
    own = pb.Split(lambda t, Y: -9 * Y, lambda t, Y: Y * Y, lambda t, h, R: R / (1 + 9 * h))
    transposed = pb.Split(lambda t, Y: A @ Y + 1j * (A @ Y).T / 2, lambda t, Y: Y * Y)
    for f in own, transposed:
        expected = imex(1, affine_solve(f.stiff), f.rest, Y.to_dense(), 0.1, 1)
        assert distance(lib.get(final(f, 0.1, lib.lowrank(Y), 1, dt=0.1)), expected) < 1e-6


def test_single_precision_is_right_or_says_so():
    slab = Slab(1e-6)
    expected = affine_solve(slab.diffusion)(0, 0.5, slab.y0)
    assert distance(final(slab.f, 0.5, slab.y0.astype("f"), 1, dt=0.5), expected) < 1e-4
    with pytest.warns(RuntimeWarning, match="use double precision"):
        final(Slab(1e-8).f, 0.5, slab.y0.astype("f"), 1, dt=0.5)


@pytest.mark.parametrize("epsilon", [1e-6, 1e-7, 1e-9, 1e-11])
@pytest.mark.parametrize("rtol", [1e-2, 1e-4])
def test_diffusion_limit_from_a_start_that_is_not_isotropic(epsilon, rtol):
    slab = Slab(epsilon, 40, 10)
    shape = 1 + slab.mu + slab.mu**2
    density = slab.y0[:, :1] * (shape @ slab.w)
    expected = imex(1, affine_solve(slab.diffusion), lambda t, X: 0, density, 0.1, 3)
    result = final(slab.f, 0.3, slab.y0 * shape, 1, dt=0.1, rtol=rtol)
    assert distance(result, expected + 0 * shape) < rtol


def test_transposed_term_of_a_plain_f_is_implicit(rng):
    A, u = laplacian(12), normal(rng, 12)

    def f(t, Y):
        return A @ Y + (A @ Y).T

    expected = imex(2, affine_solve(f), lambda t, X: 0, np.outer(u, u), 0.02, 3)
    assert distance(final(f, 0.06, np.outer(u, u), dt=0.02), expected) < 1e-6


def test_coefficient_of_high_rank_is_implicit_but_for_a_small_part(rng):
    x = np.linspace(0, 1, 40)
    rates, X = 1e3 * (1 + abs(x[:, None] - x) ** 3.5), rng.uniform(1, 2, (40, 40))
    result = final(lambda t, Y: rates * (X - Y), 0.1, 0 * X, dt=0.01)
    assert distance(result, X) < 1e-6


@pytest.mark.parametrize("rate", [1e2, 1e8])
def test_bgk_has_the_euler_limit(rate):
    n, v = 16, np.linspace(-9, 9, 40)
    x, W = np.arange(n) * 2 * np.pi / n, (v[1] - v[0]) * v[:, None] ** [0, 1, 2]
    D = Fourier(1j * np.fft.fftfreq(n, 1 / n))

    def maxwellian(moments):
        rho, momentum, energy = np.asarray(moments).T[:, :, None]
        T = energy / rho - (momentum / rho) ** 2
        return rho / np.sqrt(2 * np.pi * T) * np.exp(-((v - momentum / rho) ** 2) / (2 * T))

    def transport(t, Y):
        return -(D @ Y) * v

    def solve(t, gamma, R):
        return (R + gamma * rate * maxwellian(R @ W)) / (1 + gamma * rate)

    start = np.stack([1 + 0.2 * np.sin(x), 0.1 * np.cos(x), 1 + 0 * x], axis=1)
    f = pb.Split(lambda t, Y: rate * (maxwellian(Y @ W) - Y), transport, solve)
    result = final(f, 0.2, maxwellian(start), dt=0.02, rtol=1e-5, conserve=W)
    euler = imex(
        2, lambda t, gamma, R: R, lambda t, U: transport(t, maxwellian(U)) @ W, start, 0.02, 10
    )
    assert distance(result @ W, euler) < 1e-5 + 0.2 / rate
    assert (
        distance((result @ W).to_dense().sum(axis=0), (maxwellian(start) @ W).sum(axis=0)) < 1e-12
    )


def test_fast_wave_is_followed_and_not_damped():
    A = 1e9 * np.array([[0, 1], [-1, 0]])
    taken = pb.steps(lambda t, Y: A @ Y, (0, 1), np.eye(2), rtol=1e-3, method=pb.ImplicitBUG())
    for _, step in zip(range(30), taken, strict=False):
        assert step.y[0, 0] == pytest.approx(np.cos(1e9 * step.t), abs=3e-3)


@pytest.mark.long
def test_pulse_in_a_coefficient_beside_a_far_stiffer_term():
    A, X = np.diag([0, -1e14]), np.ones((2, 2))
    result = final(
        lambda t, Y: A @ Y - 10 * np.exp(-(((t - 0.6) / 0.02) ** 2)) * Y, 1, X, rtol=1e-4
    )
    assert distance(result, np.exp(-0.2 * np.pi**0.5) * X * [[1], [0]]) < 1e-4


@pytest.mark.long
def test_coefficient_that_depends_on_the_state():
    X, rates = np.outer([3, 4], [1.0, 0]), np.array([[1.0], [1e9]])
    result = final(lambda t, Y: -Y[0, 0] * rates * Y, 2, X, rtol=1e-3)
    assert distance(result, np.diag([3 / 7, 0])) < 1e-3


def test_operator_that_f_changes_in_place(rng):
    scale, X = [1.0], normal(rng, 4, 3)
    A = scipy.sparse.linalg.LinearOperator((4, 4), lambda x: -scale[0] * x, dtype=float)

    def f(t, Y):
        scale[0] = (1 + t) * np.linalg.norm(Y)
        return A @ Y

    assert distance(final(f, 1, X, rtol=1e-5), X / (1 + 1.5 * np.linalg.norm(X))) < 1e-5


def test_backward_and_in_single_precision(rng):
    L, Y = laplacian(30), random_lowrank(rng, 30, 4, 2, np.float32)
    run = pb.solve(lambda t, Y: -(L @ Y), (1, 0.9), Y, rtol=1e-3, method=pb.ImplicitBUG())
    assert run.final.dtype == np.float32
    assert distance(run.final, flow(lambda X: L @ X, Y.to_dense().astype(float), 0.1)) < 2e-3


@pytest.mark.parametrize("options", [{"dt": 0.01}, {"rtol": 1e-3}], ids=str)
@pytest.mark.long
def test_checkpoint_continues_the_same_run(tmp_path, options):
    slab, stop = Slab(0.05), [0.04]

    def f(t, Y):
        if t > stop[0]:
            raise KeyboardInterrupt
        return slab.f(t, Y)

    options = {"method": pb.ImplicitBUG(), "conserve": slab.w, **options}
    options["jumps"] = [0.04]  # A scan of f would meet the interrupt too early.
    with pytest.raises(KeyboardInterrupt) as stopped:
        pb.solve(f, (0, 0.1), slab.y0, checkpoint=tmp_path, **options)
    assert stopped.value.solution.stats.steps > 2
    stop[0] = 1
    resumed = pb.solve(f, (0, 0.1), slab.y0, checkpoint=tmp_path, **options)
    whole = pb.solve(f, (0, 0.1), slab.y0, **options)
    assert resumed.stats.steps == whole.stats.steps
    assert distance(resumed.final, whole.final) < 1e-9


def test_inside_a_method_of_ones_own(rng):
    class Wrapper(pb.Method):
        order = 2

        def step(self, f, t, Y, h, truncate):
            return pb.ImplicitBUG().step(f, t, Y, h, truncate)

    (stiff, rest), Y = stiff_and_rest(rng, 7, 6), random_lowrank(rng, 7, 6, 2)
    expected = imex(2, affine_solve(stiff), rest, Y.to_dense(), 0.05, 2)
    for f in pb.Split(stiff, rest), lambda t, Y: stiff(t, Y) + rest(t, Y):
        result = pb.solve(f, (0, 0.1), Y, dt=0.05, rtol=1e-10, method=Wrapper()).final
        assert distance(result, expected) < 1e-9


@pytest.mark.parametrize(
    ("order", "implicit", "explicit", "message"),
    [
        (2, [[1]], [[1]], "has order 1, not 2"),
        (1, [[1]], [[0.9]], "different nodes"),
        (1, [[0.5], [0.6, 0.4]], [[0.5], [0, 1]], "one diagonal entry"),
        (1, [[0.1], [0.9, 0.1]], [[0.1], [0, 1]], "not L-stable"),
        (2, [[1 - 0.5**0.5], [0.5**0.5, 1 - 0.5**0.5]], [[1 - 0.5**0.5], [0, 1]], "order 1"),
    ],
)
def test_wrong_tableaux_are_caught(order, implicit, explicit, message):
    with pytest.raises(ValueError, match=message):
        ImexTableau(order, implicit, explicit)
