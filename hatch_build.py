"""Compiles the NumPy adapter's kernel during an install, or leaves it out if that fails."""

import shutil
import sysconfig
import tempfile
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from setuptools import Distribution, Extension


def compiled(source: Path, folder: Path) -> Path:
    extension = Extension(
        "_compiled",
        [str(source)],
        extra_compile_args=["-O3", "-g0", "-ffp-contract=fast", "-pthread"],
        extra_link_args=["-pthread"],
        py_limited_api=True,
    )
    command = Distribution({"ext_modules": [extension]}).get_command_obj("build_ext")
    command.build_lib = command.build_temp = str(folder)
    command.ensure_finalized()
    command.run()
    return Path(command.get_ext_fullpath(extension.name))


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict) -> None:
        self._folder = Path(tempfile.mkdtemp())
        package = Path(self.root, "backends", "portabug_numpy")
        try:
            library = compiled(package / "kernel" / "module.c", self._folder)
        except Exception as error:  # Each platform has its own ways to lack a compiler.
            self.app.display_warning(f"portabug will use BLAS, not its compiled kernel: {error}")
            return
        if version == "editable":
            # A running process may have the old file mapped, so it must not be overwritten.
            (package / library.name).unlink(missing_ok=True)
            shutil.copy(library, package)
        else:
            platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data["force_include"][str(library)] = f"{package.name}/{library.name}"
            build_data.update(pure_python=False, tag=f"cp311-abi3-{platform}")

    def finalize(self, version: str, build_data: dict, artifact_path: str) -> None:
        shutil.rmtree(self._folder)
