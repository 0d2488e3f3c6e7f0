import os
from types import SimpleNamespace

import pytest

import blqq_pymc as bq
from blqq_pymc.models import limits
from blqq_pymc.system import machine, threads
from blqq_pymc.tables.sources import memory

GB = 10**9
UNLIMITED_V1 = 9223372036854771712


@pytest.fixture
def container(tmp_path, monkeypatch):
    """Lays out control groups, on a machine with 16 cores and 64 GB, of which 50 are free."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(16)), raising=False)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=64 * GB, available=50 * GB))
    monkeypatch.setattr(machine, "PROCESS", tmp_path)

    def lay_out(membership, mounts, files):
        lines = ["22 1 8:1 / / rw,relatime shared:1 - ext4 /dev/sda1 rw"]
        for folder, (root, controllers) in mounts.items():
            point = (tmp_path / folder).as_posix().replace(" ", r"\040")
            kind = f"cgroup cgroup rw,{controllers}" if controllers else "cgroup2 cgroup2 rw,nsdelegate"
            lines.append(f"30 22 0:26 {root} {point} rw,nosuid shared:4 - {kind}")
        for name, text in {"cgroup": membership, "mountinfo": "\n".join(lines), **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return lay_out


def found():
    return threads.available_cores(), machine.total_memory() / GB, machine.free_memory() / GB


def test_without_control_groups_the_machine_is_the_limit(container):
    assert found() == (16, 64, 50)


def test_version_2_takes_the_least_limit_up_the_hierarchy(container):
    files = {
        "all groups/job/cpu.max": "250000 100000",
        "all groups/job/memory.max": 8 * GB,
        "all groups/job/memory.current": 7 * GB,
        "all groups/job/memory.stat": f"file {3 * GB}\nshmem {GB}\ninactive_file {GB}\nactive_file {GB}",
        "all groups/job/step/cpu.max": "800000 100000",
        "all groups/job/step/memory.max": 6 * GB,
        "all groups/job/step/memory.current": GB,
        "all groups/job/step/task/cpu.max": "max 100000",
        "all groups/job/step/task/memory.max": "max",
        "all groups/other/memory.max": GB,
    }
    container("0::/job/step/task", {"all groups": ("/", "")}, files)
    assert found() == (3, 6, 8 - (7 - 2))


@pytest.mark.parametrize(
    ("group", "root", "below"),
    [("/docker/a:b", "/", "docker/a:b/"), ("/docker/a", "/docker/a", ""), ("/", "/", ""), ("/a", "/b", "")],
    ids=["host", "bind-mounted", "namespace", "renamed"],
)
def test_version_1_beside_an_empty_version_2(container, group, root, below):
    files = {
        "cpu/cpu.cfs_quota_us": -1,
        "cpu/cpu.cfs_period_us": 100_000,
        "memory/memory.limit_in_bytes": UNLIMITED_V1,
    } | {
        f"cpu/{below}cpu.cfs_quota_us": 20_000,
        f"cpu/{below}cpu.cfs_period_us": 100_000,
        f"memory/{below}memory.limit_in_bytes": 4 * GB,
        f"memory/{below}memory.usage_in_bytes": 4 * GB,
        f"memory/{below}memory.stat": f"active_file 5\ntotal_inactive_file {GB}\ntotal_active_file {2 * GB}",
    }
    mounts = {"cpu": (root, "cpu,cpuacct"), "memory": (root, "memory"), "unified": ("/", "")}
    container(f"5:cpu,cpuacct:{group}\n4:memory:{group}\n3:cpuset:/else\n0::/", mounts, files)
    assert found() == (1, 4, 3)


@pytest.mark.parametrize(
    ("quota", "limit"), [("max 100000", "max"), ("3200000 100000", 100 * GB), ("", ""), ("1 0", "much")]
)
def test_absent_generous_or_unreadable_limits_leave_the_machines(container, quota, limit):
    container("0::/", {"groups": ("/", "")}, {"groups/cpu.max": quota, "groups/memory.max": limit})
    assert found() == (16, 64, 50)


def test_models_and_tables_are_refused_by_the_containers_memory(container):
    container("0::/", {"groups": ("/", "")}, {"groups/memory.max": 2 * GB, "groups/memory.current": GB})
    limits.require_memory("This", GB // 5, "")
    memory.require_memory(GB // 2, "This", "")
    with pytest.raises(bq.InputError, match=r"has 2\.0 GB"):
        limits.require_memory("This", GB // 2, "")
    with pytest.raises(bq.InputError, match=r"1\.00 GB is free"):
        memory.require_memory(3 * GB // 2, "This", "")


def test_overlapping_limits_on_blas_hold_to_the_last_and_are_then_lifted():
    def blas_threads():
        return {library["num_threads"] for library in threads._controller().select(user_api="blas").info()}

    with threads._controller().limit(limits=2, user_api="blas"):
        first, second = threads.single_threaded_blas(), threads.single_threaded_blas()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        during = blas_threads()
        second.__exit__(None, None, None)
        assert (during, blas_threads()) == ({1}, {2})
