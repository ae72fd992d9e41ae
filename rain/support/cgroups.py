"""The limits that a container or a scheduler sets through Linux's control groups, v1 or v2."""

import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

ROOT = Path("/")  # where proc/ and sys/ are found


def _read(path: Path) -> str:
    """Return a file's text, or nothing: which files exist depends on the system."""
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""


def _numbers(*paths: Path) -> list[int]:
    """Return the numbers in the files, without the "max" and -1 that mean no limit."""
    return [int(word) for path in paths for word in _read(path).split() if word.isdecimal()]


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda found: chr(int(found[1], 8)), field)


def _folders(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's group and its visible ancestors, which all bind it."""
    groups: dict[str, PurePosixPath] = {}  # by controller, which is "" in v2
    for names, path in re.findall(r"^\d+:([^:\n]*):(.+)$", _read(ROOT / "proc/self/cgroup"), re.M):
        groups |= dict.fromkeys(names.split(","), PurePosixPath(path))
    mounts = re.findall(
        r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S* (\S+)$",
        _read(ROOT / "proc/self/mountinfo"),
        re.M,
    )
    for top, mount_point, kind, options in mounts:
        if kind == "cgroup" and controller not in options.split(","):
            continue
        # A container sees only part of the hierarchy, from the group `top` down.
        group = groups.get(controller if kind == "cgroup" else "")
        if group and group.is_relative_to(_unescaped(top)):
            below = group.relative_to(_unescaped(top))
            if ".." not in below.parts:
                mounted = ROOT / _unescaped(mount_point).lstrip("/")
                yield from (mounted / each for each in (below, *below.parents))


def cpu_quotas() -> dict[str, float]:
    """Return how many cores' worth of time each limited group may use, by its folder."""
    quotas = {}
    for folder in _folders("cpu"):
        files = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        match _numbers(*(folder / name for name in files)):
            case [quota, period] if period:
                quotas[str(folder)] = quota / period
    return quotas


def memory_limits() -> Iterator[tuple[int, int]]:
    """Yield each limit in bytes, with what its group holds beyond file cache, which gives way."""
    for folder in _folders("memory"):
        lines = re.findall(r"^(\w+) (\d+)$", _read(folder / "memory.stat"), re.M)
        statistics = {name: int(value) for name, value in lines}
        limits = _numbers(folder / "memory.max", folder / "memory.limit_in_bytes")
        if "hierarchical_memory_limit" in statistics:  # v1 tells of ancestors out of sight
            limits.append(statistics["hierarchical_memory_limit"])
        if limits:
            yield min(limits), statistics.get("anon", statistics.get("total_rss", 0))
