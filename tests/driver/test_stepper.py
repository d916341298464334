"""A stepper's state is all that a run remembers."""

import re
import warnings

import numpy as np
import pytest

import pinned_runs
import portabug as pb
from portabug._driver.run import Run

DEFAULTS = pb.steps.__wrapped__.__kwdefaults__ | {"must_finish": True}
del DEFAULTS["progress"]


def history(f, t_span, y0, is_handed_on, **options):
    """Each step and all that is told. Each state may be handed on to a new stepper."""

    def stepper():
        with warnings.catch_warnings(action="ignore"):
            return Run(f, t_span, y0, **DEFAULTS | options).stepper

    present, records, failure = stepper(), [], None
    with warnings.catch_warnings(record=True, action="always") as told:
        try:
            while present.state.time.since(t_span[1]):
                state, present = present.state, stepper() if is_handed_on else present
                present.state = state
                present.advance(t_span[1], records)
        except Exception as error:
            failure = str(error)
    return records, present.state.nfev, [str(warning.message) for warning in told], failure


@pytest.mark.parametrize(
    "name",
    [
        "automatic", "unseen jump", "rank limit", "sampled", "sampled with dt", "density", "system",
        "implicit, positive", "exponential", "projected", "unstable",
    ],
)  # fmt: skip
def test_a_new_stepper_goes_on_from_a_state_alike(name):
    problem, options = pinned_runs.RUNS[name]
    f, y0 = problem()
    plain, handed_on = (history(f, (0, 1), y0, flag, **options) for flag in (False, True))
    assert len(plain[0]) > 1
    assert handed_on == plain


def rough(t, Y):
    return -Y + 1e-3 * np.sin(1e7 * Y.to_dense() ** 2)


def stiff(t, Y):
    return np.array([[-1e9, -1.0]]) * (Y - 1)


@pytest.mark.long
@pytest.mark.parametrize(
    ("f", "method", "message"),
    [(rough, None, "too noisy"), (stiff, "rk4", "has collapsed"), (stiff, None, "([], None)")],
)
def test_so_do_the_watches(f, method, message):
    options = {"rtol": 1e-6, "method": method}
    plain, handed_on = (history(f, (0, 1), [[1.1, 2.0]], flag, **options) for flag in (False, True))
    assert message in str(plain[2:])
    assert handed_on == plain


@pytest.mark.long
def test_watch_for_noise_outlasts_a_checkpoint(tmp_path):
    def run(most, **options):
        calls = iter(range(most, -1, -1))

        def f(t, Y):
            if next(calls, None) == 0:
                raise KeyboardInterrupt
            return rough(0, Y)

        return pb.solve(f, (0, 1), [[1.1, 2.0]], **options)

    with pytest.warns(RuntimeWarning, match="too noisy") as told:
        whole = run(10**9)
    noticed = float(re.search(r"t = (\S+)", str(told[0].message))[1])
    before = np.count_nonzero(whole.stats.times <= noticed)
    with pytest.raises(KeyboardInterrupt):
        run(4 * before, checkpoint=tmp_path)
    assert before / 3 < pb.load(tmp_path).stats.steps < before
    with pytest.warns(RuntimeWarning, match="too noisy"):
        assert np.array_equal(run(10**9, checkpoint=tmp_path).stats.times, whole.stats.times)
