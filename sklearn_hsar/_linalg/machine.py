"""How much memory this process may use, on Linux, macOS and Windows."""

import ctypes
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

_UNKNOWN = 16e9


@cache
def total_memory() -> float:
    return min(
        [physical_memory(), *cgroup_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))]
    )


def physical_memory() -> float:
    with suppress(AttributeError, ValueError, OSError, subprocess.SubprocessError):
        if sys.platform == "win32":
            # MEMORYSTATUSEX: its own size, and then the physical total.
            status = (ctypes.c_uint64 * 8)(64)
            if ctypes.windll.kernel32.GlobalMemoryStatusEx(status):
                return float(status[1])
        if sys.platform == "darwin":
            return float(subprocess.check_output(["/usr/sbin/sysctl", "-n", "hw.memsize"]))
    with suppress(AttributeError, ValueError, OSError):
        return float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return _UNKNOWN


def cgroup_limits(membership: Path, root: Path) -> Iterator[float]:
    """Of the process's group and of every group above it, in either version of cgroups."""
    groups = ["/"]
    with suppress(OSError):
        entries = (line.split(":", 2) for line in membership.read_text().splitlines())
        groups += [path for _, kinds, path in entries if not kinds or "memory" in kinds.split(",")]
    for group in (PurePosixPath(path.lstrip("/")) for path in groups):
        for level in (group, *group.parents):
            for file in (
                root / level / "memory.max",
                root / "memory" / level / "memory.limit_in_bytes",
            ):
                with suppress(OSError, ValueError):
                    yield float(file.read_text())
