"""The rules of docs/architecture.md that import-linter and ruff cannot express."""

import ast
from pathlib import Path

import pytest

import portabug as pb

ROOT = Path(__file__).parents[1]
PACKAGES = {
    path.name: [ast.parse(file.read_text("utf-8")) for file in path.rglob("*.py")]
    for parent in ("portabug", "backends")
    for path in sorted((ROOT / parent).iterdir())
    if (path / "__init__.py").exists()
} | {"plot": [ast.parse((ROOT / "portabug" / "plot.py").read_text("utf-8"))]}
NAMED_TUPLE_METHODS = {"_replace", "_asdict", "_fields", "_field_defaults", "_make"}


def nodes(package, kind):
    return [node for tree in PACKAGES[package] for node in ast.walk(tree) if isinstance(node, kind)]


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


@pytest.mark.parametrize("package", PACKAGES)
def test_private_attributes_stay_in_their_package(package):
    attributes = nodes(package, ast.Attribute)
    own = {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
    own |= {node.name for node in nodes(package, ast.FunctionDef)}
    own |= {node.id for node in nodes(package, ast.Name) if isinstance(node.ctx, ast.Store)}
    assert {node.attr for node in attributes if is_private(node.attr)} <= own | NAMED_TUPLE_METHODS


@pytest.mark.parametrize("package", ["problems", "plot"])
def test_top_layer_uses_public_names_and_the_foundations(package):
    public = {*pb.__all__, *pb.operators.__all__, *pb.backend.__all__}
    exempt = f"portabug.{package}", "portabug._foundations"
    imported = {
        alias.name
        for node in nodes(package, ast.ImportFrom)
        if node.module.startswith("portabug") and not node.module.startswith(exempt)
        for alias in node.names
    }
    assert imported
    assert imported <= public


def test_core_asks_for_no_backend_by_name():
    names = {"numpy", "dask", "cupy", "torch", "jax"}
    found = [
        (package, ast.unparse(node))
        for package in PACKAGES
        if not package.startswith("portabug_")
        for node in nodes(package, ast.Call | ast.Compare)
        for part in ast.iter_child_nodes(node)
        if isinstance(part, ast.Constant) and part.value in names
    ]
    assert not found


def test_no_loose_modules_beside_the_public_ones():
    assert {file.name for file in (ROOT / "portabug").glob("*.py")} == {
        "__init__.py",
        "_pickles.py",
        "plot.py",
    }
