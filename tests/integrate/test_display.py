from xml.etree import ElementTree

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


def test_coordinates_and_options():
    x, v = np.geomspace(1, 100, 9), np.linspace(1, -1, 5)
    Y = pb.LowRank.from_factors(x, v)
    ax = pb.plot.state(Y, rows=x, columns=v, samples=5, cmap="RdBu", vmin=-3, colorbar=False)
    (mesh,) = ax.collections
    assert np.allclose(mesh.get_array(), np.outer(x[::2], v))
    assert np.allclose(mesh.get_coordinates()[1, 1], [0.75, (x[0] + x[2]) / 2])
    assert (mesh.cmap.name, mesh.norm.vmin, len(ax.figure.axes)) == ("RdBu", -3, 1)
    assert pb.plot.state(Y, aspect="equal", origin="lower").get_aspect() == 1
    for rows in v, np.sin(x):
        with pytest.raises(ValueError, match="rows must"):
            pb.plot.state(Y, rows=rows)


@pytest.mark.parametrize("options", [{"t_eval": [0, 0.5, 1]}, {"dense_output": True}])
def test_animation(options):
    solution = pb.solve(lambda t, Y: Y, (0, 1), np.eye(3), **options)
    times = None if "t_eval" in options else [0, 0.5, 1]
    ax = plt.subplots(figsize=(1, 1))[1]
    assert pb.plot.animation(solution, ax, times=times).to_jshtml().count("image/png") == 3
    assert ax.get_title() == "t = 1"
    assert np.allclose(ax.images[0].get_array(), np.e * np.eye(3), atol=1e-5)
    assert np.allclose(ax.images[0].get_clim(), [0, np.e], atol=1e-5)
    with pytest.raises(ValueError, match="dense_output=True"):
        pb.plot.animation(pb.solve(lambda t, Y: Y, (0, 1), [[1.0]], save=lambda t, Y: t))


def test_tables_for_a_notebook(lib):
    Y = lib.lowrank(pb.LowRank(np.eye(5000, 2), [3.0, 0.5], np.eye(4000, 2)))
    table = ElementTree.fromstring(Y._repr_html_())
    cells = [cell.text for cell in table.iter("td") if cell.text]
    assert cells == ["5000 × 4000", "2", "144 kB; dense, 160 MB", "3 to 0.5"]
    assert table.find(".//polyline").get("points") == "2.0,2.0 198.0,38.0"


def test_table_of_a_solution():
    y0 = {"<a>": pb.LowRank.from_dense(np.eye(2)), "c": 1.0}
    solution = pb.solve(lambda t, y: y, (0, 1), y0, dt=0.5, events=lambda t, y: y["c"] - 2)
    text = " ".join(ElementTree.fromstring(solution._repr_html_()).itertext())
    assert "final['<a>'] 2 × 2, rank 2 (at most 2) final['c'] a number events 1" in text
