"""Values between the ends of steps: dense output, and outputs that lie closer than the steps."""

import functools
import pickle

import numpy as np
import pytest
import scipy.linalg

import portabug as pb
import systems
from oracles import H, distance, normal, orthogonality, random_lowrank

x, v = np.linspace(0, 1, 14), np.linspace(0, 1, 11)
START = np.outer(1 + x, 2 - v)
long = functools.partial(pytest.param, marks=pytest.mark.long)


def decay(t, Y):
    return -x[:, None] * Y * v


def decayed(t):
    return START * np.exp(-t * np.outer(x, v))


def worst(states, times, exact):
    return max(distance(Y, exact(t)) for Y, t in zip(states, times, strict=True))


class Heun(pb.Method):
    order = 2

    def step(self, f, t, Y, h, truncate):
        F = f(t, Y)
        return Y + h / 2 * (F + f(t + h, truncate(Y + h * F)))


@pytest.mark.parametrize(
    ("method", "rtol"),
    [
        (None, 1e-3), (None, 1e-10), ("bs3", 1e-4), ("dopri5", 1e-7), ("tsit5", 1e-7),
        (pb.ImplicitBUG(), 1e-3), long("rk4", 1e-7), long("euler", 1e-3), long(Heun(), 1e-4),
        long(pb.MidpointBUG(), 1e-4), long(pb.ParallelBUG(), 1e-3), long(pb.PRK(), 1e-5),
    ],
    ids=str,
)  # fmt: skip
@pytest.mark.parametrize("end", [2, pytest.param(-1, marks=pytest.mark.slow)])
def test_as_accurate_as_the_run(method, rtol, end):
    solution = pb.solve(decay, (0, end), START, rtol=rtol, method=method, dense_output=True)
    times = np.linspace(0, end, 57)
    assert worst(solution.sol(times), times, decayed) < 2 * rtol
    assert max(Y.rank for Y in solution.sol(times)) <= solution.stats.ranks.max() + 1


@pytest.mark.parametrize(
    "method",
    ["euler", "heun", "ssp33", "rk4", "dopri5", pb.ImplicitBUG(3), pb.ProjectorSplitting()],
    ids=str,
)
def test_fixed_steps_err_between_their_ends_about_as_at_them(method):
    options = {"dt": 0.25, "rank": 9, "method": method, "dense_output": True}
    solution, times = pb.solve(decay, (0, 1), START, **options), np.linspace(0, 1, 23)
    states, ends = solution.sol(times), solution.stats.times
    assert worst(states, times, decayed) < 2 * worst(solution.sol(ends), ends, decayed)
    assert {Y.rank for Y in states} == {9}


def test_a_polynomial_that_the_steps_get_exactly_does_not_make_them_too_long():
    options = {"rtol": 1e-9, "max_step": np.inf, "dense_output": True}
    sol, times = pb.solve(lambda t, Y: [[5 * t**4]], (0, 2), [[1.0]], **options).sol, x * 2
    assert worst(sol(times), times, lambda t: [[1 + t**5]]) < 2e-9


@pytest.mark.parametrize("options", [long({}), {"dt": 0.5}], ids=str)
@pytest.mark.parametrize("rates", [[0, -1, -1e3, -1e7], long([0, 3j, 10j, -40j])], ids=str)
def test_layers_and_waves_within_one_exact_step(rates, options):
    f, y0, rates = pb.Semilinear(np.diag(rates), None), START[:4], np.array(rates)[:, None]
    options = {"method": pb.ExponentialBUG(), "rtol": 1e-4, **options}
    times = np.r_[0, np.logspace(-9, 0, 60)]
    dense = pb.solve(f, (0, 1), y0, dense_output=True, **options)
    assert dense.stats.steps < 20
    for states in dense.sol(times), pb.solve(f, (0, 1), y0, t_eval=times, **options).y:
        assert worst(states, times, lambda t: np.exp(rates * t) * y0) < 3e-4


def test_a_stiff_solution_that_its_steps_get_exactly():
    def exact(t):
        return (2 + np.sin(9 * t)) * START

    def f(t, Y):
        return 1e9 * (exact(t) - Y) + 9 * np.cos(9 * t) * START

    options = {"method": pb.ImplicitBUG(), "dt": 0.5, "rtol": 1e-5, "dense_output": True}
    assert worst(pb.solve(f, (0, 1), exact(0), **options).sol(x), x, exact) < 1e-5


