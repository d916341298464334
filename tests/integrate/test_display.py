import matplotlib.pyplot as plt
import numpy as np
import pytest

import portabug as pb


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_progress_shows_time_rank_and_step(capsys):
    pb.solve(lambda t, Y: -Y, (1, 0), np.eye(3), dt=0.25, rank=2, progress=True)
    last = capsys.readouterr().err.split("\r")[-1]
    assert last.startswith("100%")
    assert "t=0, rank=2, dt=2.50e-01" in last


def test_histories():
    solution = pb.solve(lambda t, Y: np.diag([0, 1, 0]), (0, 1), np.diag([2, 0, 0]), dt=0.5)
    assert pb.plot.rank_history(solution).lines[0].get_xydata().tolist() == [[0.5, 2], [1, 2]]
    assert pb.plot.singular_values(solution).lines[0].get_ydata() == pytest.approx([2, 1])
    with pytest.raises(TypeError, match="Y must be"):
        pb.plot.state(np.eye(2))


def test_system_has_a_line_for_each_matrix():
    y0 = {
        "E": np.ones(3),
        "a": pb.LowRank.from_dense(np.diag([3, 2])),
        "b": pb.LowRank.from_dense([[5]]),
    }
    solution = pb.solve(lambda t, y: {key: 0 * y[key] for key in y}, (0, 1), y0, dt=1)
    for plot, values in (
        (pb.plot.rank_history, [[2], [1]]),
        (pb.plot.singular_values, [[3, 2], [5]]),
    ):
        ax = plot(solution)
        assert [text.get_text() for text in ax.get_legend().texts] == ["a", "b"]
        assert [line.get_ydata().round(9).tolist() for line in ax.lines] == values
    assert pb.plot.state(solution).get_title() == "a"
    assert pb.plot.state(tuple(solution.final.values())).get_title() == "member 1"


def test_state_of_any_size(lib):
    x = np.linspace(0, 1, 300_001)
    Y = lib.lowrank(pb.LowRank.from_factors(x, 1j * x))
    image = pb.plot.state(Y, samples=11).images[0].get_array()
    assert np.allclose(image, np.outer(x[::30_000], x[::30_000]))
