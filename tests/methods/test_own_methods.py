"""Subclasses of `Method`, written with public operations only."""

import numpy as np
import pytest
import scipy.linalg

import portabug as pb
from oracles import distance, normal, random_lowrank


class Heun(pb.Method):
    order = 2

    def step(self, f, t, Y, h, truncate):
        first = f(t, Y)
        return truncate(Y + h / 2 * (first + f(t + h, truncate(Y + h * first))))


def method(step, order=1):
    return type("Own", (pb.Method,), {"order": order, "step": staticmethod(step)})()


def flow(dtype=float, n=30, m=20):
    """f, the start and the exact solution of X' = cos(t) (A X + X B)."""
    rng = np.random.default_rng(0)
    A, B = (normal(rng, k, k, dtype=dtype) / k**0.5 / 2 for k in (n, m))
    y0 = random_lowrank(rng, n, m, 3, dtype)

    def exact(t):
        left, right = (scipy.linalg.expm(np.sin(t) * M) for M in (A, B))
        return left @ y0.to_dense() @ right

    return lambda t, Y: np.cos(t) * (A @ Y + Y @ B), y0, exact


def test_fixed_steps_are_the_dense_scheme(lib):
    f, y0, _ = flow(complex)
    X = y0.to_dense()
    for t in 0, 0.25, 0.5:
        X = X + 0.125 * (f(t, X) + f(t + 0.25, X + 0.25 * f(t, X)))
    solution = pb.solve(f, (0, 0.75), lib.lowrank(y0), method=Heun(), dt=0.25, rank=20)
    assert isinstance(solution.final.U, lib.kind)
    assert distance(lib.get(solution.final), X) < 1e-12
    assert solution.stats.nfev == 6


@pytest.mark.parametrize("span", [(0, 2), (2, 0), (1000, 1001)])
@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
@pytest.mark.long
def test_step_and_rank_follow_a_tolerance(span, rtol):
    f, _, exact = flow()
    Y = pb.solve(f, span, exact(span[0]), method=Heun(), rtol=rtol).final
    assert distance(Y, exact(span[1])) < 10 * rtol
    assert Y.rank <= 1.5 * 3 + 3


@pytest.mark.parametrize("jumps", [None, [0.3]])
def test_switch_is_seen(jumps):
    source = pb.LowRank.from_factors(np.arange(5.0), np.ones(4))
    options = {"method": Heun(), "rtol": 1e-5, "jumps": jumps}
    Y = pb.solve(lambda t, Y: (t >= 0.3) * source, (0, 1), np.eye(5, 4), **options).final
    assert distance(Y, np.eye(5, 4) + 0.7 * source.to_dense()) < (1e-13 if jumps else 1e-4)


def test_all_that_is_truncated_is_counted():
    source = np.diag([0, 3.0, 4.0])
    euler = method(lambda f, t, Y, h, truncate: Y + h * f(t, Y))
    with pytest.warns(pb.RankWarning):
        run = pb.solve(
            lambda t, Y: source,
            (0, 0.1),
            np.diag([1.0, 0, 0]),
            method=euler,
            dt=0.1,
            rank=1,
            rtol=1e-3,
        )
    assert run.stats.truncation_errors == pytest.approx([0.5])


@pytest.mark.parametrize("options", [{"dt": 0.1, "rank": 4}, {"rtol": 1e-4}])
def test_checkpoint_resumes_to_the_same_result(tmp_path, options):
    (f, y0, _), calls = flow(), []

    def interrupted(t, Y):
        if t > 0.6:
            raise KeyboardInterrupt
        return f(t, Y)

    def run(f, method, **more):
        # Without the jump, a scan of f would meet the interrupt early.
        return pb.solve(f, (0, 1), y0, method=method, jumps=[0.5], **options, **more)

    with pytest.raises(KeyboardInterrupt):
        run(interrupted, Heun(), checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="method"):
        run(f, method(Heun().step, 2), checkpoint=tmp_path / "run")
    resumed = run(lambda t, Y: calls.append(t) or f(t, Y), Heun(), checkpoint=tmp_path / "run")
    assert min(calls) > 0.3
    assert distance(resumed.final, run(f, Heun()).final.to_dense()) < 1e-13


@pytest.mark.parametrize("options", [{"dt": 0.002}, {"rtol": 1e-4}])
def test_parts_of_a_semilinear(options):
    class Lawson(pb.Method):
        order = 1

        def step(self, f, t, Y, h, truncate):
            return scipy.linalg.expm(h * f.A.to_dense()) @ (Y + h * f.g(t, Y))

    rates = np.array([1.0, 2.0, 3.0])
    f = pb.Semilinear(np.diag(-rates), None, np.ones((3, 2)))
    Y = pb.solve(f, (0, 1), np.ones((3, 2)), method=Lawson(), **options).final
    exact = np.exp(-rates) - np.expm1(-rates) / rates
    assert distance(Y, np.outer(exact, [1, 1])) < 2e-3


@pytest.mark.parametrize("inner", [pb.RKBUG("heun"), pb.PRK("heun"), pb.MidpointBUG()], ids=repr)
def test_built_in_steps_can_be_combined(inner):
    def halves(f, t, Y, h, truncate):
        return inner.step(f, t + h / 2, inner.step(f, t, Y, h / 2, truncate), h / 2, truncate)

    f, y0, _ = flow()
    own = pb.solve(f, (0, 1), y0, method=method(halves, 2), dt=0.25, rank=3).final
    plain = pb.solve(f, (0, 1), y0, method=inner, dt=0.125, rank=3).final
    assert distance(own, plain.to_dense()) < 1e-12


def test_step_of_a_subclass_of_a_built_in_is_used():
    class Normalised(pb.RKBUG):
        def step(self, *arguments):
            Y = super().step(*arguments)
            return Y / Y.norm()

    f, y0, _ = flow()
    assert pb.solve(f, (0, 1), y0, method=Normalised(), dt=0.5).final.norm() == pytest.approx(1)


@pytest.mark.parametrize(
    ("own", "options", "error", "message"),
    [
        (method(Heun().step, None), {}, TypeError, "Own.order"),
        (method(Heun().step, 0), {}, ValueError, "Own.order"),
        (method(lambda *_: None), {}, TypeError, "step returned None"),
        (method(lambda f, t, Y, h, cut: Y.T), {}, ValueError, "result of step has shape"),
        (method(lambda f, t, Y, h, cut: cut(Y[1:])), {}, ValueError, "argument of truncate"),
        (method(lambda f, t, Y, h, cut: f(t, Y.T)), {}, ValueError, "f was given shape"),
        (method(lambda f, t, Y, h, cut: Y * np.nan), {"dt": 0.5}, pb.IntegrationError, "NaN"),
        (Heun(), {"conserve": np.ones(20)}, ValueError, "conserve"),
        (Heun, {}, TypeError, "method"),
    ],
)
def test_mistakes(own, options, error, message):
    f, y0, _ = flow()
    with pytest.raises(error, match=message):
        pb.solve(f, (0, 1), y0, method=own, **options)


def test_order_that_is_claimed_too_high_still_meets_the_tolerance():
    f, y0, exact = flow()
    euler = method(lambda f, t, Y, h, truncate: Y + h * f(t, Y), order=4)
    assert distance(pb.solve(f, (0, 1), y0, method=euler, rtol=1e-3).final, exact(1)) < 1e-2
