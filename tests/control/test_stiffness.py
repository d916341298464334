"""A run with no method changes to implicit steps and back."""

import numpy as np
import pytest
import scipy.special

import portabug as pb
from oracles import distance
from portabug._methods import imex_step
from portabug._stiff import solver
from stiff_families import error_of, exchange, factors, grid, laplacian, wall


@pytest.fixture
def implicit_times(monkeypatch):
    times, taken = [], imex_step.ImexStep.taken

    def watched(step, *arguments):
        times.append(step._partition.h)
        return taken(step, *arguments)

    monkeypatch.setattr(imex_step.ImexStep, "taken", watched)
    return times


def rod(n):
    """A start, the operator, and the solution after a given integral of the conductivity."""
    L, u = laplacian(n), grid(n) * (1 - grid(n))
    rates, modes = np.linalg.eigh(L.to_dense())
    return (
        factors(u, [1.0, 2]),
        L,
        lambda s: np.outer(modes @ (np.exp(s * rates) * (u @ modes)), [1, 2]),
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_stiff_run_takes_few_steps(sign):
    y0, L, exact = rod(300)
    solution = pb.solve(lambda t, Y: sign * (L @ Y), (0, sign * 0.2), y0, rtol=1e-3)
    assert solution.stats.steps < 80
    assert distance(solution.final, exact(0.2)) < 5e-3


def test_on_every_backend(lib):
    rates = np.array([[1.0], [2e3], [1e7]])
    y0 = pb.LowRank.from_factors([1.0, 0, 1e-9], [1.0, 2])
    solution = pb.solve(lambda t, Y: -rates * Y, (0, 0.3), lib.lowrank(y0), rtol=1e-2, max_step=0.2)
    assert solution.stats.steps < 40
    assert distance(lib.get(solution.final), np.exp(-0.3 * rates) * y0.to_dense()) < 5e-2


@pytest.mark.long
def test_stiffness_that_comes_and_goes(implicit_times):
    y0, L, exact = rod(100)

    def f(t, Y):
        return np.exp(-(((t - 0.4) / 0.04) ** 2)) * (L @ Y) + 150j * (t > 0.7) * Y

    solution = pb.solve(f, (0, 1), y0, rtol=1e-3)
    integral = 0.02 * np.pi**0.5 * (scipy.special.erf(15) + scipy.special.erf(10))
    assert distance(solution.final, np.exp(45j) * exact(integral)) < 1e-2
    assert np.count_nonzero(solution.stats.times < 0.6) < 150  # Stability alone would take 1000.
    assert 0 < len(implicit_times) < 60  # The wave alone would take 300.


@pytest.mark.parametrize(
    "options",
    [{"t_eval": np.linspace(0, 0.01, 100)}, {"max_step": 1e-4}],
    ids=["outputs", "max_step"],
)
def test_no_change_if_the_steps_could_not_grow(implicit_times, options):
    y0, L, _ = rod(80)
    pb.solve(lambda t, Y: L @ Y, (0, 0.01), y0, rtol=1e-3, **options)
    assert not implicit_times


def test_no_trial_for_a_ripple_of_fast_waves(implicit_times):
    omega = np.array([[0.0], [200.0]])
    pb.solve(lambda t, Y: 1j * omega * Y, (0, 1), np.array([[1.0], [1e-3]]), rtol=1e-4)
    assert not implicit_times


@pytest.mark.long
@pytest.mark.parametrize(("end", "rtol"), [(10, 1e-4), (25, 1e-2)])
def test_upwind_transport_stays_explicit(implicit_times, end, rtol):
    """Its steps are thrice the limit of stability, and an implicit one costs dozens of them."""
    plasma = pb.problems.vlasov_poisson()
    pb.solve(plasma.f, (0, end), plasma.y0, rtol=rtol)
    assert len(implicit_times) < 10


def test_costly_implicit_steps_are_given_up_at_once(implicit_times, monkeypatch):
    y0, L, exact = rod(100)
    run = pb.Integrator(lambda t, Y: L @ Y, (0, 0.1), y0, rtol=1e-3)
    while len(implicit_times) < 2:
        run.step()
    monkeypatch.setattr(solver, "_WORK_OF_PRODUCT", 1e6)
    assert distance(run.advance(0.1), exact(0.1)) < 5e-3
    assert len(implicit_times) < 12
    assert run.stats.steps > 100


@pytest.mark.parametrize("sign", [1, -1])
def test_a_rejected_step_of_a_chain_that_has_no_fast_mode(sign):
    """The derivative of f is nilpotent, so power iteration ends at zero."""

    def f(t, y):
        return -sign * np.exp(-((100 * (y[1] - 1)) ** 2)) * (y[1] - 1.01) * 1e6, 1.0

    run = pb.solve(f, (0, 1), (sign * 1.0, 1.0), rtol=1e-4, first_step=0.1)
    assert sign * run.final[0] == pytest.approx(1 + 50 * (np.pi**0.5 - 1), 1e-3)


def hidden(t, Y):
    return laplacian(200).to_dense() @ Y.to_dense()


def refusing(t, Y):
    if type(Y @ np.ones(2)) is not np.ndarray:
        raise TypeError("only plain arrays")
    return laplacian(200) @ Y


@pytest.mark.parametrize(("f", "cause"), [(hidden, "do not get further"), (refusing, "only plain")])
def test_run_that_cannot_change_warns_early(f, cause):
    run = pb.steps(f, (0, 1), rod(200)[0], rtol=1e-3)
    with pytest.warns(RuntimeWarning, match=f"is stiff from.*{cause}.*Split"):
        _ = [next(run) for _ in range(12)]


def test_resumed_run_goes_on_as_it_would_have(tmp_path):
    (y0, L, _), calls = rod(200), []

    def f(t, Y):
        calls.append(t)
        if len(calls) == 200:
            raise KeyboardInterrupt
        return L @ Y + (t > 0.05) * y0

    options = {"rtol": 1e-3, "jumps": [0.05]}
    with pytest.raises(KeyboardInterrupt) as stopped:
        pb.solve(f, (0, 0.1), y0, checkpoint=tmp_path, **options)
    assert np.diff(stopped.value.solution.stats.times).max() > 1e-3
    resumed, whole = (pb.solve(f, (0, 0.1), y0, checkpoint=x, **options) for x in (tmp_path, None))
    assert np.allclose(resumed.stats.times, whole.stats.times, rtol=1e-6)


@pytest.mark.parametrize(("family", "rate", "most"), [(exchange, 1e3, 60), (wall, 1e10, 110)])
def test_change_is_not_put_off(family, rate, most):
    """By the strictness that explicit steps need, or by a state that grows from zero."""
    problem = family(np.random.default_rng(1), rate)
    solution = pb.solve(problem.f, (0, 1), problem.y0, rtol=1e-4)
    assert solution.stats.steps < most
    assert error_of(solution, problem) < 1e-4
