"""Tests portabug on a GPU, and times it there against NumPy. It takes less than eight minutes.

It builds this checkout in a temporary folder, so it needs no install and no network. It needs
portabug's dependencies, those of its extra `test`, and CuPy or PyTorch.
"""

import argparse
import importlib.metadata
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
import tomllib
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TOTAL_SECONDS, TIMING_SECONDS = 465, 200
MOST_WORKERS = 8  # Each holds a context of its own on the GPU.


def is_installed(name):
    try:
        return bool(importlib.metadata.version(name))
    except importlib.metadata.PackageNotFoundError:
        return False


def require_dependencies():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    lines = project["dependencies"] + project["optional-dependencies"]["test"]
    names = (re.match(r"[\w-]+", line)[0] for line in lines)
    if missing := [name for name in names if not is_installed(name)]:
        sys.exit(f'Missing: {", ".join(missing)}. Run `pip install ".[test,cuda12]"` in {ROOT}.')


def build(folder):
    from hatchling.builders.wheel import WheelBuilder

    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(folder), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(folder)


def succeeds(arguments, folder, seconds):
    """Whether Python, with the build first on its path, ends well and in time."""
    paths = [
        str(folder),
        str(ROOT / "tests" / "helpers"),
        *filter(None, [os.environ.get("PYTHONPATH")]),
    ]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
    with subprocess.Popen([sys.executable, *arguments], cwd=ROOT, env=environment) as process:
        try:
            return process.wait(seconds) == 0
        except subprocess.TimeoutExpired:
            print(f"Stopped after {seconds:.0f} s.", flush=True)
            # On an interrupt, pytest ends its workers and reports what has failed so far.
            process.send_signal(signal.SIGINT if os.name == "posix" else signal.SIGTERM)
            try:
                process.wait(10)
            except subprocess.TimeoutExpired:
                process.kill()
            return False


def main():
    start, parser = time.monotonic(), argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--library",
        choices=["cupy", "torch-cuda", "cupy-stand-in"],
        default="cupy",
        help="the stand-in computes on the CPU, and only checks this command",
    )
    parser.add_argument("--small", action="store_true", help="time small problems")
    options = parser.parse_args()
    require_dependencies()
    timing = ["benchmarks/gpu_timing.py", options.library]
    workers = min(MOST_WORKERS, os.cpu_count() or 1)
    tests = ["-P", "-m", "pytest", "-q", f"-n{workers}", "--dist=worksteal", "-m", "shared"]

    with tempfile.TemporaryDirectory() as folder:
        build(folder)
        if not succeeds([*timing, "--look"], folder, 60):
            sys.exit("FAILED: there is no GPU that this library can use.")
        left = TOTAL_SECONDS - TIMING_SECONDS - (time.monotonic() - start)
        outcomes = {"the tests": succeeds([*tests, f"--backends={options.library}"], folder, left)}
        left = TOTAL_SECONDS - (time.monotonic() - start)
        outcomes["the timed runs"] = succeeds(timing + ["--small"] * options.small, folder, left)
    if failed := [name for name, is_good in outcomes.items() if not is_good]:
        sys.exit(f"FAILED: {' and '.join(failed)}.")
    print(f"\nAll passed, in {time.monotonic() - start:.0f} s.")


if __name__ == "__main__":
    main()