@pytest.mark.parametrize("rate", [1, long(1e2), 1e9])
@pytest.mark.parametrize("form", ["linear", long("cubic"), long("solve"), long("explicit")])
def test_inner_stages_of_an_implicit_step(rate, form):
    def exact(t):
        return (2 + np.sin(5 * t)) * START

    def drive(t, Y):
        return 5 * np.cos(5 * t) * START

    def pull(t, Y):
        return rate * (exact(t) - Y)

    def solve(t, gamma, R):
        return (R + gamma * rate * exact(t)) / (1 + gamma * rate)

    f = {
        "linear": lambda t, Y: pull(t, Y) + drive(t, Y),
        "cubic": lambda t, Y: rate * (exact(t) ** 3 - Y**3) / 30 + drive(t, Y),
        "solve": pb.Split(pull, drive, solve),
        "explicit": pb.Split(pull, lambda t, Y: drive(t, Y) + Y - exact(t)),
    }[form]
    options, times = {"method": pb.ImplicitBUG(), "rtol": 1e-3}, np.linspace(0, 1, 101)
    dense, plain = (pb.solve(f, (0, 1), exact(0), dense_output=x, **options) for x in (True, False))
    assert worst(dense.sol(times), times, exact) < 2e-3
    assert distance(dense.final, plain.final) < 1e-6
    assert dense.stats.nfev < 1.7 * plain.stats.nfev


@pytest.mark.long
def test_noise_that_no_polynomial_follows_is_told(rng):
    class Maruyama(pb.Method):
        order = 1

        def step(self, f, t, Y, h, truncate):
            return Y + h * f(t, Y) + h**0.5 * rng.standard_normal()

    with pytest.warns(RuntimeWarning, match="between the ends of steps are unreliable"):
        pb.solve(lambda t, Y: -Y, (0, 3), [[1.0]], method=Maruyama(), dt=1, dense_output=True)


@pytest.mark.parametrize("method", [None, pb.ImplicitBUG()], ids=str)
@pytest.mark.many_trips
def test_on_each_backend(lib, method, tmp_path):
    y0, times = lib.lowrank(pb.LowRank.from_dense(START)), np.linspace(0, 0.2, 25)
    solution = pb.solve(
        decay, (0, 0.2), y0, rtol=1e-3, method=method, first_step=0.2, max_step=1, t_eval=times,
        save=lambda t, Y: Y[-1, 2], dense_output=True, events=lambda t, Y: Y[-1, -1] - 1.9,
    )  # fmt: skip
    assert solution.stats.steps < 4
    assert np.allclose(solution.y, [decayed(t)[-1, 2] for t in times], 1e-3)
    assert solution.t_events[0] == pytest.approx([-np.log(0.95)], abs=1e-3)
    pb.save(tmp_path, solution)
    for sol in solution.sol, pb.load(tmp_path, lib.backend).sol:
        assert isinstance((Y := sol(0.13)).U, lib.kind)
        assert distance(lib.get(Y), decayed(0.13)) < 1e-3


@pytest.mark.parametrize("method", [None, "bs3", long(pb.ImplicitBUG())], ids=str)
def test_a_density_stays_one(rng, method):
    A, B, psi = normal(rng, 9, 9, dtype=complex) / 4, normal(rng, 9, 9) / 6, normal(rng, 9)
    A = -1j * (A + H(A)) - B.T @ B / 2
    generator = np.kron(A, np.eye(9)) + np.kron(np.eye(9), A.conj()) + np.kron(B, B)
    y0 = np.outer(psi, psi) / (psi @ psi)
    solution = pb.solve(
        lambda t, Y: A @ Y + Y @ H(A) + B @ Y @ B.T, (0, 0.5), y0, rtol=1e-3, method=method,
        structure="density", dense_output=True, t_eval=x / 2, save=lambda t, Y: Y.to_dense(),
    )  # fmt: skip
    for t, Y, saved in zip(x / 2, solution.sol(x / 2), solution.y, strict=True):
        assert np.array_equal(Y.U, Y.V)
        assert np.linalg.eigvalsh(Y.S).min() >= 0 > np.linalg.eigvalsh(-saved).max() - 1e-15
        assert Y.trace() == pytest.approx(1, abs=1e-14) == np.trace(saved)
        assert distance(Y.to_dense().ravel(), scipy.linalg.expm(t * generator) @ y0.ravel()) < 2e-3


@pytest.mark.parametrize(
    "options", [{}, {"dt": 0.25, "rank": 2}, {"method": pb.ImplicitBUG(), "dt": 0.5}], ids=str
)
def test_moments_are_conserved(rng, options):
    D = np.roll(np.eye(14), 1, 0) - np.eye(14)
    y0, W = random_lowrank(rng, 14, 11, 3), np.c_[v**0, v]
    options = {"conserve": W, "dense_output": True, **options}
    solution = pb.solve(
        lambda t, Y: (D @ Y) * v, (0, 1), y0, rtol=None if "rank" in options else 1e-2, **options
    )
    for Y in solution.sol(x):
        assert np.allclose(Y.to_dense().sum(axis=0) @ W, y0.to_dense().sum(axis=0) @ W, 0, 1e-13)


