"""Tuples and dicts of matrices, arrays and numbers."""

import math
from collections import namedtuple

import numpy as np
import pytest

import oracles
import portabug as pb
import systems
from oracles import distance, normal, observed_order, random_lowrank
from portabug.operators import Stencil
from systems import errors, reference

A = pb.LowRank.from_factors(np.arange(1.0, 6), np.ones(4))
Pair = namedtuple("Pair", "matrix number")


def decay(t, y):
    if isinstance(y, dict):
        return {key: -member for key, member in y.items()}
    return tuple(-member for member in y)


@pytest.mark.parametrize("tableau", ["euler", "midpoint", "ssp33", "rk4"])
def test_all_members_take_the_same_stages(rng, tableau):
    f, y0 = systems.mixed(rng)
    g, z, members = systems.stacked(f, y0)
    for t in 0, 0.1:
        z = oracles.runge_kutta(g, t, z, 0.1, tableau)
    y = pb.solve(f, (0, 0.2), y0, dt=0.1, rtol=1e-14, method=tableau).final
    assert errors(y, members(z)).max() < 1e-13


@pytest.mark.parametrize("order", [1, 2, 3])
def test_implicit_order_holds_for_every_member(rng, order):
    f, y0 = systems.mixed(rng)
    exact, options = reference(f, 0.2, y0), {"rank": (5, 3, None, None)}
    runs = [
        pb.solve(f, (0, 0.2), y0, dt=0.2 / k, method=pb.ImplicitBUG(order), **options)
        for k in (4, 8)
    ]
    for pair in zip(*(errors(run.final, exact) for run in runs), strict=True):
        assert observed_order(pair) > order - 0.2


@pytest.mark.parametrize(
    "options",
    [{"method": "bs3", "first_step": 0.05}, {"method": pb.ImplicitBUG(1), "dt": 0.05, "rank": 2}],
    ids=["explicit", "implicit"],
)
@pytest.mark.many_trips
def test_system_on_every_backend(lib, rng, options):
    Y, v, w = random_lowrank(rng, 6, 4, 2), normal(rng, 6), normal(rng, 4)

    def f(t, y):
        return {"Y": -y["Y"] + y["c"] * y["v"][:, None], "v": y["Y"] @ w, "c": -y["Y"].mean()}

    def run(y0):
        return pb.solve(f, (0, 0.05), y0, rtol=0.05, **options).final

    y, expected = (
        run({"Y": lib.lowrank(Y), "v": lib.put(v), "c": 1.0}),
        run({"Y": Y, "v": v, "c": 1.0}),
    )
    assert all(isinstance(array, lib.kind) for array in (y["v"], y["Y"].U))
    assert type(y["c"]) is float
    for key in y:
        assert distance(lib.get(y[key]), expected[key]) < 1e-10


@pytest.mark.parametrize(
    "member",
    [2.0, 1j, np.float32(2), np.array(2.0), np.ones((2, 3, 1), np.float32), np.eye(2), np.ones(0)],
    ids=repr,
)
def test_arrays_and_numbers_stay_as_they_are(member):
    def f(t, y):
        assert type(y[1]) is type(member)
        assert np.result_type(y[1]) == np.result_type(member)
        return -y[0], -y[1]

    solution = pb.solve(f, (0, 1), (A, member), rtol=1e-4)
    assert np.array_equal(solution.y[0][1], member)
    assert (type(solution.final[1]), np.shape(solution.final[1])) == (
        type(member),
        np.shape(member),
    )
    np.testing.assert_allclose(solution.final[1], member / np.e, rtol=1e-4)


def test_integers_become_floats_and_real_members_complex():
    solution = pb.solve(lambda t, y: (-y[0], 1j * y[1], y[2] * 0.5), (0, 1), (A, [1, 2], 3))
    assert [y[1].dtype for y in solution.y] == [complex, complex]
    assert errors(solution.final[1:], [np.exp(1j) * np.array([1, 2]), 3 * np.exp(0.5)]).max() < 1e-6


