import pytest

from engine.numerics.cgroup import cpu_quota, free_memory, memory_limit

NONE_IN_V1 = "9223372036854771712"


def lay_out(root, membership, files):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": membership}).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")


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
    lay_out(tmp_path, membership, files)
    assert (cpu_quota(tmp_path), memory_limit(tmp_path)) == limits


@pytest.mark.parametrize(
    ("membership", "files", "free"),
    [
        ("0::/", {"memory.max": "max", "memory.stat": "anon 30"}, float("inf")),
        ("0::/", {"memory.max": "100", "memory.stat": "anon 30\nfile 60\nshmem 5"}, 65),
        (
            "3:memory:/",
            {
                "memory/memory.limit_in_bytes": "100",
                "memory/memory.stat": "rss 1\ntotal_cache 60\ntotal_rss 30",
            },
            70,
        ),
    ],
)
def test_cached_files_count_as_free_memory(tmp_path, membership, files, free):
    lay_out(tmp_path, membership, files)
    assert free_memory(tmp_path) == free
