"""Read the limits on CPU time and memory that a container or a batch scheduler sets.

Linux keeps them in control groups (cgroups), which form a tree of folders. Version 1 has a tree for
each controller, such as "cpu" or "memory", and version 2 has one tree for all.
"""

import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

ROOT = Path("/")  # where proc/ and sys/ are found
_ALL_CONTROLLERS = ""  # how /proc/self/cgroup names the one tree of version 2
#: A line of /proc/self/cgroup: the controllers, and this process's group in their tree.
_MEMBERSHIP = re.compile(r"^\d+:([^:\n]*):(.+)$", re.MULTILINE)
#: A line of /proc/self/mountinfo: the group that is mounted, where, its file system and options.
_MOUNT = re.compile(r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S* (\S+)$", re.MULTILINE)


def _read(path: Path) -> str:
    """Return a file's text, or "" if it cannot be read. Which files exist varies by system."""
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""


def _numbers(*paths: Path) -> list[int]:
    """Return the numbers in the files, without the "max" and -1 that mean no limit."""
    return [int(word) for path in paths for word in _read(path).split() if word.isdecimal()]


def _unescaped(field: str) -> str:
    """Return a path from mountinfo, which writes characters such as spaces in octal."""
    return re.sub(r"\\([0-7]{3})", lambda found: chr(int(found[1], 8)), field)


def _own_groups() -> dict[str, PurePosixPath]:
    """Return the group that this process is in, by controller."""
    groups = {}
    for controllers, group in _MEMBERSHIP.findall(_read(ROOT / "proc/self/cgroup")):
        for controller in controllers.split(","):
            groups[controller] = PurePosixPath(group)
    return groups


def _folders(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's group and its visible ancestors, which all limit it."""
    groups = _own_groups()
    mounts = _MOUNT.findall(_read(ROOT / "proc/self/mountinfo"))
    for mounted_group, mount_point, file_system, options in mounts:
        if file_system == "cgroup2":
            group = groups.get(_ALL_CONTROLLERS)
        elif controller in options.split(","):
            group = groups.get(controller)
        else:
            continue
        # A container sees only part of the tree, from the mounted group down.
        top = _unescaped(mounted_group)
        if group is None or not group.is_relative_to(top):
            continue
        below_top = group.relative_to(top)
        if ".." in below_top.parts:
            continue
        top_folder = ROOT / _unescaped(mount_point).lstrip("/")
        for level in (below_top, *below_top.parents):
            yield top_folder / level


def cpu_quotas() -> dict[str, float]:
    """Return how many cores' worth of time each limited group may use, by its folder."""
    quotas = {}
    for folder in _folders("cpu"):
        # Version 2 has the quota and its period in the first file, and version 1 in the other two.
        numbers = _numbers(
            folder / "cpu.max", folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us"
        )
        match numbers:
            case [quota, period] if period:
                quotas[str(folder)] = quota / period
    return quotas


def memory_limits() -> Iterator[tuple[int, int]]:
    """Yield the limit of each limited group, and the memory that it now holds, both in bytes.

    Cached files do not count as held, since the kernel drops them when memory is needed.
    """
    for folder in _folders("memory"):
        lines = re.findall(r"^(\w+) (\d+)$", _read(folder / "memory.stat"), re.MULTILINE)
        statistics = {name: int(value) for name, value in lines}
        limits = _numbers(folder / "memory.max", folder / "memory.limit_in_bytes")
        if "hierarchical_memory_limit" in statistics:  # version 1's limit from hidden ancestors
            limits.append(statistics["hierarchical_memory_limit"])
        if limits:
            held = statistics.get("anon", statistics.get("total_rss", 0))  # version 2's, or 1's
            yield min(limits), held
