"""Bad input, and runs that fail."""

import pickle

import numpy as np
import pytest
import scipy.integrate

import portabug as pb

GOOD = {"f": lambda t, Y: -Y, "t_span": (0, 1), "y0": np.ones((4, 3)), "dt": 0.1, "rank": 2}


@pytest.mark.parametrize("run", [pb.solve, pb.steps])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"f": 3}, "f must be callable"),
        ({"f": lambda Y: Y}, r"f must be callable as f\(t, Y\), but it takes \(Y\)"),
        ({"f": lambda t, Y, rate: Y}, r"takes \(t, Y, rate\): adapt it with a lambda"),
        ({"dt": None, "first_step": 1e-320}, "first_step=1e-320 is too short"),
        ({"t_span": (0, 10**400)}, "t_span is beyond the range"),
        ({"t_span": (-1e308, 1e308)}, "length of t_span must be finite"),
        ({"rank": 10**5000}, "rank=an integer of 16610 bits is above"),
        ({"rank": np.array([[2.5]])}, "rank must be an integer"),
        ({"dt": np.timedelta64(1, "ns")}, "dt must be a real number"),
        ({"dt": np.ma.masked_all(1)}, "dt is a masked array"),
        ({"seed": np.timedelta64(1, "s")}, "seed must be an integer"),
        ({"t_span": (0, 1, 2)}, "t_span must be a pair"),
        ({"t_span": (-np.inf, 0)}, "t_span must be finite"),
        ({"t_span": (0, np.nan)}, "t_span must be finite"),
        ({"y0": np.ones(4)}, r"y0 must be a non-empty matrix, got shape \(4,\)"),
        ({"y0": np.ones((0, 3))}, "y0 must be a non-empty"),
        ({"y0": [[1, 2], [3]]}, "y0 is not a rectangular"),
        ({"y0": None}, "y0 must be an array of numbers"),
        ({"y0": np.full((4, 3), np.nan)}, "y0 holds NaN or inf"),
        ({"y0": pb.LowRank(np.ones(4), [np.inf], np.ones(3))}, "y0 holds NaN or inf"),
        ({"y0": pb.LowRank([1, np.nan], [0], [1, 1])}, "y0 holds NaN or inf"),
        ({"rank": 4}, r"rank=4 is above min\(n, m\) = 3"),
        ({"rank": 0}, "rank must be at least 1"),
        ({"rank": 2.5}, "rank must be an integer"),
        ({"rank": pb.AdaptiveRank(1, min_rank=4)}, "min_rank=4"),
        ({"dt": 0}, "dt must be positive"),
        ({"dt": -0.1}, "dt must be positive"),
        ({"dt": np.nan}, "dt must be finite"),
        ({"dt": 1e-20}, "dt=1e-20 is lost"),
        ({"method": "Radau"}, r"SciPy's. Leave method out.*ImplicitBUG\(\)"),
        ({"method": "RK45"}, "SciPy's.*method='dopri5'"),
        ({"method": scipy.integrate.BDF}, "method='BDF' is SciPy's"),
        ({"args": 2.0}, "args must be a tuple"),
        ({"args": (1, 2)}, r"f must be callable as f\(t, Y, args\[0\], args\[1\]\)"),
        ({"method": "rk7"}, "unknown method 'rk7': choose from euler, midpoint, heun, ssp33"),
        ({"method": pb.RKBUG}, "method must be"),
        ({"t_eval": [0, 1.001]}, "t_eval holds 1.001"),
        ({"t_eval": [0.5, 0.2]}, "t_eval must be sorted"),
        ({"t_eval": 0.5}, "t_eval must be a vector"),
        ({"rtol": -1}, "rtol"),
        ({"rtol": 1e-18}, "rtol=1e-18 is below"),
        ({"rtol": 1e-3, "rank": pb.AdaptiveRank(1)}, "rtol and atol have no effect"),
        ({"first_step": 0.1}, "first_step has no effect when dt"),
        ({"max_step": 0.1}, "max_step has no effect when dt"),
        ({"dt": None, "first_step": 0}, "first_step must be positive"),
        ({"dt": None, "first_step": 2}, "first_step=2.0 is longer than t_span"),
        ({"dt": None, "max_step": -np.inf}, "max_step must be finite"),
        ({"dt": None, "max_step": "1"}, "max_step must be a real number"),
        ({"jumps": [0.5, np.nan]}, "jumps must be a vector of finite times"),
        ({"jumps": [[0.5], [0.6, 0.7]]}, "jumps must be a vector"),
        ({"atol": "small"}, "atol"),
        ({"seed": -1}, "seed"),
        ({"backend": "gpu"}, "unknown backend"),
    ],
)
def test_bad_arguments_fail_at_once(run, change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(**{**GOOD, **change})


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda t, Y: None, "f returned None"),
        (lambda t, Y: Y.T, r"shape \(3, 4\), but y0 has shape \(4, 3\)"),
        (lambda t, Y: np.ones(3), r"shape \(3,\), but y0 has shape \(4, 3\)"),
        (lambda t, Y: 0, r"shape \(\)"),
        (lambda t, Y: np.asarray(Y, object), "array of numbers"),
    ],
)
def test_bad_results(f, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pb.solve(**{**GOOD, "f": f})


def test_users_own_errors_pass_through():
    with pytest.raises(ZeroDivisionError):
        pb.solve(**{**GOOD, "f": lambda t, Y: Y * (1 / t)})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pb.Tableau([[0.5]], [1]), "implicit"),
        (lambda: pb.Tableau([[0, 0], [1, 0]], [0.5, 0.6]), "b is inconsistent"),
        (lambda: pb.Tableau([[], [1]], [0.5, 0.5], order=3), "order=3 .* have order 2"),
        (lambda: pb.Tableau([[], [1]], [0.5, 0.5], c=[0, 0.5]), "c is inconsistent"),
        (lambda: pb.Tableau([[]], [0.5, 0.5]), "one row for each"),
        (lambda: pb.Tableau([[], [np.nan]], [0.5, 0.5]), "row 1 of a"),
        (lambda: pb.Tableau([[], [1]], [0.5, 0.5], embedded=[1]), "embedded"),
        (lambda: pb.AdaptiveRank(-1), "alpha"),
        (lambda: pb.AdaptiveRank(1, min_rank=3, max_rank=2), "min_rank=3 is above max_rank=2"),
        (lambda: pb.problems.lyapunov(1), "n must be at least"),
    ],
)
def test_bad_objects(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_tableau_finds_its_order():
    three_eighths = pb.Tableau([[], [1 / 3], [-1 / 3, 1], [1, -1, 1]], np.array([1, 3, 3, 1]) / 8)
    assert three_eighths.order == 4
    assert three_eighths.c == pytest.approx((0, 1 / 3, 2 / 3, 1))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize(
    "spoil",
    [lambda Y, x: x * Y, lambda Y, x: Y + np.diag([x, 0, 0]), lambda Y, x: np.diag([0, 0, x]) @ Y],
    ids=["core", "dense", "factor"],
)
def test_non_finite_function_keeps_the_solution_so_far(lib, spoil, bad):
    def f(t, Y):
        return spoil(Y, bad) if t > 0.26 else -Y

    with pytest.raises(pb.IntegrationError, match=r"t = 0.2: .*NaN or inf") as caught:
        pb.solve(f, (0, 1), lib.put(np.ones((3, 3))), dt=0.1, rank=1, t_eval=[0, 0.1, 0.9])
    solution = caught.value.solution
    assert solution.t.tolist() == [0, 0.1]
    assert solution.stats.times[-1] == pytest.approx(0.2)
    assert np.allclose(lib.get(solution.final), np.exp(-0.2))


def test_finite_time_blow_up():
    with pytest.raises(pb.IntegrationError, match=r"t = 1\.0.*blows up") as caught:
        pb.solve(lambda t, Y: Y**2, (0, 2), np.ones((3, 3)), dt=0.01, rank=1)
    assert pickle.loads(pickle.dumps(caught.value)).solution.stats.steps > 99


@pytest.mark.parametrize("rate", [-30, 30j])
def test_instability_is_caught_long_before_overflow(rate):
    with pytest.raises(pb.IntegrationError, match=r"unstable at dt=0\.1"):
        pb.solve(lambda t, Y: rate * Y, (0, 3), np.ones((3, 3)), dt=0.1, rank=1)


@pytest.mark.long
def test_true_growth_is_no_instability():
    assert pb.solve(lambda t, Y: Y, (0, 100), [[1]], dt=0.1, rank=1).final[0, 0] == pytest.approx(
        np.exp(100), rel=1e-3
    )
    pulse = pb.solve(lambda t, Y: [[np.exp(-20 * (t - 5) ** 2)]], (0, 10), [[0]], dt=0.1, rank=1)
    assert pulse.final[0, 0] == pytest.approx(np.sqrt(np.pi / 20))


def test_single_precision_overflow():
    with pytest.raises(pb.IntegrationError, match="blows up"):
        pb.solve(lambda t, Y: Y, (0, 100), np.ones((2, 2), np.float32), dt=0.5, rank=1)
