"""Stiff systems."""

import itertools
from functools import partial

import numpy as np
import pytest
import scipy.linalg
from scipy.sparse import csr_array
from scipy.sparse.linalg import aslinearoperator

import portabug as pb
from oracles import normal
from portabug.operators import Stencil, wrap
from systems import errors, reference

X = np.linspace(0, 1, 7)
LIGHT = pb.LowRank.from_factors(1 + X, 1 + X[:4])


@pytest.mark.parametrize("kind", ["band", "periodic", "wide", "dense", "complex"])
def test_stiff_array_is_implicit_in_itself(rng, kind):
    n, b = 50, normal(rng, 50, 50)
    L = Stencil([1, -2, 1], [-1, 0, 1], n, periodic=kind == "periodic").to_dense()
    L = 1e7 * {"wide": -L @ L, "dense": -b @ b.T - np.eye(n), "complex": (1 + 1j) * L}.get(kind, L)
    L, load = L - np.eye(n), normal(rng, n)
    y0 = LIGHT, np.linalg.solve(L, -load) + 1e-3 * normal(rng, n)

    def f(t, y):
        return -y[0], L @ y[1] + load

    y = pb.solve(f, (0, 0.5), y0, dt=0.1, method=pb.ImplicitBUG()).final
    steady = np.linalg.solve(L, -load)
    exact = steady + scipy.linalg.expm(0.5 * L) @ (y0[1] - steady)
    assert errors(y, [LIGHT.to_dense() * np.exp(-0.5), exact]).max() < 1e-3


def test_stiff_nonlinear_number_under_control():
    def f(t, y):
        return -y[1] * y[0], 1e6 * (1 + t - y[1] ** 3)

    solution = pb.solve(f, (0, 1), (LIGHT, 1.0), rtol=1e-3, method=pb.ImplicitBUG())
    assert errors(solution.final, reference(f, 1, (LIGHT, 1.0), "Radau", 1e-7)).max() < 1e-3
    assert solution.stats.steps < 60


def exchange(rate):
    """Radiation and a temperature that relax to each other, while the radiation leaks."""

    def stiff(t, y):
        return rate * (y[1][:, None] - y[0]), rate * (y[0].mean(axis=1) - y[1])

    def solve(t, gamma, R):
        a = gamma * rate
        T = ((1 + a) * R[1] + a * R[0].mean(axis=1)) / (1 + 2 * a)
        return (R[0] + a * T[:, None]) / (1 + a), T

    return stiff, lambda t, y: (-X[:, None] * y[0], 0 * y[1]), solve


@pytest.mark.parametrize("options", [{"rtol": 1e-3}, {"dt": 0.1}], ids=["rtol", "dt"])
def test_own_solve_takes_a_stiff_exchange_to_its_limit(options):
    y0 = pb.LowRank.from_factors(1 + X, np.ones(4)), 1 + X
    solution = pb.solve(pb.Split(*exchange(1e9)), (0, 1), y0, method=pb.ImplicitBUG(), **options)
    limit = (1 + X) * np.exp(-X / 2)
    assert errors(solution.final, [np.outer(limit, np.ones(4)), limit]).max() < 1e-3
    assert solution.stats.steps < 30


@pytest.mark.parametrize("method", ["heun", pb.ImplicitBUG()], ids=str)
def test_split_without_a_solve_keeps_the_order_of_a_mild_exchange(method):
    f, y0 = pb.Split(*exchange(1.0)[:2]), (LIGHT, np.ones(7))
    runs = [pb.solve(f, (0, 0.4), y0, dt=dt, rank=4, method=method).final for dt in (0.1, 0.05)]
    coarse, fine = (errors(y, reference(f, 0.4, y0)) for y in runs)
    assert (coarse > 3.5 * fine).all()


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("name", ["split", "plain", "one way"])
def test_stiff_coupling_is_implicit_unless_it_is_the_rest(name, order):
    split, y0 = pb.Split(*exchange(1e5)[:2]), (LIGHT, np.ones(7))
    f = {
        "split": split,
        "plain": lambda t, y: split(t, y),
        "one way": lambda t, y: (-1e5 * y[0], 1e5 * y[0].sum(axis=1)),
    }[name]
    run = partial(pb.solve, t_span=(0, 0.1), y0=y0, dt=0.1, method=pb.ImplicitBUG(order))
    T = (1 + LIGHT.mean(axis=1)) / 2 * np.exp(-X / 20)
    T = 1 + LIGHT.sum(axis=1) if name == "one way" else T
    assert errors(run(f).final[1:], [T])[0] < (3e-2 if name == "split" else 3e-3)

    def own(t, y):
        return -1e5 * y[0], -1e5 * y[1] * (name != "one way")

    def coupling(t, y):
        return tuple(a - b for a, b in zip(f(t, y), own(t, y), strict=True))

    with pytest.warns(RuntimeWarning, match="takes explicitly is stiff"):
        run(pb.Split(own, coupling))


def test_stiff_decay_that_a_jump_starts():
    def f(t, y):
        loss = 1e5 * (t > 0.1) * y[0]
        return -loss, loss.sum()

    y = pb.solve(f, (0, 0.4), (LIGHT, 0.0), dt=0.1, jumps=[0.1], method=pb.ImplicitBUG()).final
    assert y[1] == pytest.approx(LIGHT.sum(), rel=1e-6)


