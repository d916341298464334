"""A run that steps to each output would get right stays right when those are interpolated."""

import functools

import numpy as np
import pytest
import scipy.special

import portabug as pb
from marks import seeds
from portabug._equation.arguments import may_use_time
from portabug._foundations.exposure import Exposure, watched_call

long = functools.partial(pytest.param, marks=pytest.mark.long)
TIMES = np.linspace(0, 1, 201)
WIDTH = 0.002  # That is 0.4 of the time between two outputs.
METHODS = [None, long(pb.ImplicitBUG()), long("rk4")]


def box(start, clock):
    """It has an area of 1, and no tails."""
    return ((start < clock) & (clock < start + WIDTH)) / WIDTH


def area(start):
    return np.clip((TIMES - start) / WIDTH, 0, 1)


def outputs(f, y0, read, **options):
    return np.array(pb.solve(f, (0, 1), y0, t_eval=TIMES, save=lambda t, y: read(y), **options).y)


@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.parametrize("clock", ["t", "number", "matrix"])
@pytest.mark.parametrize("seed", seeds(1, slow=5))
def test_a_source(method, clock, seed):
    start, one = np.random.default_rng(seed).uniform(0.2, 0.8), pb.LowRank.from_dense([[1.0]])
    f, y0 = {
        "t": (lambda t, y: (box(start, t) * one,), (one,)),
        "number": (lambda t, y: (box(start, y[1]) * one, 1.0), (one, 0.0)),
        "matrix": (lambda t, y: (box(start + 1, y[1]), one), (one, one)),
    }[clock]
    found = outputs(f, y0, lambda y: y[0][0, 0], rtol=1e-4, method=method)
    assert np.allclose(found, 1 + area(start), 1e-3)


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_a_rate_that_the_state_switches(method):
    """An implicit method subtracts such a term before it looks."""
    y0, tick = np.diag([1.0, 1]), np.diag([0, 1.0])

    def f(t, Y):
        return tick - box(1.437, Y[1, 1]) * Y * [1, 0]

    found = outputs(f, y0, lambda Y: Y[0, 0], rtol=1e-4, method=method)
    assert np.allclose(found, np.exp(-area(0.437)), 0, 1e-3)


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_a_pulse_that_needs_both_the_time_and_the_state(method):
    one = pb.LowRank.from_dense([[1.0]])

    def f(t, y):
        return (box(0.437, t) and box(0.437, t) * (y[1][0, 0] > 1.436)) * one, one

    found = outputs(f, (one, one), lambda y: y[0][0, 0], rtol=1e-4, method=method)
    assert np.allclose(found, 1 + area(0.437), 1e-3)


def test_a_zone_that_the_state_enters_and_leaves_on_one_side():
    """The ends of the step, and the straight way between them, are all outside."""
    turn, peak = np.array([[0, -1.0, 0], [1, 0, 0], [0, 0, 0]]), 0.437

    def f(t, Y):
        return turn @ Y + np.eye(3, 1, -2) * 1e2 * max(0, Y[0, 0] - np.cos(0.02)) ** 0.5

    y0 = np.array([[np.cos(peak)], [-np.sin(peak)], [1]])
    found = outputs(f, y0, lambda Y: Y[2, 0], rtol=1e-5, max_step=np.inf)
    assert found[-1] == pytest.approx(1 + 1e2 * np.pi * 0.02**2 / 8**0.5, abs=1e-3)


def bell(start, clock):
    return np.exp(-(((clock - start) / WIDTH) ** 2)) / (WIDTH * np.pi**0.5)


def first(Y):
    return float(np.asarray(Y).flat[0])


def copied(Y):
    np.add(Y, 0, out=(out := np.empty(Y.shape)))
    return out[0, 0]


def assigned(Y):
    (out := np.empty(Y.shape))[...] = Y
    return out[0, 0]


READERS = {
    "norm": lambda Y: Y.norm() / Y.size**0.5,
    "mean": lambda Y: Y.mean(),
    "vector": lambda Y: (Y @ np.eye(Y.shape[1])[0])[0],
    "dense": lambda Y: Y.to_dense()[0, 0],
    "factors": lambda Y: first(Y.U[0] @ Y.S @ Y.V[0]),
    "singular values": lambda Y: Y.singular_values()[0] / Y.size**0.5,
    "norm of a product": lambda Y: (Y * Y).norm() ** 0.5 / Y.size**0.25,
    "conversion": first,
    "out": copied,
    "assignment": assigned,
    "entrywise": lambda Y: Y,
}


