"""The README and the docs: code runs, links lead somewhere, and the reference is current."""

import doctest
import inspect
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import portabug as pb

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


REFERENCE = runpy.run_path(str(ROOT / "docs" / "reference.py"))
PUBLIC = {
    title: item
    for _, values in REFERENCE["documented"]()
    for name, value in values.items()
    for title, item in [
        (name, value),
        *((f"{name}.{k}", m) for k, m in REFERENCE["members"](value)),
    ]
    if callable(item) and item not in REFERENCE["MADE_BY_THE_LIBRARY"]
}


def test_reference_is_current():
    assert PAGES["api.md"].read_text("utf-8") == REFERENCE["text"]()


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = inspect.getdoc(PUBLIC[name]), {"np": np, "pb": pb}
    example = doctest.DocTestParser().get_doctest(text, names, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    plt.close("all")
    assert attempted
    assert not failed


@pytest.mark.parametrize("name", [k for k in PUBLIC if REFERENCE["call"](k, PUBLIC[k]) != k])
def test_docstring_names_the_parameters_and_the_result(name):
    text, signature = inspect.getdoc(PUBLIC[name]), inspect.signature(PUBLIC[name])
    section = text.partition("Parameters\n----------\n")[2].partition("\n\n")[0]
    listed = re.findall(r"\w+", " ".join(re.findall(r"(?m)^([^\s:][^:\n]*)", section)))
    assert set(listed) == signature.parameters.keys() - {"self"}
    if inspect.isfunction(PUBLIC[name]) and signature.return_annotation not in (None, "None"):
        assert re.search(r"(Returns|Yields)\n---", text)


def test_ci_calls_the_readmes_test_command():
    (command,) = (
        line
        for line in PAGES["README.md"].read_text("utf-8").splitlines()
        if line.endswith("-s tests")
    )
    assert command in (ROOT / ".ci" / "run").read_text()
