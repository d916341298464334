"""Changes of f and of the method that a resume must notice, and those that it must let pass."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest

import portabug as pb
import stored_runs
from portabug._control.state import Control, Ledger, Pace, State, Trend
from portabug._equation.running import Memory
from portabug._equation.sampling import Learnt
from portabug._sampling.records import Record
from portabug._state.layout import Layout
from portabug._storage import schema

N, M = 10, 7
A, MEAN = np.eye(N, k=1) + np.eye(N, k=-1) - 2 * np.eye(N), np.full((M, M), 1 / M)
START = np.outer(np.linspace(0, 1, N), np.ones(M))


def told_on_resuming(path, first, second):
    def run(options):
        pb.solve(**{"t_span": (0, 1), "y0": START, "dt": 0.5, "checkpoint": path, **options})

    run(first)
    with warnings.catch_warnings(record=True, action="always") as told:
        run(second)
    return [str(warning.message) for warning in told]


def relaxing(rate, slow):
    return {"f": lambda t, Y: rate * (Y @ MEAN - Y) + slow(Y), "method": pb.ImplicitBUG()}


@pytest.mark.parametrize("rate", [1, 1e8, 1e11])
@pytest.mark.parametrize(
    ("slow", "is_changed"),
    [
        (lambda Y: A @ Y - Y / 2, False),
        (lambda Y: (A - np.eye(N) / 2) @ Y, False),
        (lambda Y: 1.5 * A @ Y - Y / 2, True),
        (lambda Y: A @ Y - Y, True),
        (lambda Y: -Y / 2, True),
    ],
)
@pytest.mark.long
def test_slow_term_beside_a_stiff_one(tmp_path, rate, slow, is_changed):
    first = relaxing(rate, lambda Y: A @ Y - Y / 2)
    told = told_on_resuming(tmp_path, first, relaxing(rate, slow))
    assert [message.startswith("f has changed") for message in told] == [True] * is_changed


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_another_form_of_a_cancelling_operator_is_the_same_f(tmp_path, dtype):
    n = 3000
    L = n**2 * pb.operators.Stencil([1, -2, 1], [-1, 0, 1], n, periodic=True)
    spectral = pb.operators.Fourier(-4 * n**2 * np.sin(np.pi * np.fft.fftfreq(n)) ** 2)
    y0 = np.outer(np.sin(2 * np.pi * np.arange(n) / n), [1, 2]).astype(dtype)
    options = {"y0": y0, "rank": 1, "method": pb.ImplicitBUG(1), "t_span": (0, 0.01)}
    runs = ({"f": lambda t, Y, D=D: D @ Y, **options} for D in (L, spectral))
    assert not told_on_resuming(tmp_path, *runs)


class Damped(pb.Method):
    order = 1

    def __init__(self, rates=1.0, hidden=1.0, shape=np.abs):
        self.rates, self._hidden, self._shape = rates, hidden, shape
        self._calls, self._cache = 0, {}

    def step(self, f, t, Y, h, truncate):
        self._calls += 1
        self._cache[h] = Y
        return truncate(Y + h * f(t, Y))


def edited():
    class Damped(globals()["Damped"]):
        def step(self, f, t, Y, h, truncate):
            return truncate(Y + h / 2 * f(t, Y))

    return Damped()


def scaling(factor):
    return lambda x: factor * x


LONG, BUMP = np.ones(1200), np.eye(1, 1200, 600)[0]


@pytest.mark.parametrize(
    ("first", "second", "name"),
    [
        (Damped(LONG), Damped(LONG + BUMP), "rates"),
        (Damped({"a": [LONG]}), Damped({"a": [LONG + BUMP]}), "rates['a'][0]"),
        (Damped(pb.operators.wrap(A)), Damped(pb.operators.wrap(2 * A)), "rates"),
        (Damped(hidden=1.0), Damped(hidden=2.0), "_hidden"),
        (Damped(shape=scaling(1.0)), Damped(shape=scaling(2.0)), "_shape.factor"),
        (Damped(), edited(), "step (code"),
        (Damped(LONG), Damped(LONG + 2e-16 * BUMP), None),
        (same := Damped(shape=scaling(1.0)), same, None),
    ],
)
def test_own_method_with_the_same_repr(tmp_path, first, second, name):
    runs = [{"f": lambda t, Y: -Y, "method": method} for method in (first, second)]
    told = told_on_resuming(tmp_path, *runs)
    assert [f"differs in {name}" in message for message in told] == [True] * bool(name)


def test_schema_holds_every_field_of_a_state():
    numbers = iter(range(2, 100))

    def filled(record):
        if isinstance(record, tuple):
            return type(record)(*map(filled, record))
        return record if record is None else not record if type(record) is bool else next(numbers)

    layout, Y = Layout.of("y0", pb.LowRank.from_dense([[1]]))
    state = filled(State(None, 0.0, None, control=Control(), memory=None, warned=None))
    learnt = Learnt({"f": Record(101, None, (102,), 106)}, (103,), (104,), (105,))
    assert all(learnt)
    state = state._replace(y=Y, ledgers=(filled(Ledger()),), memory=Memory(learnt))
    trend = Trend(np.array([107.0]), np.array([108.0]), 109.0)
    state = state._replace(warned=frozenset(), control=state.control._replace(trends=(trend,)))
    # What depends on the anchor of the pace is left out with it.
    kept = state._replace(pace=Pace(*state.pace[:3]))
    assert schema.from_fields(schema.as_fields(state, layout))[1] == kept


def test_stored_names_are_those_of_the_fixture(tmp_path):
    def names(node):
        if isinstance(node, dict):
            pairs = node.get("dict") or node.items()
            return {(key, *rest) for key, item in pairs for rest in {(), *names(item)}}
        return set().union(*map(names, node)) if isinstance(node, list) else set()

    def of_state(path):
        header = json.loads(next(path.glob("state-*/zarr.json")).read_text())["attributes"]
        return {name for name in names(header) if not {"arrays", "scalar"} & set(name)}

    calls = []

    def stop(t):
        calls.append(t)
        if len(calls) == 100:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        stored_runs.solve_system(tmp_path, stop)
    assert of_state(tmp_path) == of_state(Path(__file__).parents[1] / "stores" / "system-v13")
