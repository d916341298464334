"""Stiff problems with closed forms, at rates of up to 10¹², with nothing but the plain f."""

import numpy as np
import pytest

import portabug as pb
import stiff_families as families
from marks import seeds
from stiff_families import LINEAR, NONLINEAR, SWITCHING, error_of

RATES = 1e12, 1e2, 1e8, 1e4, 1e10, 1e6


def problem_of(family, seed):
    rng, rate = np.random.default_rng(seed), RATES[seed % len(RATES)]
    if family is families.matter:  # Beyond this, roundoff limits an exchange with an array.
        rate = min(rate, 1e9)
    return family(rng, rate)


def each(*groups):
    families = [family for group in groups for family in group]
    return pytest.mark.parametrize("family", families, ids=lambda family: family.__name__)


@each(LINEAR, NONLINEAR, SWITCHING)
@pytest.mark.parametrize("seed", seeds(2, slow=10))
@pytest.mark.long
def test_tolerance_is_met(family, seed):
    problem, rtol = problem_of(family, seed), (1e-3, 1e-2, 1e-4)[seed % 3]
    rtol = max(rtol, 1e-3) if family is families.diffusion_limit else rtol
    method = None if seed % 2 else pb.ImplicitBUG()
    solution = pb.solve(problem.f, (0, 1), problem.y0, rtol=rtol, method=method, **problem.options)
    assert error_of(solution, problem) < 5 * rtol
    assert solution.stats.steps < 400


@each(LINEAR, NONLINEAR)
@pytest.mark.parametrize("seed", seeds(1, slow=11))
@pytest.mark.long
def test_fixed_step_keeps_its_order(family, seed):
    problem, method = problem_of(family, seed), pb.ImplicitBUG(2 + seed % 2)
    options = (
        {"rank": min(6, *getattr(problem.y0, "shape", (6,)))} if seed % 3 == 1 else {"rtol": 1e-5}
    )
    options = {"rtol": 1e-5} if family is families.diffusion_limit else options
    solution = pb.solve(
        problem.f, (0, 1), problem.y0, dt=0.05, method=method, **options, **problem.options
    )
    # Explicit transport leaves order 1 in the diffusion limit.
    assert error_of(solution, problem) < (2e-2 if family is families.diffusion_limit else 4e-3)


@pytest.mark.parametrize("family", [families.cubic_sink, families.exchange, families.riccati])
def test_newton_on_every_backend(lib, family):
    problem = family(np.random.default_rng(1), 1e8)
    is_system = isinstance(problem.y0, tuple)
    y0 = tuple(map(lib.lowrank, problem.y0)) if is_system else lib.lowrank(problem.y0.truncate())
    options = {"dt": 0.1, "rtol": 1e-4, "method": pb.ImplicitBUG(1), **problem.options}
    ours, on_host = (pb.solve(problem.f, (0, 0.1), y, **options).final for y in (y0, problem.y0))
    for Y, X in zip(*((y if is_system else [y]) for y in (ours, on_host)), strict=True):
        assert np.linalg.norm(lib.get(Y) - X.to_dense()) < 1e-3 * X.norm()