@pytest.mark.parametrize("method", [None, long("heun")], ids=str)
def test_each_member_of_a_system(rng, method):
    f, y0 = systems.mixed(rng)
    solution = pb.solve(f, (0, 1), y0, rtol=1e-5, method=method, dense_output=True)
    for sol in solution.sol, pickle.loads(pickle.dumps(solution)).sol:
        y = sol(0.437)
        assert list(map(type, y)) == [pb.LowRank, pb.LowRank, np.ndarray, float]
        assert systems.errors(y, systems.reference(f, 0.437, y0)).max() < 2e-5


def test_precision_late_starts_and_jumps():
    def f(t, Y):
        return (1j if t < start + 0.5 else -1) * Y

    start, y0 = 1e9, START.astype(np.float32)
    sol = pb.solve(f, (start, start + 1), y0, jumps=[start + 0.5], dense_output=True).sol
    for t in 0, 0.25, 0.5, 0.53125, 1:
        assert sol(start + t).dtype == np.complex64
        assert distance(sol(start + t), np.exp(1j * min(t, 0.5) - max(0, t - 0.5)) * y0) < 1e-4


def test_its_span_and_its_memory():
    solution = pb.solve(decay, (1, 0), START, dt=0.5, rank=1, method="euler", dense_output=True)
    sol = solution.sol
    assert (sol.t_min, sol.t_max, sol([])) == (0, 1, [])
    assert distance(sol(0), solution.final) == 0
    assert sol.nbytes == 2 * 8 * (2 * (14 + 11) + 3 * 2 * 2)
    for t, message in (1.001, "outside the run"), (np.nan, "t must be finite"), ([[0]], "vector"):
        with pytest.raises(ValueError, match=message):
            sol(t)
    assert pb.solve(decay, (0, 1), START, dt=1).sol is None
    assert distance(pb.solve(decay, (1, 1), START, dense_output=True).sol(1), START) < 1e-14


# Outputs


@pytest.mark.parametrize(("method", "most"), [(None, 1.3), (pb.ImplicitBUG(), 1.3)], ids=str)
def test_many_outputs_take_few_calls(method, most):
    times, options = np.linspace(0, 2, 301), {"rtol": 1e-3, "method": method}
    solution = pb.solve(decay, (0, 2), START, t_eval=times, **options)
    assert worst(solution.y, times, decayed) < 1e-3
    assert solution.stats.nfev < most * pb.solve(decay, (0, 2), START, **options).stats.nfev


def test_steps_that_have_ended_on_outputs_grow_past_them():
    f, options = pb.Semilinear(-np.diag(x), None), {"method": pb.ExponentialBUG(), "rtol": 1e-3}
    times = np.r_[0, np.linspace(0.5, 1, 201)]
    assert pb.solve(f, (0, 1), START, t_eval=times, first_step=1e-3, **options).stats.steps < 25


def test_steps_and_fixed_steps_end_on_each_output():
    times = np.linspace(0, 0.1, 11)[1:]
    assert {*times} <= {step.t for step in pb.steps(decay, (0, 1), START, t_eval=times)}
    assert {*times} <= {*pb.solve(decay, (0, 1), START, t_eval=times, dt=0.5).stats.times}


def test_what_save_is_given_is_the_output(tmp_path):
    times = np.linspace(0, 1, 40)
    kept, saved = (
        pb.solve(decay, (0, 1), START, rtol=1e-3, t_eval=times, save=save)
        for save in (None, lambda t, Y: Y)
    )
    pb.save(tmp_path, pb.Solution(times[:3], saved.y[5:8], saved.final, saved.stats))
    again = [*saved.y[:5], *pb.load(tmp_path).y, *pickle.loads(pickle.dumps(saved.y[8:]))]
    for Y, Z, stored in zip(kept.y, saved.y, again, strict=True):
        assert Y.rank == Z.rank == Z.U.shape[1] == stored.rank == len(Z.singular_values())
        assert max(orthogonality(Z.U), distance(Z, Z.U @ Z.S @ H(Z.V)), distance(Z, Y)) < 1e-14
        assert Z.norm() == pytest.approx(Y.norm(), 1e-14)


def test_the_first_outputs_of_a_start_at_zero():
    times = np.linspace(0, 1, 60)[1:]
    solution = pb.solve(lambda t, Y: [[t**7]], (0, 1), [[0.0]], rtol=1e-3, t_eval=times)
    assert worst(solution.y, times, lambda t: [[t**8 / 8]]) < 3e-3


@pytest.mark.parametrize("member", [0, 1])
def test_nan_in_a_stage_that_only_dense_output_needs(member):
    """The stages of RK4 lie at the ends and the middle of its step."""

    def f(t, y):
        slopes = [-y[0], -y[1]]
        slopes[member] *= 1.0 if t in (0, 0.5, 1) else np.nan
        return slopes

    y0, options = (pb.LowRank.from_dense(START), 1.0), {"method": "rk4", "dt": 1, "rank": 1}
    assert pb.solve(f, (0, 1), y0, **options).final[1] == pytest.approx(0.375)
    with pytest.raises(pb.IntegrationError, match="NaN"):
        pb.solve(f, (0, 1), y0, dense_output=True, **options)