def test_array_on_a_plane_is_implicit_or_told():
    def run(n):
        L, mode = Stencil([1, -2, 1], [-1, 0, 1], n).to_dense() * (n + 1) ** 2, np.ones((n, n))
        options = {"dt": 0.05, "method": pb.ImplicitBUG(1)}
        y = pb.solve(lambda t, y: (-y[0], L @ y[1] + y[1] @ L), (0, 0.05), (LIGHT, mode), **options)
        shifted = np.eye(n) / 2 - 0.05 * L
        return errors(y.final[1:], [scipy.linalg.solve_sylvester(shifted, shifted, mode)])[0]

    assert run(24) < 1e-6
    with pytest.warns(RuntimeWarning, match="takes explicitly is stiff"):
        run(70)


@pytest.mark.long
@pytest.mark.parametrize("mean", [np.mean, lambda Y: Y.to_dense().mean()], ids=["read", "not read"])
def test_stiff_loop_through_a_number(mean):
    """A controller holds the mean at 1, so it must make up for the loss."""

    def f(t, y):
        gain = y[1]
        gain += 0.0  # This must not change y[1].
        return 1e3 * gain * LIGHT - y[0], 1e8 * (1 - mean(y[0]) - y[1])

    y0 = (LIGHT / LIGHT.mean()).truncate(), 1e-3 / LIGHT.mean()
    y = pb.solve(f, (0, 1), y0, dt=0.25, rtol=1e-6, method=pb.ImplicitBUG()).final
    assert y[1] == pytest.approx(1 / (1 + 1e3 * LIGHT.mean()), rel=1e-3)
    assert y[0].mean() == pytest.approx(1 - y[1], rel=1e-5)


@pytest.mark.parametrize("given", [aslinearoperator, csr_array, wrap])
def test_number_scales_an_operator(given):
    A = given(-np.diag(1 + X))

    def f(t, y):
        return wrap(y[1] * A) @ y[0], -y[1]

    y = pb.solve(f, (0, 0.1), (LIGHT, 1.0), rtol=1e-3, method=pb.ImplicitBUG()).final
    exact = np.exp(np.expm1(-0.1) * (1 + X))[:, None] * LIGHT.to_dense()
    assert errors(y[:1], [exact])[0] < 1e-3


PRODUCTS = {
    "number": (lambda t, y: (1e6 * (LIGHT - y[1] * y[0]), 1 - y[1] + y[0].mean()), 2.0),
    "vector": (
        lambda t, y: (1e6 * (LIGHT - y[1][:, None] * y[0]), y[0].mean(axis=1) - y[1]),
        1 + X,
    ),
    "inside": (lambda t, y: (1e6 * np.tanh(y[1] * LIGHT - y[0]), np.cos(t) - y[1]), 1.0),
}


@pytest.mark.long
@pytest.mark.parametrize("name", PRODUCTS)
@pytest.mark.parametrize("options", [{}, {"dt": 0.05, "method": pb.ImplicitBUG(3)}], ids=str)
def test_stiff_term_that_is_nonlinear_in_a_matrix_and_an_array(name, options):
    f, member = PRODUCTS[name]
    y = pb.solve(f, (0, 0.5), (LIGHT, member), rtol=1e-3, **options).final
    assert errors(y, reference(f, 0.5, (LIGHT, member), "Radau", 1e-6)).max() < 1e-3


@pytest.mark.long
@pytest.mark.parametrize("options", [{}, {"method": pb.ImplicitBUG()}], ids=str)
def test_matrix_that_is_held_by_a_small_member_takes_long_steps(options):
    """The member grows from zero, so its own motion is far more than what it does to the matrix."""

    def f(t, y):
        return 1e6 * ((1 + 0.01 * y[1]) * LIGHT - y[0]), 1 - y[1]

    steps = list(itertools.islice(pb.steps(f, (0, 1), (LIGHT, 0.0), rtol=1e-4, **options), 120))
    c = -np.expm1(-1)
    assert steps[-1].t == 1
    assert errors(steps[-1].y, [(1 + 0.01 * c) * LIGHT.to_dense(), c]).max() < 1e-4


@pytest.mark.slow
def test_iteration_leaves_no_noise_in_a_small_number():
    x, y = np.linspace(0, 1, 9), np.linspace(0, 1, 6)
    D, source = 81 * Stencil([1, -2, 1], [-1, 0, 1], 9).to_dense(), np.outer(1 + x * x, 2 - y)

    def f(t, members):
        Y, T, c = members
        cooling = 1e4 * (1 - T * (1 + Y.mean(axis=1) ** 2))
        return 1e6 * (D @ Y + source * c + source), cooling, T.mean() / 4 - c + 0.2

    start = np.outer(1 + x, 1 + y * y) + 0.3 * np.outer(np.sin(3 * x), np.cos(2 * y))
    y0 = pb.LowRank.from_dense(start, rank=2), 0 * x, 0.0
    solution = pb.solve(f, (0, 1), y0, rtol=1e-3, method=pb.ImplicitBUG())  # It must not warn.
    assert errors(solution.final, reference(f, 1, y0, "Radau", 1e-6)).max() < 1e-3
