"""What other libraries and files hand over: it works, or the message says what does."""

import functools
import inspect
import io
import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.interpolate
import scipy.io
import scipy.linalg
import scipy.sparse

import portabug as pb
from oracles import distance, normal, random_lowrank
from portabug.operators import Diagonal, Identity, Stencil, inverse, wrap


def decay(t, Y):
    return -Y


def test_a_whole_problem_from_a_matlab_file(rng):
    X, file = normal(rng, 6, 4), io.BytesIO()
    numbers = {"n": 6.0, "nu": 0.3, "dt": 0.01, "r": 4.0, "tol": 1e-8, "p": 1.0, "seed": 3.0}
    vectors = {
        "span": [0, 1],
        "times": [0.5, 1],
        "w": [1, -2, 1],
        "k": [-1.0, 0, 1],
        "d": np.ones(6),
    }
    scipy.io.savemat(file, {**numbers, **vectors, "X": X})
    m = scipy.io.loadmat(file)
    A = m["nu"] * Stencil(m["w"], m["k"], m["n"]) - Diagonal(m["d"].T) / m["r"]
    solution = pb.solve(
        lambda t, Y: A @ Y - m["nu"] * Y ** m["p"], m["span"], m["X"],
        dt=m["dt"], rank=m["r"], rtol=m["tol"], t_eval=m["times"], seed=m["seed"],
    )  # fmt: skip
    dense = 0.3 * (np.eye(6, k=1) + np.eye(6, k=-1)) - (0.6 + 0.25 + 0.3) * np.eye(6)
    assert solution.t.tolist() == [0.5, 1]
    assert distance(solution.final, scipy.linalg.expm(dense) @ X) < 1e-8


@pytest.mark.parametrize("method", [None, pb.ImplicitBUG()])
def test_interpolated_coefficient_scales_an_operator(method):
    rate, A = scipy.interpolate.CubicSpline([0, 1, 2], [0, 1, 4]), wrap(-np.eye(3))
    y0 = np.ones((3, 2), np.float32)
    Y = pb.solve(lambda t, Y: rate(t) * A @ Y, (0, 1), y0, method=method).final
    assert Y.dtype == np.float32
    assert distance(Y, np.exp(-1 / 3) * y0) < 1e-3


def own_method(step):
    return type("Own", (pb.Method,), {"order": 1, "step": staticmethod(step)})()


class Qobj:
    """As QuTiP's, whose `unit` normalises."""

    shape = 2, 2

    def unit(self): ...

    def full(self): ...

    def __call__(self, other): ...


@pytest.mark.parametrize(
    "use",
    [
        lambda: pb.solve(decay, (0, 1), Qobj()),
        lambda: wrap(Qobj()),
        lambda: pb.Semilinear(Qobj(), None),
        lambda: pb.Semilinear(None, None, Qobj()),
        lambda: pb.solve(lambda t, Y: Qobj() @ Y, (0, 1), np.eye(2)),
        lambda: pb.solve(lambda t, Y: Y * Qobj(), (0, 1), np.eye(2)),
        lambda: Identity(2) @ Qobj(),
        lambda: Identity(2) + Qobj(),
    ],
)
def test_object_that_is_no_array_is_told_how_to_become_one(use):
    with pytest.raises(TypeError, match=r"got type Qobj: use its \.full\(\)"):
        use()


@pytest.mark.parametrize(
    ("name", "use"),
    [
        ("save", lambda bad: pb.solve(decay, (0, 1), [[1]], save=bad)),
        ("g", lambda bad: pb.Semilinear(None, None, bad)),
        ("stiff", pb.Split),
        ("rest", lambda bad: pb.Split(decay, bad)),
        ("solve", lambda bad: pb.Split(decay, solve=bad)),
        ("fn", lambda bad: pb.entrywise(bad, *[pb.LowRank.from_dense([[1]])] * 2)),
        ("step", lambda bad: pb.steps(decay, (0, 1), [[1]], method=own_method(bad))),
        ("shifted_solve", lambda bad: wrap([[1]], bad)),
    ],
)
def test_wrong_signature_is_named(name, use):
    with pytest.raises(TypeError, match=rf"^{name} must be callable as {name}\(.*takes \(Y\)"):
        use(lambda Y: Y)


