"""Roots of data that truncation has made slightly negative, and operands that really are."""

import numpy as np
import pytest
import scipy.integrate

import portabug as pb
from oracles import distance

X = np.linspace(-1, 1, 40)
CAP = np.maximum(0.3 - X[:, None] ** 2 - X**2, 0)


def without_corner(Y):
    Z = Y.copy()
    Z[:2, :2] = 0
    return Z


ROOTS = {
    "after an assignment": lambda Y: without_corner(Y) ** 1.5,
    "power": lambda Y: Y**1.5,
    "sqrt": lambda Y: Y * np.sqrt(Y),
    "float_power": lambda Y: np.float_power(4 * Y, 1.5) / 8,
    "of a term": lambda Y: np.sqrt(Y**3),
}


@pytest.mark.parametrize("name", ROOTS)
@pytest.mark.parametrize(
    "options",
    [{"rtol": 1e-3}, {"dt": 0.1, "rank": 8}, {"rtol": 1e-3, "method": pb.ImplicitBUG()}],
    ids=["tolerance", "rank", "implicit"],
)
def test_compact_start(name, options):
    Y = pb.solve(lambda t, Y: -ROOTS[name](Y), (0, 1), CAP, **options).final
    assert distance(Y, CAP / (1 + np.sqrt(CAP) / 2) ** 2) < (2e-2 if "rank" in options else 1e-3)


def test_reaction_and_diffusion_takes_no_more_steps_than_scipy_allows(lib):
    L, y0 = (
        pb.operators.Stencil([1, -2, 1], [-1, 0, 1], 40) * 4,
        np.exp(-30 * (X[:, None] - X / 2) ** 2),
    )

    def f(t, Y):
        return L @ Y + Y @ L - Y**1.5

    flat, start = (
        lambda t, y: f(t, abs(y).reshape(40, 40)).ravel(),
        lib.lowrank(pb.LowRank.from_dense(y0)),
    )
    dense = scipy.integrate.solve_ivp(flat, (0, 0.05), y0.ravel(), rtol=1e-8, atol=1e-12).y[:, -1]
    solution = pb.solve(f, (0, 0.05), start, rtol=1e-4, max_step=np.inf)
    assert distance(lib.get(solution.final), dense.reshape(40, 40)) < 1e-4
    assert solution.stats.rejected < 3


def test_outside_a_run_only_roundoff_counts_as_zero():
    assert distance(np.sqrt(pb.LowRank.from_dense(CAP)), np.sqrt(CAP)) < 1e-6
    with np.errstate(invalid="ignore"):
        assert np.isnan(np.sqrt(pb.LowRank.from_dense(CAP) - 1e-9)[0, 0])


@pytest.mark.parametrize("options", [{"rtol": 1e-3}, {"dt": 0.05, "rtol": 1e-4}])
@pytest.mark.parametrize(
    ("term", "message"),
    [
        (np.sqrt, "f takes sqrt of a matrix that has the negative entry .* outside its domain"),
        (lambda Y: Y**0.3, "f takes a fractional power of a matrix that has the negative entry"),
        (
            lambda Y: np.log(Y) / 99,
            "f takes log of a matrix that has the entry .* outside its domain",
        ),
        (lambda Y: np.arcsin(1 - Y), "f takes arcsin of a matrix .* domain from -1 to 1"),
    ],
)
@pytest.mark.long
def test_solution_that_leaves_the_domain_is_named(term, message, options):
    with pytest.raises(pb.IntegrationError, match=message):
        pb.solve(lambda t, Y: -2 - term(Y), (0, 1), [[0.5, 0.5], [0.7, 0.7]], **options)


def test_another_cause_of_nan_is_not_put_on_a_root():
    with pytest.raises(pb.IntegrationError, match="NaN or inf") as stop:
        pb.solve(lambda t, Y: np.sqrt(Y) * np.nan, (0, 1), [[1.0]])
    assert "domain" not in str(stop.value)
