import functools

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import scipy.signal

import portabug as pb
from oracles import distance, dop853, needed_rank, random_lowrank
from portabug.problems._vlasov import upwind_in_space, upwind_in_velocity


def test_summation_by_parts_in_space():
    plus, minus = (D.to_dense() for D in upwind_in_space(9, 0.5))
    assert np.array_equal(plus[-1], [4, -1, 0, 0, 0, 0, 0, 0, -3])
    assert np.array_equal(0.5 * plus + (0.5 * minus).T, np.zeros((9, 9)))


@pytest.mark.parametrize("n", [6, 7, 20])
def test_summation_by_parts_in_velocity(n):
    plus, minus, norm = upwind_in_velocity(n, 0.3)
    plus, minus, v = plus.to_dense(), minus.to_dense(), 0.3 * np.arange(n)
    Q = -6 * np.eye(n) + 8 * np.eye(n, k=1) - 2 * np.eye(n, k=2)
    Q[:2, :2], Q[-2:, -2:] = [[-1, 5], [-1, -5]], [[-5, 5], [-1, -1]]
    B = np.diag(np.eye(n)[-1] - np.eye(n)[0])
    assert np.allclose(norm[:, None] * plus, Q / 4 + B / 2, rtol=0, atol=1e-14)
    assert np.allclose(norm[:, None] * plus + (norm[:, None] * minus).T, B, rtol=0, atol=1e-14)
    for D in plus, minus:
        assert np.allclose(D @ (1 + v), 1)
        assert np.allclose((D @ v**2)[2:-2], 2 * v[2:-2])
    assert norm @ v == pytest.approx(v[-1] ** 2 / 2)


def test_start_and_its_diagnostics(lib):
    problem = pb.problems.vlasov_poisson(32, 64)
    Y = lib.lowrank(problem.y0)
    assert problem.mass(Y) == pytest.approx(10 * np.pi, rel=1e-9)
    assert abs(problem.momentum(Y)) < 1e-13
    assert np.allclose(
        lib.get(problem.electric_field(Y)), -5e-3 * np.sin(0.2 * problem.x), atol=1e-8
    )
    assert problem.field_energy(Y) == pytest.approx(2.5 * np.pi * 5e-3**2, rel=1e-5)


def test_function_stays_factored_and_conserves(lib, rng):
    problem, Y = pb.problems.vlasov_poisson(24, 30), random_lowrank(rng, 24, 30, 3)
    F = problem.f(0, lib.lowrank(Y))
    assert not F._window.value().unfactored
    assert distance(lib.get(F), problem.f(0, Y.to_dense())) < 1e-13
    assert max(abs(problem.mass(F)), abs(problem.momentum(F))) < 1e-12


@pytest.mark.slow
def test_two_stream_while_it_is_linear():
    problem = pb.problems.vlasov_poisson()
    Y = pb.solve(
        problem.f, (0, 10), problem.y0, dt=0.01, rank=25, method="heun", conserve=problem.W
    ).final
    assert np.sqrt(2 * problem.field_energy(Y)) == pytest.approx(2.6316e-2, rel=1e-4)
    assert abs(problem.mass(Y) / problem.mass(problem.y0) - 1) < 1e-12
    assert abs(problem.momentum(Y)) < 1e-12


@functools.cache
def field_norms_on_the_full_grid():
    problem, times = pb.problems.vlasov_poisson(), [10, 20, 30]
    states = dop853(problem.f, problem.y0.to_dense(), times)
    return [np.sqrt(2 * problem.field_energy(X)) for X in states]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["midpoint", "heun", "ssp33", "heun3", "rk4"])
@pytest.mark.parametrize("conserve", [True, False])
def test_two_stream(conserve, method):
    problem = pb.problems.vlasov_poisson()
    Y = pb.solve(
        problem.f, problem.t_span, problem.y0, dt=0.01, rank=25, method=method,
        conserve=problem.W if conserve else None, t_eval=[0, 10, 20, 30, 50],
    ).y  # fmt: skip
    norms = [np.sqrt(2 * problem.field_energy(y)) for y in Y[1:4]]
    # The known values are Heun's, and hold its time error of 1e-4, which higher orders lack.
    second_order = method in ("midpoint", "heun")
    expected = [2.6316e-2, 1.6822e-1, 1.5795] if second_order else field_norms_on_the_full_grid()
    assert norms == pytest.approx(expected, rel=1e-4)
    mass_error = abs(problem.mass(Y[-1]) / problem.mass(Y[0]) - 1)
    if conserve:
        assert max(mass_error, abs(problem.momentum(Y[-1]))) < 1e-12
    else:
        assert 1e-5 < mass_error < 1e-4