@pytest.mark.parametrize(
    ("name", "final"),
    [
        ("f", lambda g: pb.solve(g, (0, 1), [[1.0]]).final),
        ("save", lambda g: -pb.solve(decay, (0, 1), [[1.0]], save=g).y[-1]),
        ("g", lambda g: pb.solve(pb.Semilinear(None, None, g), (0, 1), [[1.0]]).final),
        ("stiff", lambda g: pb.solve(pb.Split(g), (0, 1), [[1.0]]).final),
        ("rest", lambda g: pb.solve(pb.Split(lambda t, Y: 0 * Y, g), (0, 1), [[1.0]]).final),
    ],
)
def test_temperature_that_marches_in_x_runs_with_a_warning(name, final):
    with pytest.warns(RuntimeWarning, match=rf"^{name} takes \(x, t\).*time comes first") as told:
        T = final(lambda x, t: -t)
    assert T[0, 0] == pytest.approx(1 / np.e, rel=1e-5)
    assert [warning.filename for warning in told] == [__file__]


def test_f_written_for_odeint_is_not_wrong_in_silence():
    with pytest.warns(RuntimeWarning, match="unlike in odeint"):
        pb.solve(lambda y, t: -y * np.cos(t), (0, 1), [[1.0]])


def supplying_a_rate(function):
    """A decorator that shows the signature of what it wraps, as those made with wrapt do."""

    def wrapper(*arguments):
        return function(*arguments, 1.0)

    wrapper.__signature__ = inspect.signature(function)
    return wrapper


class Decay:
    @supplying_a_rate
    def __call__(self, t, Y, rate):
        return -rate * Y


@pytest.mark.parametrize(
    "f",
    [
        supplying_a_rate(lambda t, Y, rate: -rate * Y),
        functools.partial(supplying_a_rate(lambda sign, t, Y, rate: sign * rate * Y), -1),
        Decay(),
        Decay().__call__,
    ],
)
def test_decorator_may_supply_arguments(f):
    assert pb.solve(f, (0, 1), [[1.0]]).final[0, 0] == pytest.approx(1 / np.e, rel=1e-5)


class Column(np.ndarray):
    """As that of an Astropy table."""

    unit = None


def test_units_are_refused_in_data_but_not_in_times():
    times = np.array([0.5, 1]).view(Column)
    assert Diagonal(times).to_dense().tolist() == [[0.5, 0], [0, 1]]
    times.unit = "s"
    assert pb.solve(decay, (0, 1), [[1]], t_eval=times, jumps=times).t.tolist() == [0.5, 1]
    with pytest.raises(TypeError, match="is a quantity with units"):
        Diagonal(times)


class Own:
    """A user's class that defines its arithmetic with operators."""

    shape = 2, 2

    def __array__(self, dtype=None, copy=None):
        return np.eye(2)

    def __neg__(self):
        return self

    def __rtruediv__(self, number):
        return self

    def __radd__(self, operator):
        return "sum", operator

    def __rmul__(self, operator):
        return "scaled", operator

    def __rmatmul__(self, operator):
        return "product", operator


def test_own_class_defines_its_arithmetic_with_an_operator():
    A, own = Identity(2), Own()
    assert [A + own, A - own] == [("sum", A)] * 2
    assert [A * own, A / own] == [("scaled", A)] * 2
    assert A @ own == ("product", A)


@pytest.mark.parametrize("form", [lambda X: X, np.ma.array, scipy.sparse.csr_matrix, wrap])
def test_operator_is_not_scaled_by_a_matrix(form):
    with pytest.raises(TypeError, match="can only be scaled by a number"):
        Identity(2) * form(np.ones((2, 2)))


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_empty_block_has_an_empty_inverse(form):
    assert (inverse(form(np.zeros((0, 0)))) @ np.zeros((0, 2))).shape == (0, 2)


