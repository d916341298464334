"""What the machine grants this process."""

import contextlib
import os
import sys
from functools import cache
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")
# For Windows, which has no sysconf.
_MEMORY_IF_UNKNOWN = 2**37


def _group_limits() -> list[int]:
    """Those of a container or a batch job: of its control group, and of the groups above it."""
    limits = []
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2].lstrip("/"))
            for level in group, *group.parents:
                newer, older = _CGROUPS / level, _CGROUPS / "memory" / level
                for file in newer / "memory.max", older / "memory.limit_in_bytes":
                    with contextlib.suppress(OSError, ValueError):
                        limits.append(int(file.read_text()))
    return limits


@cache
def _granted() -> int:
    try:
        installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        installed = _MEMORY_IF_UNKNOWN
    return min([installed, *_group_limits()])


def host_memory() -> int:
    """The bytes that this process may use at most."""
    if sys.platform == "win32":
        return _granted()
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return _granted() if limit == resource.RLIM_INFINITY else min(limit, _granted())
