"""The README and the docs: code runs, links lead somewhere, and the reference is whole."""

import doctest
import inspect
import pkgutil
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.integrate

import portabug as pb

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
CODE = {
    name: re.findall(r"```python\n(.*?)```", path.read_text("utf-8"), re.DOTALL)
    for name, path in PAGES.items()
}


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


LISTED = re.findall(r"(?m)^::: (portabug\..*)", PAGES["api.md"].read_text("utf-8"))
EXPORTED = {
    f"{module.__name__}.{name}"
    for module in (pb, pb.operators, pb.problems, pb.plot)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}


def documented(path):
    """What users call of a listed object: itself if it is exported, and its documented methods."""
    value = pkgutil.resolve_name(path)
    if path in EXPORTED:
        yield path, value
    if inspect.isclass(value):
        for name in vars(value) if path in EXPORTED else dir(value):
            method = getattr(value, name, None)
            if name[0] != "_" and inspect.isfunction(method) and method.__doc__:
                yield f"{path}.{name}", method


def is_called(value):
    is_error = inspect.isclass(value) and issubclass(value, Exception)
    return not is_error and value not in (
        pb.Expression,
        pb.Method,
        pb.Solution,
        pb.operators.Operator,
    )


PUBLIC = dict(pair for path in LISTED for pair in documented(path))


def test_reference_lists_each_public_name():
    assert sorted(path for path in LISTED if "._" not in path) == sorted(EXPORTED)


def test_gallery_has_each_example():
    named = re.findall(r"`(\w+\.py)`", PAGES["gallery.md"].read_text("utf-8"))
    assert {*named, "common.py"} == {path.name for path in (ROOT / "examples").glob("*.py")}


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = inspect.getdoc(PUBLIC[name]), {"np": np, "pb": pb}
    example = doctest.DocTestParser().get_doctest(text, names, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    plt.close("all")
    assert attempted
    assert not failed


@pytest.mark.parametrize("name", [name for name in PUBLIC if is_called(PUBLIC[name])])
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


def test_tables_name_each_argument_and_result_that_scipy_documents():
    text = inspect.getdoc(scipy.integrate.solve_ivp).partition("Notes\n-----")[0]
    sections = text.partition("References\n---")[0].split("Returns\n---")
    tables = PAGES["solve-ivp.md"].read_text("utf-8").split("of `solve_ivp` | Here |")[1:]
    for section, table in zip(sections, tables, strict=True):
        theirs = re.findall(r"\w+", " ".join(re.findall(r"(?m)^([\w, ]+) : ", section)))
        ours = re.findall(r"\w+", " ".join(re.findall(r"(?m)^\| (`.*?) \|", table)))
        assert sorted(ours) == sorted(theirs)