@pytest.mark.parametrize(
    ("reader", "n"),
    [*((name, 2) for name in READERS), long("norm", 400), long("entrywise", 400)],
)
def test_each_way_to_learn_the_values(reader, n):
    one = pb.LowRank.from_factors(np.ones(n), np.ones(n))

    def f(t, y):
        return bell(1.437, READERS[reader](y[1])) * one, one

    found = outputs(f, (one, one), lambda y: y[0][0, 0], rtol=1e-3)
    assert np.allclose(found, 1.5 + scipy.special.erf((TIMES - 0.437) / WIDTH) / 2, 1e-2)


@pytest.mark.parametrize("n", [3, long(400)])
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_polynomial_is_not_looked_at(n, dtype):
    x = np.linspace(0.1, 0.5, n)
    L = pb.operators.Stencil([1, -2, 1], [-1, 0, 1], n)

    def f(t, Y):
        F = L @ Y + Y.H - abs(Y) ** 2 * Y - Y @ Y / n + np.roll(Y, 1, 0) * x + Y.real**3
        F[:1] = 0
        return F

    y0, times = pb.LowRank.from_factors(x, x.astype(dtype)), np.linspace(0, 0.1, 200)
    with_outputs, without = (pb.solve(f, (0, 0.1), y0, rtol=1e-3, t_eval=t) for t in (times, None))
    assert with_outputs.stats.nfev < without.stats.nfev + 50


@pytest.mark.parametrize("n", [3, long(400)])
@pytest.mark.parametrize("method", METHODS, ids=str)
def test_a_function_that_is_smooth_in_its_range_is_not_looked_at(n, method):
    x, times = np.linspace(0.5, 1, n), np.linspace(0, 1, 201)
    options = {"rtol": 1e-4, "method": method, "t_eval": times, "save": lambda t, Y: Y[-1, 0]}
    solution = pb.solve(lambda t, Y: np.tanh(Y), (0, 1), pb.LowRank.from_factors(x, x), **options)
    assert np.allclose(solution.y, np.arcsinh(np.sinh(0.5) * np.exp(times)), 1e-3)
    assert solution.stats.nfev < 3 * len(times)


SHAPES = {
    "two tanh": (lambda z: np.tanh(z + 1) - np.tanh(z - 1), 4.0),
    "reciprocal": (lambda z: 1 / (1 + z**6), 2 * np.pi / 3),
    "kinks": (lambda z: np.maximum(0, 1 - abs(z)), 1.0),
    "masks": (lambda z: 1.0 * (z > -1) * (z < 1), 2.0),
}


@pytest.mark.parametrize(
    ("shape", "method", "part"),
    [
        ("masks", "bs3", 0.15),
        *(long(shape, "bs3", 0.2) for shape in SHAPES),
        long("masks", "euler", 0.85),
    ],
)
def test_a_narrow_function_beyond_the_stages(shape, method, part):
    """bs3 has its first stage from the step before, and Euler's method has none near the end."""
    (g, size), one = SHAPES[shape], pb.LowRank.from_dense(np.ones((2, 2)))
    options = {"rtol": 1e-2, "method": method, "t_eval": TIMES}

    def solved(start):
        def f(t, y):  # The last member sets the steps, so that no scan of f comes with each.
            return g((y[1] - 1 - start) / (WIDTH / 2)) / (size * WIDTH / 2), one, rate * y[2]

        return pb.solve(f, (0, 1), (one, one, one), **options)

    rate = 4 if method == "bs3" else 1
    times = solved(2).stats.times
    for k in -4, -3:
        start = times[k] + part * (times[k + 1] - times[k])
        assert solved(start).final[0][0, 0] == pytest.approx(2, 0.1)


def test_the_looks_give_f_a_square_core():
    """Only the columns move, so the two bases of a step differ in width."""
    shapes = set()

    def f(t, Y):
        shapes.add(Y.S.shape)
        return -np.linspace(0, 1, 9)[:, None] * Y

    outputs(f, np.ones((9, 8)), lambda Y: 0)
    assert shapes == {(1, 1)}


