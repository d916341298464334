"""Checks. Plain `nox` runs lint, types and tests; `nox -l` lists the rest."""

import nox

nox.options.sessions = ["lint", "types", "tests"]
nox.options.reuse_venv = "yes"


@nox.session
def lint(session: nox.Session) -> None:
    """Ruff, on all code."""
    session.install("ruff")
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")


@nox.session
def types(session: nox.Session) -> None:
    """Strict mypy, on the source."""
    session.install("mypy", "types-tqdm", "-e", ".[test]")
    session.run("mypy")


@nox.session
def tests(session: nox.Session) -> None:
    """The whole suite on NumPy, and the shared part on array-api-strict."""
    session.install("-e", ".[test]")
    session.run("pytest", "-n", "auto", *session.posargs)
