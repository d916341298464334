"""The first release, unpacked from this repository's history to run in a process of its own."""

import io
import os
import subprocess
import tarfile
import tempfile
from contextlib import contextmanager
from pathlib import Path

RELEASE = "f972932"


@contextmanager
def unpacked():
    """Its folder, and an environment in which Python imports it."""
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=Path(__file__).parents[1])
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        paths = os.pathsep.join([folder, f"{folder}/backends"])
        yield folder, os.environ | {"PYTHONPATH": paths}
