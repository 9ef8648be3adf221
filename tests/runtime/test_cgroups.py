"""Memory limits, on stand-ins for Linux's files."""

import os

import pytest

from sklearn_csgp._runtime import memory
from sklearn_csgp._runtime.cgroups import room_in_groups

VERSIONS = {
    1: (
        "4:cpu,memory:",
        "cgroup cgroup rw,cpu,memory",
        ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    ),
    2: ("0::", "cgroup2 cgroup2 rw", ("memory.max", "memory.current", "")),
}


def machine(folder, version, group, mounted, figures):
    prefix, system, (limit, usage, cache) = VERSIONS[version]
    (folder / "cgroup").write_text(f"7:pids:/elsewhere\n{prefix}{group}\n")
    (folder / "mountinfo").write_text(
        f"20 1 8:1 / / rw - ext4 /dev/root rw\n"
        f"36 20 0:33 {mounted} {folder}/fs rw shared:9 - {system}\n"
    )
    for name, (allowed, used, cached) in figures.items():
        (own := folder / "fs" / name).mkdir(parents=True, exist_ok=True)
        (own / limit).write_text(f"{allowed}\n")
        (own / usage).write_text(f"{used}\n")
        (own / "memory.stat").write_text(
            f"{cache}active_anon 77\n{cache}active_file {cached * 4 // 5}\n"
            f"{cache}inactive_file {cached // 5}\n"
        )
    return folder


@pytest.mark.parametrize("version", VERSIONS)
def test_a_jobs_limit_is_found_above_the_process_and_counts_its_siblings(version, tmp_path):
    figures = {"slurm/job": (4000, 3000, 500), "slurm/job/task": ("max", 100, 0)}
    assert room_in_groups(machine(tmp_path, version, "/slurm/job/task", "/", figures)) == [1500]


@pytest.mark.parametrize("version", VERSIONS)
def test_a_container_that_mounts_only_its_own_group(version, tmp_path):
    folder = machine(tmp_path, version, "/docker/abc", "/docker/abc", {"": (900, 200, 0)})
    assert room_in_groups(folder) == [700]


def test_mount_points_may_have_any_name(tmp_path):
    (folder := tmp_path / os.fsdecode(b"caf\xe9 au lait")).mkdir()
    machine(tmp_path, 2, "/", "/", {"": (900, 200, 0)})
    (tmp_path / "fs").rename(folder / "fs")
    listed = os.fsencode(folder).replace(b" ", b"\\040")
    (tmp_path / "mountinfo").write_bytes(b"36 20 0:33 / %s/fs rw - cgroup2 cgroup2 rw\n" % listed)
    assert room_in_groups(tmp_path) == [700]


def test_a_system_without_groups(tmp_path):
    assert room_in_groups(tmp_path) == []


def test_the_tightest_group_refuses(monkeypatch):
    monkeypatch.setattr(memory, "room_in_groups", lambda: [9e9, 2e8])
    with pytest.raises(MemoryError, match=r"0\.2 GB is available"):
        memory.require_memory(3e8, "This", "Do less.")
