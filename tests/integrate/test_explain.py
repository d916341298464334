"""`explain` names the cause of a run's cost. What depends on a clock is tested on given times."""

import re
from pathlib import Path

import numpy as np
import pytest

import portabug as pb
from portabug._driver.explanation import Facts, explained

x = np.linspace(0, 1, 8)
START = np.outer(1 + x, 2 - x)
FAST = np.r_[-np.ones(7), -3e3][:, None]


def words(explanation):
    return " ".join(explanation.split())


def relax(t, Y):
    return FAST * (Y - 1)


@pytest.mark.parametrize(
    ("f", "options", "expected"),
    [
        (relax, {"method": "dopri5"}, "by a mode that is far faster.*Try: The problem is stiff"),
        (relax, {}, r"Implicit, in \d+ steps: the terms that are linear in Y\."),
        (lambda t, Y: 1e4 * (1 - Y**3), {"method": pb.ImplicitBUG(), "dt": 0.1}, "by Newton's"),
        (pb.Semilinear(-np.eye(8), None), {"method": pb.ExponentialBUG()}, "by its exponential"),
        (lambda t, Y: -400 * Y, {}, "set by the tolerance.*Try: The solution changes fast"),
        (lambda t, Y: 400j * Y, {}, "for a wave.*Try: The solution turns"),
        (lambda t, Y: 100j * Y, {"method": pb.ImplicitBUG()}, "Try: The solution turns"),
        (lambda t, Y: (500 + 400 * np.sign(np.sin(Y[0, 0]))) * Y**0, {}, "Try: Steps are cut back"),
        (lambda t, Y: -Y, {"max_step": 1e-3}, "set by max_step.*Try: Raise max_step"),
        (lambda t, Y: -Y, {"dt": 1e-3, "rank": 2}, "set by dt.*Rank: 2 to 2 of 8×8, set by rank"),
        (lambda t, Y: -Y, {"dt": 1, "t_eval": np.linspace(0, 0.1, 60)}, "Steps end on outputs"),
        (lambda t, Y: np.cos(t) * Y, {"t_eval": np.linspace(0, 0.1, 99)}, "for looking for pul"),
        (lambda t, Y: -np.tanh(Y), {}, "fastest at this size: tanh.*solve_ivp on the dense matrix"),
    ],
)  # fmt: skip
def test_steps_and_stiffness(f, options, expected):
    assert re.search(expected, words(pb.solve(f, (0, 0.1), START, rtol=1e-4, **options).explain()))


def test_switches_are_not_taken_for_outputs():
    solution = pb.solve(lambda t, Y: np.sign(np.sin(20 * t + 1)) + 0 * Y, (0, 1), [[1.0]])
    text = words(solution.explain())
    assert int(re.search(r"set by switches in f \((\d+)%", text)[1]) > 40


GRID = np.linspace(0, 1, 1100)


@pytest.mark.parametrize(
    ("term", "options", "expected"),
    [
        (lambda Y: np.tanh(np.sin(Y)), {}, "Sampled: sin, tanh"),
        (np.tanh, {"sample": False}, "Read whole, for sample=False: tanh"),
        (lambda Y: pb.entrywise(np.cbrt, Y), {}, r"nothing bounds the function: entrywise\(cbrt\)"),
        (lambda Y: np.sign(Y - 2), {}, "a threshold within the solution: sign"),
        (lambda Y: np.ones(Y.shape), {}, "a dense array: the result of f"),
        (lambda Y: Y * Y.to_dense().max(), {}, r"a dense array: \.to_dense\(\)"),
    ],
)
def test_terms(term, options, expected):
    y0, options = pb.LowRank.from_factors(1 + GRID, 2 - GRID), {"method": "euler", **options}
    solution = pb.solve(lambda t, Y: term(Y), (0, 1e-6), y0, dt=1, rtol=1e-4, **options)
    assert re.search(expected, words(solution.explain()))


@pytest.mark.parametrize(
    ("seconds", "rank", "advice"),
    [
        ({"entries": 8, "stages": 2}, 5, "Write the term with NumPy's own functions"),
        ({"user": 8, "stages": 2}, 5, "save or an event is slow"),
        ({"entries": 1, "stages": 9}, 400, "The rank is high"),
    ],
)
def test_advice_is_for_what_takes_the_time(seconds, rank, advice):
    topics = {"seconds": seconds, "unknown": {"g": 1}, "steps": {"of a later release": 1}}
    text = words(explained(Facts(topics, 10, 0, 50, [(2000, 1000)], np.array([[rank]]))))
    assert text.count("Try:") == text.count(f"Try: {advice}") == 1


def test_few_steps_get_advice_if_they_are_slow():
    def text(seconds):
        topics = {"seconds": {"stages": seconds}, "steps": {"longest": 11}}
        return explained(Facts(topics, 11, 0, 80, [(9000, 9000)], np.array([[9]])))

    assert "max_step=np.inf" in text(5)
    assert "Try" not in text(0.1)


def test_a_high_rank_in_an_unfinished_first_step(rng):
    def f(t, Y):
        raise KeyboardInterrupt

    y0 = pb.LowRank.from_factors(*rng.standard_normal((2, 400, 60)))
    with pytest.raises(KeyboardInterrupt) as caught:
        pb.solve(f, (0, 1), y0)
    assert re.search("Rank: 60 to 60.*The rank is high", words(caught.value.solution.explain()))


def test_it_is_stored_and_old_results_say_what_they_can(tmp_path):
    solution = pb.solve(relax, (0, 1e-4), START)
    pb.save(tmp_path, solution)
    assert repr(pb.load(tmp_path).explain()) == solution.explain()
    old = pb.load(Path(__file__).parents[1] / "stores" / "solution-v1").explain()
    assert old.startswith("2 steps, 0 rejected, 2 calls of f.\nNo account")