@pytest.mark.slow
def test_landau_damping():
    problem, times = pb.problems.vlasov_poisson(64, 256, "landau"), np.arange(0, 2501) / 100
    energy = pb.solve(
        problem.f, (0, 25), problem.y0, dt=0.01, rank=6, method="ssp33", t_eval=times,
        save=lambda t, Y: problem.field_energy(Y),
    ).y  # fmt: skip
    peaks = scipy.signal.find_peaks(energy)[0][1:]  # The first still holds faster modes.
    rate = -np.polyfit(times[peaks], np.log(energy)[peaks], 1)[0] / 2
    assert rate == pytest.approx(0.15336, rel=0.01)
    assert np.pi / np.diff(times[peaks]).mean() == pytest.approx(1.41566, rel=0.01)


def test_unknown_start():
    with pytest.raises(ValueError, match="unknown start 'bump': choose from two_stream, landau"):
        pb.problems.vlasov_poisson(start="bump")


def test_unknown_dimensions():
    with pytest.raises(ValueError, match="dimensions must be one of 1, 2, 3"):
        pb.problems.vlasov_poisson(dimensions=4)


@pytest.mark.parametrize("dimensions", [2, 3])
def test_slope_of_the_start_in_more_dimensions(dimensions):
    problem = pb.problems.vlasov_poisson(5, 32, "landau", dimensions=dimensions)
    x, v = (
        np.reshape(np.meshgrid(*[axis] * dimensions, indexing="ij"), (dimensions, -1)).T
        for axis in (problem.x, problem.v)
    )
    maxwellian = np.exp(-(v**2).sum(axis=1) / 2) / (2 * np.pi) ** (dimensions / 2)
    density, E = 1 + 0.01 * np.cos(x / 2).sum(axis=1), -0.02 * np.sin(x / 2)
    slope = (0.005 * np.sin(x / 2) - density[:, None] * E) @ (v * maxwellian[:, None]).T
    assert distance(problem.electric_field(problem.y0), E) < 1e-9
    assert distance(problem.f(0, problem.y0), slope) < 1e-8
    assert problem.mass(problem.y0) == pytest.approx((4 * np.pi) ** dimensions)


def test_more_dimensions_conserve_on_every_backend(lib, rng):
    problem, Y = pb.problems.vlasov_poisson(4, 6, dimensions=2), random_lowrank(rng, 16, 36, 3)
    F = problem.f(0, lib.lowrank(Y))
    assert not F._window.value().unfactored
    assert distance(lib.get(F), problem.f(0, Y.to_dense())) < 1e-13
    assert (
        np.abs([problem.mass(F), *problem.momentum(F)]).max()
        < 1e-12 * np.abs(problem.W).sum() * F.norm()
    )
    assert problem.field_energy(lib.lowrank(Y)) == pytest.approx(problem.field_energy(Y.to_dense()))


@pytest.mark.parametrize(("dimensions", "nx", "nv", "end"), [(2, 8, 32, 15), (3, 5, 24, 10)])
@pytest.mark.long
def test_landau_damping_from_a_tolerance(dimensions, nx, nv, end):
    problem = pb.problems.vlasov_poisson(nx, nv, "landau", dimensions=dimensions)
    taken = pb.steps(problem.f, (0, end), problem.y0, rtol=1e-4)
    times, energy = np.transpose([(step.t, problem.field_energy(step.y)) for step in taken])
    times, energy = times[times > 3], energy[times > 3]  # Faster modes have died out by then.

    def wave(t, size, rate, frequency, phase):
        return size * np.exp(-2 * rate * t) * np.cos(frequency * t - phase) ** 2

    fit = scipy.optimize.curve_fit(wave, times, energy, [2 * energy.max(), 0.1, 1.35, 0])[0]
    assert fit[1:3] == pytest.approx([0.15336, 1.41566], rel=0.01)


@pytest.mark.parametrize("method", [None, "heun"])
@pytest.mark.long
def test_two_stream_in_four_dimensions_against_the_full_grid(method):
    problem = pb.problems.vlasov_poisson(8, 20, dimensions=2)
    exact = dop853(problem.f, problem.y0.to_dense(), [8])[0]
    solution = pb.solve(problem.f, (0, 8), problem.y0, rtol=1e-4, method=method, conserve=problem.W)
    assert distance(solution.final, exact) < 1e-3
    assert solution.stats.ranks.max() <= 1.5 * needed_rank(exact, 1e-5) + 3
    mass = problem.mass(problem.y0)
    assert abs(problem.mass(solution.final) - mass) < 1e-13 * mass
    assert np.abs(problem.momentum(solution.final)).max() < 2e-14 * mass
