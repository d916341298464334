"""The README and the docs: code runs, links lead somewhere, and the reference is current."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
CODE = {
    name: re.findall(r"```python\n(.*?)```", path.read_text("utf-8"), re.DOTALL)
    for name, path in PAGES.items()
}


def page(name):
    return pytest.param(name, marks=[pytest.mark.dask] * ('"dask"' in "".join(CODE[name])))


@pytest.mark.parametrize("name", [page(name) for name in PAGES if CODE[name]])
def test_code_runs(name, tmp_path, monkeypatch):
    if '"dask"' in "".join(CODE[name]):
        pytest.importorskip("dask")
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(CODE[name]), name, "exec"), {})
    plt.close("all")


@pytest.mark.parametrize("name", PAGES)
def test_links(name):
    for target, anchor in re.findall(
        r"\]\((?!http)([^)#]+)#?([^)]*)\)", PAGES[name].read_text("utf-8")
    ):
        path = PAGES[name].parent / target
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_reference_is_current():
    assert (
        PAGES["api.md"].read_text("utf-8")
        == runpy.run_path(str(ROOT / "docs" / "reference.py"))["text"]()
    )


def test_ci_calls_the_readmes_test_command():
    (command,) = (
        line
        for line in PAGES["README.md"].read_text("utf-8").splitlines()
        if line.endswith("-s tests")
    )
    assert command in (ROOT / ".ci" / "run").read_text()
