"""The build hook, for platforms other than this one."""

import runpy
import sysconfig
from pathlib import Path

import pytest
from packaging.tags import mac_platforms

HOOK = runpy.run_path(str(Path(__file__).parents[2] / "hatch_build.py"))


@pytest.mark.parametrize(
    ("version", "machine"), [((14, 6), "arm64"), ((10, 13), "x86_64"), ((26, 1), "arm64")]
)
def test_an_installer_on_macos_takes_the_wheel(version, machine):
    for platform in "macosx-{}.{}-{}", "macosx-{}.{}-universal2":
        tag = HOOK["platform_tag"](platform.format(*version, machine))
        assert tag in set(mac_platforms(version, machine))


def test_free_threaded_python_gets_a_note_in_place_of_the_kernel(tmp_path, monkeypatch):
    monkeypatch.setitem(sysconfig.get_config_vars(), "Py_GIL_DISABLED", 1)
    assert "free-threaded" in HOOK["built"](tmp_path / "module.c", tmp_path).read_text()
