"""Checks. Plain `nox` runs lint, types and tests; `nox -l` lists the rest."""

import os
import tempfile
from pathlib import Path

import nox

nox.needs_version = ">=2025.2.9"
nox.options.sessions = ["lint", "types", "tests"]
nox.options.error_on_missing_interpreters = True
nox.options.reuse_venv = "yes"
nox.options.default_venv_backend = "uv|virtualenv"

PROJECT = nox.project.load_toml("pyproject.toml")
# PORTABUG_TORCH names another build, such as one from an index of CPU wheels.
TORCH = os.environ.get("PORTABUG_TORCH", "torch==2.13.0")
QUICK, IN_CI = "not (long or slow or s3)", "not (slow or s3)"
CONDA_FORGE = "--override-channels", "--channel", "conda-forge"
THREADED = "step", "kernel", "cluster", "device_path"


def pytest(session: nox.Session, backends: str, *selection: str) -> None:
    arguments = ["-nauto", "--dist=worksteal", f"--backends={backends}", *selection]
    # Tests start many processes, and uv compiles nothing, so each would compile SciPy anew.
    session.run("pytest", *arguments, *session.posargs, env={"PYTHONDONTWRITEBYTECODE": None})


@nox.session
def lint(session: nox.Session) -> None:
    """Ruff on all code, and the layers of the source."""
    session.install("ruff", "import-linter>=2.18", "-e", ".")
    session.run("lint-imports", "--no-cache", "--no-logo")
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")


@nox.session
def types(session: nox.Session) -> None:
    """Strict mypy, on the source."""
    session.install("mypy", "-e", ".")
    session.run("mypy")


@nox.session
def docs(session: nox.Session) -> None:
    """Build the manual into build/site. A broken link or docstring is an error."""
    # Ruff wraps the signatures.
    session.install("mkdocs>=1.6,<2", "pygments", "mkdocstrings[python]", "ruff")
    session.run("mkdocs", *(session.posargs or ["build"]), "--strict")


@nox.session
def tests(session: nox.Session) -> None:
    """The sessions numpy and array-api-strict."""
    session.notify("numpy", session.posargs)
    session.notify("array-api-strict", session.posargs)


@nox.session
def numpy(session: nox.Session) -> None:
    """The main suite, on NumPy."""
    session.install("-e", ".[test]")
    pytest(session, "numpy")


@nox.session
def passes(session: nox.Session) -> None:
    """The code of large matrices on small ones: by the compiled kernel, and by BLAS."""
    session.install("-e", ".[test]")
    pytest(session, "numpy", "--passes=kernel", "-m", f"(shared or stepping) and {QUICK}")
    pytest(session, "numpy", "--passes=blas", "-m", "shared")


