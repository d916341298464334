"""The examples that start processes of their own. test_scripts.py has the others."""

import importlib.util
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


def run(script, *arguments):
    command = [sys.executable, str(EXAMPLES / script), *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.mark.cluster
@pytest.mark.skipif(not importlib.util.find_spec("distributed"), reason="needs the extra dask")
def test_cluster_example():
    assert "rank 3, float64, dask" in run("cluster.py", "-n", 2000)


@pytest.mark.long
def test_paper_figures_come_from_kept_runs(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES / "paper")
    import experiments
    import redraw

    monkeypatch.setitem(
        experiments.SHORT, "dnls", experiments.Study(0.2, (0.1, 0.05), (3,), 3, n=16)
    )
    options = ["--only", "dnls", "--processes", "1", "--output", str(tmp_path)]
    monkeypatch.setattr(sys, "argv", ["redraw.py", *options])
    redraw.main()
    lost, *kept = sorted((tmp_path / "short" / "runs").iterdir())
    written = [path.stat().st_mtime_ns for path in kept]
    lost.unlink()
    with monkeypatch.context() as patch:
        patch.setattr(sys, "argv", ["redraw.py", *options, "--minutes", "0"])
        redraw.main()
    assert not lost.exists()
    redraw.main()
    assert lost.exists()
    assert [path.stat().st_mtime_ns for path in kept] == written
    assert (
        len((tmp_path / "short" / "dnls_convergence.csv").read_text("utf-8").splitlines())
        == 1 + 5 * 2
    )