@pytest.mark.parametrize(
    "y0", [(A, 1.0), Pair(A, 1.0), {"a": A, 7: 1.0}, (A,), {"x": 1.0}, (1.0, 2.0)]
)
def test_states_have_the_form_of_y0(y0):
    solution = pb.solve(decay, (0, 1), y0, dt=0.5, t_eval=[0, 1])
    saved = pb.solve(decay, (0, 1), y0, dt=0.5, save=lambda t, y: y).y
    for y in solution.final, *solution.y, *saved, next(pb.steps(decay, (0, 1), y0)).y:
        assert (type(y), len(y)) == (type(y0), len(y0))
    assert solution.stats.ranks.shape == solution.stats.truncation_errors.shape == (2, len(y0))
    assert "2 steps" in repr(solution)


@pytest.mark.parametrize(
    "y0", [[[1, 2], [3, 4]], ((1, 2), (3, 4)), ([1, 2], [3, 4]), tuple(np.array([[1, 2], [3, 4]]))]
)
def test_rows_of_numbers_are_one_matrix(y0):
    Y = pb.solve(lambda t, Y: -Y, (0, 1), y0).final
    assert distance(Y, np.array(y0) / np.e) < 1e-6


def test_f_and_the_caller_may_write_to_their_arrays():
    start, buffer = np.ones(3), np.empty(3)

    def f(t, y):
        buffer[:] = -y[1]
        y[1][:] = np.nan
        return -y[0], buffer

    run = pb.steps(f, (0, 1), (A, start))
    start[:] = np.nan
    for step in run:
        last, step.y[1][:] = step.y[1].copy(), np.nan
    assert distance(last, np.full(3, 1 / np.e)) < 1e-6


@pytest.mark.parametrize(
    ("y0", "result", "message"),
    [
        ({"f": A, "E": 1.0}, {"f": A}, r"missing the member y0\['E'\]"),
        ({"f": A, "E": 1.0}, {"f": A, "E": None}, r"missing the member y0\['E'\]"),
        ({"f": A}, {"f": A, "B": 1}, "member 'B' that y0 does not have"),
        ({"f": A, "E": 1.0}, (A, 1.0), r"must return a dict.*y0\['f'\], y0\['E'\]"),
        ({"f": A, "E": 1.0}, {"f": A.T, "E": 1}, r"shape \(4, 5\) for the member y0\['f'\]"),
        ({"f": A, "E": np.ones(5)}, {"f": A, "E": 0}, r"shape \(\) for the member y0\['E'\]"),
        ({"f": A, "E": np.ones(5)}, {"f": A, "E": A[:, :1]}, r"\(5, 1\) for the member y0\['E'\]"),
        ({"f": A, "E": 1.0}, {"f": A, "E": "one"}, r"for y0\['E'\] must be an array of numbers"),
        ((A, 1.0), (A,), r"missing the member y0\[1\]"),
        ((A, 1.0), A, "must return a tuple"),
        ((A, 1.0), None, "returned None"),
        (Pair(A, 1.0), (A, [1, 2]), r"for the member y0\.number"),
    ],
)
@pytest.mark.parametrize("method", ["rk4", pb.ImplicitBUG()], ids=str)
def test_bad_result_names_the_member(y0, result, message, method):
    with pytest.raises((TypeError, ValueError), match=message):
        pb.solve(lambda t, y: result, (0, 1), y0, method=method)


@pytest.mark.parametrize("rest", [{"f": A}, {"f": A, "E": np.ones(2)}])
@pytest.mark.parametrize("method", ["rk4", pb.ImplicitBUG()], ids=str)
def test_bad_part_of_a_split_names_the_member(rest, method):
    with pytest.raises(ValueError, match=r"member y0\['E'\]"):
        pb.solve(pb.Split(decay, rest), (0, 1), {"f": A, "E": 1.0}, method=method)


