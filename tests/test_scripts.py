"""The manual's programs and the examples run unchanged on each backend, and pass their checks."""

import functools
import runpy
import sys

import matplotlib.pyplot as plt
import pytest

import portabug as pb
from test_docs import CODE, ROOT

EXAMPLES = ROOT / "examples"
SIZES = {
    "allen_cahn": 32, "lyapunov": 64, "dnls": 32, "vlasov_poisson": 16, "radiative_transfer": 128,
    "lindblad": 40, "riccati": 40, "burgers": 500, "landau": 8, "diffusion_limit": 48,
    "finite_elements": 60, "two_species": 16, "kalman": 40, "two_stream": 8,
    "vorticity": 64,
}  # fmt: skip
MANY_STEPS = {
    "kalman", "two_species", "lindblad", "vlasov_poisson", "vorticity", "landau", "two_stream",
    "diffusion_limit", "tutorial.md", "extending.md",
}  # fmt: skip


def script(name):
    marks = [pytest.mark.long] * (name in SIZES or name == "tutorial.md")
    return pytest.param(name, marks=marks + [pytest.mark.many_steps] * (name in MANY_STEPS))


@pytest.fixture
def runs(lib, monkeypatch, tmp_path):
    """Makes the library the default backend. It yields the backends that the runs have ended on."""
    if lib.name == "strict":
        pytest.skip("its arrays are made to refuse NumPy's")
    ended, solve = set(), pb.solve

    def noted(members):
        members = members.values() if isinstance(members, dict) else members
        members = [members] if isinstance(members, pb.LowRank) else members
        ended.update(Y.__portabug_backend__().name for Y in members if isinstance(Y, pb.LowRank))

    def solved(*args, backend=lib.backend, **options):
        noted((solution := solve(*args, backend=backend, **options)).final)
        return solution

    class Integrator(pb.Integrator):
        def __init__(self, *args, backend=lib.backend, **options):
            super().__init__(*args, backend=backend, **options)
            noted(self.y)

    monkeypatch.setattr(pb, "solve", solved)
    monkeypatch.setattr(pb, "Integrator", Integrator)
    for name in "steps", "track":
        monkeypatch.setattr(pb, name, functools.partial(getattr(pb, name), backend=lib.backend))
    monkeypatch.chdir(tmp_path)
    yield ended
    plt.close("all")


@pytest.mark.scripts
@pytest.mark.parametrize("name", [script(name) for name in CODE if CODE[name]])
def test_page(lib, runs, name):
    code = "\n".join(CODE[name])
    if '"dask"' in code:
        pytest.importorskip("dask")
    if name == "tutorial.md":  # docs/pictures.py runs it at its full size.
        code = code.replace("n = 20_000", "n = 200")
    exec(compile(code, name, "exec"), {})
    assert lib.backend.name in runs or "pb.solve(" not in code or "backend=" in code


@pytest.mark.scripts
@pytest.mark.parametrize("name", [script(name) for name in SIZES])
def test_example(lib, runs, name, tmp_path, monkeypatch):
    options = ["-n", str(SIZES[name]), "--output", str(tmp_path), "--backend", lib.backend.name]
    monkeypatch.setattr(sys, "argv", [name, *options])
    monkeypatch.syspath_prepend(EXAMPLES)
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    assert runs == {lib.backend.name}
    assert (tmp_path / f"{name}.png").stat().st_size > 5000
