import pytest

from engine.numerics.cgroup import cpu_quota, memory_limit

NONE_IN_V1 = "9223372036854771712"


@pytest.mark.parametrize(
    ("membership", "files", "limits"),
    [
        ("0::/", {"cpu.max": "150000 100000", "memory.max": "1000"}, (1.5, 1000)),
        ("0::/", {"cpu.max": "max 100000", "memory.max": "max"}, (None, None)),
        (
            "0::/pod/own",
            {
                "pod/cpu.max": "50000 100000",
                "pod/own/cpu.max": "max 100000",
                "pod/memory.max": "9",
                "pod/own/memory.max": "7",
            },
            (0.5, 7),
        ),
        (
            "4:cpu,cpuacct:/docker/a\n3:memory:/docker/a",
            {
                "cpu/cpu.cfs_quota_us": "200000",
                "cpu/cpu.cfs_period_us": "100000",
                "memory/memory.limit_in_bytes": "5",
            },
            (2, 5),
        ),
        (
            "4:cpu:/\n3:memory:/",
            {
                "cpu/cpu.cfs_quota_us": "-1",
                "cpu/cpu.cfs_period_us": "100000",
                "memory/memory.limit_in_bytes": NONE_IN_V1,
            },
            (None, None),
        ),
    ],
)
def test_limits_of_either_version(tmp_path, membership, files, limits):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert (cpu_quota(tmp_path), memory_limit(tmp_path)) == limits