@pytest.mark.parametrize(
    ("y0", "options", "message"),
    [
        ({}, {}, "at least one member"),
        ([A, 1.0], {}, "a tuple or a dict to be a system"),
        ((A, (A, 1.0)), {}, r"y0\[1\] must be a LowRank, an array or a number"),
        ({"f": A, "E": "one"}, {}, r"y0\['E'\] must be an array of numbers"),
        ({"f": A, "E": np.inf}, {}, r"y0\['E'\] holds NaN or inf"),
        ((np.nan * A, 1.0), {}, r"y0\[0\] holds NaN or inf"),
        ((A, A[:2]), {"rank": 3}, r"member y0\[1\], rank=3 is above"),
        ((A, 1.0), {"rank": (1, 1)}, r"rank must be None for y0\[1\]"),
        ((A, 1.0), {"rank": (1,)}, "one for each of the 2 members"),
        ({"f": A}, {"rank": (1,)}, "or a dict with keys of y0"),
        ({"f": A}, {"atol": {"g": 1}}, "atol has a member 'g'"),
        ((A, 1.0), {"atol": (0, -1)}, r"member y0\[1\], atol must not be negative"),
        ((A, A.T), {"conserve": np.ones(4)}, r"member y0\[1\], conserve must have 5 rows"),
        ((A @ A.T, A), {"structure": "positive"}, r"y0\[1\] has shape"),
        ({"x": np.eye(2)}, {"structure": "positive"}, "no member of y0 is a LowRank"),
        ((A, 1.0), {"method": pb.PRK()}, "does not support systems"),
        ((A, 1.0), {"method": pb.ExponentialBUG()}, "does not support systems"),
    ],
)
def test_bad_argument_names_the_member(y0, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pb.steps(decay, (0, 1), y0, **options)


def test_each_member_has_its_own_options(rng):
    D, w = Stencil([-1, 1], [-1, 1], 12, periodic=True), np.ones(9)
    speeds, b = np.linspace(-1, 1, 9), normal(rng, 7, 7)

    def f(t, y):
        mixing = (b - b.T) * y["c"]
        return {
            "F": y["c"] * (D @ y["F"]) * speeds,
            "P": mixing @ y["P"] - y["P"] @ mixing,
            "c": -y["c"],
        }

    y0 = {"F": random_lowrank(rng, 12, 9, 6), "P": pb.LowRank.from_factors(b[0], b[0]), "c": 0.1}
    options = {"rank": {"F": 2, "P": 3}, "conserve": {"F": w}, "structure": {"P": "density"}}
    for method in "heun", pb.ImplicitBUG():
        solution = pb.solve(f, (0, 0.5), y0, dt=0.1, method=method, **options)
        F, P, _ = solution.final.values()
        assert solution.stats.ranks.tolist() == [[2, 3, 0]] * 5
        assert (F @ w).sum() == pytest.approx((y0["F"] @ w).sum(), rel=1e-13)
        assert P.trace() == pytest.approx(y0["P"].trace(), rel=1e-14)
        assert np.array_equal(P.U, P.V)


@pytest.mark.parametrize("method", ["heun", pb.ImplicitBUG()], ids=str)
def test_total_of_an_exchange_is_conserved(rng, method):
    D, rates = Stencil([1, -2, 1], [-1, 0, 1], 9, periodic=True), np.linspace(0, 1, 8)

    def exchange(t, y):
        flow = y[0] * y[0] * rates - y[1] / 72
        return -flow, flow.sum()

    f, y0 = pb.Split(lambda t, y: (D @ y[0], 0.0), exchange), (random_lowrank(rng, 9, 8, 5), 1.0)
    Y, c = pb.solve(f, (0, 0.3), y0, dt=0.1, rank=2, conserve=np.ones(8), method=method).final
    assert Y.sum() + c == pytest.approx(y0[0].sum() + 1, abs=1e-13)


@pytest.mark.long
def test_atol_and_rank_warning_are_by_member():
    def steps(atol):
        return pb.solve(lambda t, y: (-y[0], -30 * y[1]), (0, 1), (A, 1.0), atol=atol).stats.steps

    assert steps((0, 1e-6)) < steps((1e-6, None)) / 2
    with pytest.warns(pb.RankWarning, match=r"rank=1 of y0\['b'\]"):
        pb.solve(decay, (0, 1), {"a": A, "b": pb.LowRank.from_dense(np.eye(3))}, rank=1)


@pytest.mark.parametrize("method", [None, "rk4", pb.ImplicitBUG()], ids=str)
@pytest.mark.long
def test_tolerance_is_relative_to_each_member(rng, method):
    f, y0 = systems.mixed(rng)
    y0, scales = (y0[0], 0 * y0[1], 0 * y0[2], y0[3]), (1e6, 1e-9, 1e-12, 1e3)

    def scaled(y, power):
        return tuple(scale**power * member for scale, member in zip(scales, y, strict=True))

    run = pb.solve(
        lambda t, y: scaled(f(t, scaled(y, -1)), 1),
        (0, 0.5),
        scaled(y0, 1),
        rtol=1e-3,
        method=method,
    )
    assert errors(scaled(run.final, -1), reference(f, 0.5, y0)).max() < 1e-3


@pytest.mark.parametrize(
    ("ripple", "has_field", "options"),
    [(1e-2, True, {}), (1e-8, True, {}), (1e-6, False, {}), (1e-6, True, {"dt": 0.1})],
)
def test_field_of_a_faint_ripple_meets_the_tolerance(ripple, has_field, options):
    f, y0 = systems.vlasov_ampere(ripple, has_field)
    y = pb.solve(f, (0, 5), y0, rtol=1e-3, **options).final
    assert errors(y, reference(f, 5, y0)).max() < 1e-3


def test_rank_that_is_too_low_for_another_member_is_told():
    f, y0 = systems.vlasov_ampere(1e-6)
    with pytest.warns(pb.RankWarning, match="limits the accuracy of the other members"):
        pb.solve(f, (0, 2), y0, rtol=1e-3, rank=1)


def test_member_that_the_roundoff_of_another_swamps_is_told():
    f, (F, E) = systems.vlasov_ampere(1e-4)
    y0 = F.astype(np.float32).truncate(), E
    with pytest.warns(RuntimeWarning, match=r"roundoff .* limits the accuracy of y0\[1\]"):
        pb.solve(f, (0, 2), y0, rtol=1e-4)
    pb.solve(f, (0, 2), y0, rtol=1e-4, atol=(0, 1e-5))


def test_member_that_is_only_roundoff_does_not_hold_the_run_up(rng):
    L, v = Stencil([1, -2, 1], [-1, 0, 1], 9), np.linspace(-1, 1, 9)
    even = pb.LowRank.from_factors(normal(rng, 5), np.cos(v))

    def f(t, y):
        return y[0] @ L.T, y[0] @ v, (y[0] @ v[:, None]) * v

    solution = pb.solve(f, (0, 1), (even, np.zeros(5), 0 * even))
    alone = pb.solve(lambda t, Y: Y @ L.T, (0, 1), even)
    assert solution.stats.steps <= 1.5 * alone.stats.steps
    assert np.linalg.norm(solution.final[1]) + solution.final[2].norm() < 1e-13


@pytest.mark.parametrize(("start", "jumps"), [(0, None), (0.5, [0.5]), (0.5, None)])
@pytest.mark.long
def test_chain_that_leaves_zero_as_high_powers_of_t(start, jumps):
    def f(t, y):
        return -y[0], float(t >= start), *y[1:-1]

    solution = pb.solve(f, (0, 1), (A, *[0.0] * 6), rtol=1e-3, jumps=jumps)
    powers = [(1 - start) ** k / math.factorial(k) for k in range(1, 7)]
    assert errors(solution.final[1:], powers).max() < 1e-3
    assert solution.stats.steps < 150


def test_member_that_is_all_but_zero_does_not_set_the_first_step():
    solution = pb.solve(lambda t, y: (-y[0], 1.0), (0, 1), (A, 1e-300))
    assert solution.final[1] == pytest.approx(1)
    assert solution.stats.steps < 40


@pytest.mark.parametrize("method", ["bs3", pb.ImplicitBUG()], ids=str)
def test_number_may_start_on_the_edge_of_its_domain(method):
    def f(t, y):
        return -y[0], 1 + 9 * math.sqrt(y[1]) ** 2, -1 - math.sqrt(-y[2]) ** 2

    y = pb.solve(f, (0, 0.2), (A, 0.0, 0.0), rtol=1e-3, method=method).final
    assert errors(y[1:], [np.expm1(1.8) / 9, -np.expm1(0.2)]).max() < 1e-3


def test_instability_between_members_is_told():
    with pytest.raises(pb.IntegrationError, match="unstable") as caught:
        pb.solve(lambda t, y: (-y[0], y[2], -1e4 * y[1]), (0, 5), (A, 1.0, 0.0), dt=0.1)
    assert len(caught.value.solution.final) == 3
    for slope in lambda x: np.nan, lambda x: x**200:
        with pytest.raises(pb.IntegrationError, match="NaN or inf"):
            pb.solve(lambda t, y, slope=slope: (-y[0], slope(y[1])), (0, 1), (A, 2.0), dt=0.1)


def test_backward_run_with_jumps_in_one_member():
    solution = pb.solve(lambda t, y: (y[1] * y[0], float(t < 1)), (2, 0), (A, 0.0), jumps=[1])
    assert errors(solution.final, [A.to_dense() * np.exp(0.5), -1.0]).max() < 1e-6