def test_arrays_are_not_added_to_an_operator_and_scale_it_with_one_entry(lib):
    with pytest.raises(TypeError, match=r"wrap\(\) a dense matrix"):
        Identity(2) + lib.put(np.ones((2, 2)))
    two = lib.put(np.array([[2.0]]))
    assert (Identity(1) * two - Identity(1) / two).to_dense().tolist() == [[1.5]]


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array, lambda X: 2 * wrap(X)])
@pytest.mark.parametrize("name", "AB")
def test_semilinear_names_an_operator_that_is_not_finite(form, name):
    with pytest.raises(ValueError, match=f"^{name} holds NaN or inf"):
        pb.Semilinear(**{"A": None, "B": None, name: form(np.diag([1, np.inf]))})


def test_step_count_that_cannot_fit_is_refused_unless_the_caller_can_stop():
    for name in "dt", "max_step":
        with pytest.raises(ValueError, match=rf"{name}=1e-13 needs 1\.0e\+13 steps"):
            pb.solve(decay, (0, 1), [[1]], **{name: 1e-13})
        assert next(pb.steps(decay, (0, 1), [[1]], **{name: 1e-13})).t == 1e-13
    with pytest.raises(ValueError, match="max_step=1e-300 needs"):
        pb.solve(decay, (0, 1e20), [[1]], max_step=1e-300)


@pytest.mark.parametrize("end", [1e15, 1e300])
def test_far_end_stands_for_an_open_one(end):
    step = next(step for step in pb.steps(decay, (0, end), [[1]], max_step=0.01) if step.t > 1)
    assert step.t < 1.011
    assert step.y[0, 0] == pytest.approx(np.exp(-step.t), rel=1e-5)


@pytest.mark.skipif(sys.platform != "linux", reason="Other systems ignore the limit.")
@pytest.mark.skipif("ASAN_OPTIONS" in os.environ, reason="the sanitizer maps terabytes")
def test_what_cannot_fit_in_the_granted_memory_is_refused_by_name():
    script = """
import resource, numpy as np, scipy.sparse, portabug as pb
resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9,) * 2)
n = 40_000
Y, eye = pb.LowRank.from_factors(np.ones(n), np.ones(n)), scipy.sparse.eye_array(n)
for use in (
    lambda: pb.solve(lambda t, Y: Y, (0, 1), Y, rank=9000),
    lambda: pb.solve(lambda t, Y: Y, (0, 1), Y, rank=pb.AdaptiveRank(min_rank=9000)),
    lambda: next(pb.track([Y], 9000)),
    lambda: pb.solve(lambda t, Y: Y, (0, 1), eye),
    lambda: pb.solve(lambda t, Y: Y, (0, 1), (1.0, eye), structure="density"),
    lambda: pb.LowRank.from_dense(eye),
):
    try:
        use()
    except (ValueError, MemoryError) as error:
        print(error)
print(pb.LowRank.from_dense(eye, rank=3).rank)
"""
    *said, rank = subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()
    names = ["rank=9000", "min_rank=9000", "rank=9000", "y0", "y0[1]", "the"]
    assert [line.split()[0] for line in said] == names
    assert all("there are 3.0 GB" in line for line in said)
    assert rank == "3"


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")  # Within make_dual.
def test_gradients_are_refused_by_name(lib):
    if lib.name not in ("torch", "jax"):
        pytest.skip("It has no gradients.")
    ones = lib.put(np.ones((3, 2)))
    losses = {
        "an operand": lambda p: pb.solve(lambda t, Y: -p * Y, (0, 1), ones),
        "y0": lambda p: pb.solve(decay, (0, 1), p * ones),
        "t_span": lambda p: pb.solve(decay, (0, p), ones),
        "the result of f": lambda p: pb.solve(lambda t, Y: p * ones, (0, 1), ones),
        "matrix": lambda p: wrap(p * ones),
        "the factor of an operator": lambda p: Identity(2) * p,
        "": lambda p: pb.solve(lambda t, Y: pb.entrywise(lambda x: p * x, Y), (0, 1), ones),
    }
    library = sys.modules[lib.name]
    rate = 1.0 if lib.name == "jax" else lib.put(1.0).requires_grad_()

    def attempt(loss):
        return (library.grad(loss) if lib.name == "jax" else loss)(rate)

    for name, loss in losses.items():
        with pytest.raises(TypeError, match=f"(?s){name}.*(grad|[tT]race)"):
            attempt(loss)
    if lib.name == "torch":
        with pytest.raises(TypeError, match="no gradient"):
            library.func.grad(losses["an operand"])(lib.put(1.0))
        forward = library.autograd.forward_ad
        with forward.dual_level(), pytest.raises(TypeError, match="no gradient"):
            losses["an operand"](forward.make_dual(lib.put(1.0), lib.put(1.0)))
        with library.no_grad():
            assert (
                distance(lib.get(losses["an operand"](rate).final), np.ones((3, 2)) / np.e) < 1e-6
            )