def single_calls():
    """Each attribute of a matrix, and each function of NumPy that needs no other argument."""
    for name in dir(pb.LowRank):
        if name[0] != "_":
            yield name, lambda Y, name=name: x() if callable(x := getattr(Y, name)) else x
    for module in np, np.linalg, np.fft:
        for name, g in vars(module).items():
            if isinstance(g, np.ufunc | type(np.sum)) and "save" not in name:
                yield name, g
                yield f"{name} into itself", lambda Y, g=g: g(F := Y.copy(), out=F)
    yield "a reduction", lambda Y: np.max(Y, axis=0, keepdims=True, out=Y.copy()[:1])


@pytest.mark.filterwarnings("ignore")
def test_what_is_not_noticed_is_a_polynomial(rng):
    A, B, unnoticed = *rng.standard_normal((2, 3, 3)), set()

    def dense(g, X, exposure):
        result = watched_call(g, pb.LowRank.from_dense(X))
        return None if exposure.is_found or exposure.ranges else result.to_dense()

    for name, g in single_calls():
        exposure = Exposure()
        try:
            exposure.during(functools.partial(dense, g, A, exposure))
        except Exception:
            continue
        if not (exposure.is_found or exposure.ranges):
            unnoticed.add(name)
            values = [dense(g, A + s * B, exposure) * 1.0 for s in np.linspace(-3, 3, 7)]
            assert abs(np.diff(values, 4, axis=0)).max() < 1e-10, name
    assert {"T", "square", "negative into itself"} < unnoticed


@pytest.mark.many_trips
def test_on_each_backend(lib):
    one, times = lib.lowrank(pb.LowRank.from_dense(np.ones((4, 3)))), np.linspace(0, 1, 6)
    seen = []

    def f(t, Y):
        seen.append(float(Y[0, 0]))
        return one

    solution = pb.solve(f, (0, 1), one, rtol=1e-2, first_step=1, max_step=1, t_eval=times)
    assert solution.stats.times.tolist() == [0.2, 1]
    assert np.diff(sorted(np.clip(seen, 1.2, 2))).max() < 0.07


@pytest.mark.many_trips
def test_a_tame_function_on_each_backend(lib):
    X, times = np.outer([0.5, 1, 0.7, 0.9], [1, 0.4, 0.8]), np.linspace(0, 0.2, 60)
    options = {"rtol": 1e-2, "first_step": 0.2, "max_step": 1, "t_eval": times}
    y0 = lib.lowrank(pb.LowRank.from_dense(X))
    solution = pb.solve(lambda t, Y: np.exp(-Y), (0, 0.2), y0, **options)
    assert np.allclose(lib.get(solution.y[11]), np.log(np.exp(X) + times[11]), 0.05)
    assert solution.stats.nfev < 2 * len(times)


@pytest.mark.long
@pytest.mark.parametrize(("rate", "count"), [(3e3j, 16), (3e2j, 25)])
def test_a_step_that_was_too_long_is_not_tried_at_each_output(rate, count):
    """No polynomial follows the wave. The faster one also fails the first step that is planned."""
    x = np.linspace(0, 1, 40)
    f = pb.Semilinear(rate * np.diag(x), None, lambda t, Y: 1e-4 * Y.norm() * Y)
    options = {"method": pb.ExponentialBUG(), "rtol": 1e-3, "first_step": 0.03, "max_step": 1}
    y0, times = np.outer(np.sin(3 * x), np.cos(2 * x)), np.linspace(0, 0.1, count)
    assert pb.solve(f, (0, 0.1), y0, t_eval=times, **options).stats.rejected < 5


def test_which_functions_use_the_time():
    def decay(t, Y):
        return -Y

    class Model:
        def __call__(self, t, Y):
            return Y

        def forced(self, t, Y):
            return [t for _ in Y]

    unused = [decay, Model(), Model().__call__, functools.partial(lambda t, s, Y: t, 1)]
    used = [Model().forced, lambda *a: 0, lambda t, Y: decay(t, Y), lambda t, Y: locals(), np.add]
    unused += [pb.Semilinear(None, None, np.eye(2)), pb.Split(decay, decay)]
    used += [pb.Split(decay, used[0]), pb.Split(decay, solve=lambda t, gamma, R: t * R)]
    assert not any(map(may_use_time, unused))
    assert all(map(may_use_time, used))
