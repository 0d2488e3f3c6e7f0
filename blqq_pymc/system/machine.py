"""The cores and memory that this process may use: the machine's, or less inside a container or batch job.

Linux sets such limits on control groups, of version 1 or 2. A group's limit binds every group below it.
"""

import math
import os
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

PROCESS = Path("/proc/self")
# By version: the files of a group's limit and use, and the prefix of its subtree's lines in memory.stat.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


def available_cores() -> int:
    """The cores that this process may run on, or its CPU quota rounded up if that is less."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for group in _groups(PROCESS, "cpu"):
        quota = _numbers(group / "cpu.max") or _numbers(
            group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us"
        )
        if len(quota) == 2 and min(quota) > 0:
            cores = min(cores, math.ceil(quota[0] / quota[1]))
    return cores


def total_memory() -> int:
    """In bytes."""
    import psutil

    physical = psutil.virtual_memory().total
    return min([physical, *(limit for limit, *_ in _memory_limits())])


def free_memory() -> int:
    """In bytes. Cached files count as free, since the kernel drops them when memory is wanted."""
    import psutil

    free = psutil.virtual_memory().available
    for limit, usage, prefix in _memory_limits():
        pattern = rf"^{prefix}(?:in)?active_file (\d+)$"
        cached = sum(map(int, re.findall(pattern, _text(usage.with_name("memory.stat")), re.MULTILINE)))
        free = min(free, limit - max(sum(_numbers(usage)) - cached, 0))
    return max(free, 0)


def _memory_limits() -> Iterator[tuple[int, Path, str]]:
    for group in _groups(PROCESS, "memory"):
        for limit_file, usage_file, prefix in _MEMORY_FILES:
            for limit in _numbers(group / limit_file):
                yield limit, group / usage_file, prefix


@cache
def _groups(process: Path, controller: str) -> list[Path]:
    """The folders of the process's control group and of those above it, as far up as they are mounted."""
    own = {}
    for controllers, path in re.findall(r"^\d+:([^:\n]*):(.*)$", _text(process / "cgroup"), re.MULTILINE):
        if not controllers or controller in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    mounts = r"^(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) \S* (\S+)$"
    folders = []
    for root, point, kind, options in re.findall(mounts, _text(process / "mountinfo"), re.MULTILINE):
        if kind in own and (kind == "cgroup2" or controller in options.split(",")):
            # A container may be shown its own group at the mount point, under a name from outside.
            top = _unescaped(root)
            below = own[kind].relative_to(top) if own[kind].is_relative_to(top) else PurePosixPath()
            folders += [Path(_unescaped(point), part) for part in (below, *below.parents)]
    return folders


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _numbers(*files: Path) -> list[int]:
    """Empty unless they hold only counts: no limit is written as "max" or -1."""
    words = " ".join(map(_text, files)).split()
    return [int(word) for word in words] if all(word.isdecimal() for word in words) else []


def _text(file: Path) -> str:
    try:
        return os.fsdecode(file.read_bytes())
    except OSError:
        return ""