@pytest.mark.parametrize(
    "options",
    [
        {"dt": 0.1},
        {"dt": 0.1, "rank": 3, "method": "heun"},
        {"dt": 0.1, "method": pb.ImplicitBUG()},
        pytest.param({"rtol": 0.1}, marks=pytest.mark.long),
    ],
)
@pytest.mark.parametrize("start", [0, 0.25])
def test_f_that_draws_its_own_noise_warns(rng, options, start):
    def f(t, Y):
        return -Y + (t >= start) * 0.2 * normal(rng, 5, 3)

    with pytest.warns(RuntimeWarning) as told:
        pb.solve(f, (0, 1), np.ones((5, 3)), **options)
    assert sum("something else when it was called again" in str(w.message) for w in told) == 1


def test_noise_in_one_member_or_part_is_named(rng):
    y0 = {"X": random_lowrank(rng, 5, 3, 2), "c": 1.0}
    with pytest.warns(RuntimeWarning, match=r"f returned something else.* of y0\['c'\]"):
        pb.solve(lambda t, y: {"X": -y["X"], "c": rng.random()}, (0, 1), y0, dt=0.5)
    f = pb.Split(decay, lambda t, Y: rng.random() * Y)
    with pytest.warns(RuntimeWarning, match="rest returned something else"):
        pb.solve(f, (0, 1), y0["X"], dt=0.1, method=pb.ImplicitBUG())


def test_harmless_noise_does_not_warn_and_euler_maruyama_is_left_alone(rng):
    Y = pb.solve(lambda t, Y: -(1 + 1e-9 * rng.random()) * Y, (0, 1), [[1.0]]).final
    assert Y[0, 0] == pytest.approx(1 / np.e, rel=1e-6)
    draws = iter(increments := normal(rng, 20, 1, 1))
    Y = pb.solve(lambda t, Y: next(draws), (0, 1), [[1.0]], dt=0.05, method="euler").final
    assert Y[0, 0] == pytest.approx(1 + 0.05 * increments.sum())


def test_arguments_spelled_out_at_their_defaults_keep_a_function_cheap(rng):
    Y = random_lowrank(rng, 1100, 1100, 2)
    mean = np.nanmean(Y, axis=(0,), dtype=None, out=None)
    assert distance(mean, Y.to_dense().mean(axis=0)) < 1e-12


def test_cross_of_a_real_expression_of_complex_operands(rng):
    x = np.linspace(0, 1, 1100)
    A, B = (pb.LowRank.from_factors(np.exp(1j * k * x), 1 + x) for k in (1, 2))
    exact = (A.to_dense() / (3 + B.to_dense())).real
    assert distance(pb.cross((A / (3 + B)).real), exact) < 1e-5
