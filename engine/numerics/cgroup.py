"""The limits that a container puts on this process, from version 1 or 2 of Linux's cgroups."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

ROOT = Path("/")
# Version 1 writes "no limit" as a number above this.
UNLIMITED_BYTES = 2**60


def cpu_quota(root: Path = ROOT) -> float | None:
    """In cores."""
    quotas = []
    for folder in _folders(root, "cpu"):
        microseconds = _numbers(folder / "cpu.max") or [
            *_numbers(folder / "cpu.cfs_quota_us"),
            *_numbers(folder / "cpu.cfs_period_us"),
        ]
        if len(microseconds) == 2 and min(microseconds) > 0:
            quota, period = microseconds
            quotas.append(quota / period)
    return min(quotas, default=None)


def memory_limit(root: Path = ROOT) -> int | None:
    """In bytes."""
    return min(_memory_limits(root).values(), default=None)


def free_memory(root: Path = ROOT) -> float:
    """The bytes left under the limit, or infinity. Cached files count as free: they give way."""
    limits = _memory_limits(root)
    return min((limit - _used_memory(folder) for folder, limit in limits.items()), default=math.inf)


def _memory_limits(root: Path) -> dict[Path, int]:
    return {
        folder: size
        for folder in _folders(root, "memory")
        for name in ("memory.max", "memory.limit_in_bytes")
        for size in _numbers(folder / name)
        if size < UNLIMITED_BYTES
    }


def _used_memory(folder: Path) -> int:
    with suppress(OSError, ValueError):
        sizes = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        names = ("anon", "shmem") if "anon" in sizes else ("total_rss", "total_shmem")
        return sum(int(sizes.get(name, 0)) for name in names)
    return 0


def _folders(root: Path, controller: str) -> Iterator[Path]:
    """This process's cgroup and those above it, whose limits hold for it too."""
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                mount = root / "sys/fs/cgroup" / (controllers and controller)
                yield from (mount / each for each in (own, *own.parents))


def _numbers(file: Path) -> list[int]:
    with suppress(OSError, ValueError):  # ValueError for "max"
        return list(map(int, file.read_text().split()))
    return []