@nox.session(reuse_venv=False, venv_backend="virtualenv")
def sanitizer(session: nox.Session) -> None:
    """The kernel's tests and the shared ones under GCC's AddressSanitizer."""
    flags = "-fsanitize=address,undefined -fno-sanitize-recover=all"
    session.install(".[test]", env={"CC": "gcc", "CFLAGS": flags, "LDFLAGS": flags})
    # Without the C++ library beside it, the sanitizer aborts at an exception in Matplotlib.
    session.env["LD_PRELOAD"] = ":".join(
        session.run("gcc", f"-print-file-name={name}", external=True, silent=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    )
    session.env["ASAN_OPTIONS"] = "detect_leaks=0"  # Python itself never frees some memory.
    chosen = f"(shared or stepping or kernel) and {QUICK}"
    session.run("pytest", "--capture=sys", "--backends=numpy", "--passes=kernel", "-m", chosen)


@nox.session
def long(session: nox.Session) -> None:
    """Step control under most methods, and other tests that take some seconds each."""
    session.install("-e", ".[test]")
    pytest(session, "numpy", "-m", "long and not slow")


@nox.session(venv_backend="virtualenv")  # For PyTorch, as in the session `torch`.
def slow(session: nox.Session) -> None:
    """The longest runs, more seeds for tolerances, stores and faults, and more on a cluster."""
    session.install(TORCH, "-e", ".[test,dask]")
    pytest(session, "numpy", "-m", "slow")
    pytest(session, "numpy", "--passes=kernel", "-m", f"{IN_CI} and not cluster")
    pytest(session, "dask,torch", "-m", "many_steps")
    pytest(session, "distributed", "-m", "many_trips")


@nox.session(name="array-api-strict")
def strict(session: nox.Session) -> None:
    """The shared tests, on a device that is not the host."""
    session.install("-e", ".[test]")
    pytest(session, "strict", "-m", "shared")


@nox.session
def dask(session: nox.Session) -> None:
    """The shared tests, Dask's own and the shorter scripts, on local threads."""
    session.install("-e", ".[test,dask]")
    pytest(session, "dask", "-m", "(shared or dask or scripts) and not (cluster or many_steps)")


@nox.session
def distributed(session: nox.Session) -> None:
    """The conformance suite on a cluster of processes, and failures of workers."""
    session.install("-e", ".[test,dask]")
    pytest(session, "distributed", "-m", "shared and conformance and not many_trips")
    pytest(session, "numpy", "-m", "cluster and not slow")


@nox.session
def s3(session: nox.Session) -> None:
    """Stores on an S3 server, which is moto's on this machine."""
    session.install("moto[server]", "s3fs", "-e", ".[test,dask]")
    pytest(session, "numpy", "-m", "s3")


@nox.session(venv_backend="micromamba|mamba|conda", python="3.12", venv_params=CONDA_FORGE)
def seaweedfs(session: nox.Session) -> None:
    """The same on a server from conda-forge, which refuses and lists in other ways."""
    session.conda_install(*CONDA_FORGE, "seaweedfs")
    session.install("s3fs", "-e", ".[test,dask]")
    session.run("pytest", "--backends=numpy", "--s3=seaweedfs", "-m", "s3", *session.posargs)


@nox.session
def cupy(session: nox.Session) -> None:
    """CuPy without a GPU: its own classes, and then the GPU's checks on a stand-in."""
    session.install("cupy-cuda12x", "-e", ".[test,dask]")  # Without the CUDA libraries.
    # Separate processes, because the stand-in changes CuPy.
    pytest(session, "numpy", "-m", "cupy")
    session.run("python", "benchmarks/gpu.py", "--library=cupy-stand-in", "--small")
    pytest(session, "cupy-stand-in", "-m", "scripts")


@nox.session
def gpu(session: nox.Session) -> None:
    """Tests, timings and the manual's programs on a GPU. PORTABUG_CUDA is 12 or 13."""
    session.install("-e", f".[test,cuda{os.environ.get('PORTABUG_CUDA', '12')}]")
    session.run("python", "benchmarks/gpu.py")
    pytest(session, "cupy", "-m", "scripts")


@nox.session(venv_backend="virtualenv")  # uv ignores the places where pip is told to look.
def torch(session: nox.Session) -> None:
    """The shared tests and the shorter scripts on PyTorch's CPU tensors."""
    session.install(TORCH, "-e", ".[test,dask]")
    pytest(session, "torch", "-m", "(shared or scripts) and not many_steps")


@nox.session
def jax(session: nox.Session) -> None:
    """The conformance suite on JAX's CPU arrays."""
    session.install("jax", "-e", ".[test]")
    pytest(session, "jax", "-m", "shared and conformance")


@nox.session(python=nox.project.python_versions(PROJECT))
def pythons(session: nox.Session) -> None:
    """The main suite on each supported Python."""
    session.install("-e", ".[test]")
    pytest(session, "numpy,strict", "-m", IN_CI)


@nox.session(python="3.11")
def oldest(session: nox.Session) -> None:
    """The oldest versions that pyproject.toml admits."""
    extras = PROJECT["project"]["optional-dependencies"]
    declared = PROJECT["project"]["dependencies"] + extras["test"] + extras["dask"]
    oldest = [line.replace(">=", "==") for line in declared]
    session.install(*oldest, "pyparsing<3.3", "-e", ".")  # A later one warns about that Matplotlib.
    pytest(session, "numpy,strict,dask", "-m", f"{QUICK} and not cluster")


@nox.session(reuse_venv=False, venv_backend="virtualenv")
def package(session: nox.Session) -> None:
    """The wheel and the git URL each install without extras, also where no compiler works."""
    script = (
        "import importlib.resources, importlib.util, sys, numpy, portabug as pb, portabug_numpy;"
        "assert 'site-packages' in pb.__file__ and not importlib.util.find_spec('backends');"
        "assert importlib.resources.files(pb).joinpath('py.typed').is_file();"
        "assert (portabug_numpy.kernel_name() == 'blas') == (sys.argv[1] == 'false');"
        "y0 = pb.LowRank.from_factors(numpy.arange(5000), [1, 2]);"
        "assert abs(pb.solve(lambda t, Y: -Y, (0, 1), y0).final[2, 1] - 1.4715178) < 1e-5"
    )
    root = Path.cwd()
    with tempfile.TemporaryDirectory() as folder, session.chdir(folder):
        session.run("python", "-m", "pip", "wheel", "-q", "--no-deps", str(root))
        wheel, url = str(next(Path().glob("*.whl"))), f"git+{root.as_uri()}"
        for source, compiler in (wheel, "cc"), (url, "cc"), (url, "false"):
            session.install(source, env={"CC": compiler})
            said = session.run("python", "-c", script, compiler, silent=True)
            if ("without its compiled kernel" in said) != (compiler == "false"):
                session.error(f"with CC={compiler}, the first run printed {said!r}")
            session.run("python", "-m", "pip", "uninstall", "-qy", "portabug")


@nox.session(venv_backend="virtualenv")
def benchmarks(session: nox.Session) -> None:
    """Speed and memory. Name scripts after `--` to run only those. Missed targets are marked."""
    session.install("pymor>=2026.1", "qutip>=5.3", "-e", ".[dask,io,plot]")
    names = session.posargs or [
        "step",
        "kernel",
        "scipy_race",
        "nonlinear",
        "scaling",
        "memory",
        "vlasov",
        "plasma",
        "control",
        "outputs",
        "tolerance",
        "precision",
        "cluster",
        "stiff",
        "implicit",
        "stiffness",
        "equations",
        "structure",
        "device_path",
    ]
    if "device_path" in names:
        session.install(TORCH, "cupy-cuda12x")
    for name in names:
        # The scripts that compare one thread with two set the count themselves.
        one = dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"], "1")
        session.run("python", f"benchmarks/{name}.py", env=None if name in THREADED else one)
