"""The limits that a container puts on this process, from version 1 or 2 of Linux's cgroups."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

ROOT = Path("/")


def cpu_quota(root: Path = ROOT) -> float | None:
    """In cores."""
    quotas = []
    for folder in _folders(root, "cpu"):
        found = _numbers(folder / "cpu.max") or [
            *_numbers(folder / "cpu.cfs_quota_us"),
            *_numbers(folder / "cpu.cfs_period_us"),
        ]
        if len(found) == 2 and min(found) > 0:
            quotas.append(found[0] / found[1])
    return min(quotas, default=None)


def memory_limit(root: Path = ROOT) -> int | None:
    files = (
        folder / name
        for folder in _folders(root, "memory")
        for name in ("memory.max", "memory.limit_in_bytes")
    )
    # Version 1 writes "none" as a huge number.
    return min((size for file in files for size in _numbers(file) if size < 2**60), default=None)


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
