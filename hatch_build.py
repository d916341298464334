"""Compiles the NumPy adapter's kernel during an install, or leaves it out if that fails."""

import re
import shutil
import sysconfig
import tempfile
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from setuptools import Distribution, Extension

NOTE = "unbuilt.txt"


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


def platform_tag(platform: str) -> str:
    # Since macOS 11, installers know only the major versions.
    platform = re.sub(r"^macosx-(?!10\.)(\d+)[\d.]*", r"macosx-\1.0", platform)
    return re.sub("[-. ]", "_", platform)


def built(source: Path, folder: Path) -> Path:
    """The kernel, or else a note of the reason, which the adapter shows when it is first used."""
    reason = "free-threaded Python lacks the stable ABI that it is built for"
    if not sysconfig.get_config_var("Py_GIL_DISABLED"):
        try:
            return compiled(source, folder)
        except Exception as error:  # Each platform has its own ways to lack a compiler.
            reason = f"it was not built ({str(error)[-200:]}). Install again with a C compiler"
    (note := folder / NOTE).write_text(reason, "utf-8")
    return note


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict) -> None:
        self._folder = Path(tempfile.mkdtemp())
        package = Path(self.root, "backends", "portabug_numpy")
        result = built(package / "kernel" / "module.c", self._folder)
        if version == "editable":
            # A running process may have the old file mapped, so it must not be overwritten.
            for name in result.name, NOTE:
                (package / name).unlink(missing_ok=True)
            shutil.copy(result, package)
            return
        build_data["force_include"][str(result)] = f"{package.name}/{result.name}"
        if result.name != NOTE:
            tag = f"cp311-abi3-{platform_tag(sysconfig.get_platform())}"
            build_data.update(pure_python=False, tag=tag)

    def finalize(self, version: str, build_data: dict, artifact_path: str) -> None:
        shutil.rmtree(self._folder)
