import os
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

from bssmf import bssmf, read
from bssmf._common import resources
from bssmf._files.unpack import size_limit
from bssmf_kernels.runtime import threads

MB = 10**6


@pytest.fixture
def container(tmp_path, monkeypatch):
    """Stand in for a host with 64 CPUs and 64 GB, on which this process holds 100 MB."""
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    host = SimpleNamespace(total=64_000 * MB, available=64_000 * MB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: host)
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: SimpleNamespace(rss=100 * MB))
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)

    def write(membership, files):
        for name, text in (files | {"membership": membership}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


def quota(folder, microseconds):
    return {f"{folder}/cpu.cfs_quota_us": microseconds, f"{folder}/cpu.cfs_period_us": 100_000}


@pytest.mark.parametrize(
    ("membership", "files", "cpus"),
    [
        ("", {}, 64),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "1000 100000"}, 1),
        ("0::/", {"cpu.max": "9900000 100000"}, 64),
        ("0::/pod/job", {"pod/cpu.max": "200000 100000", "pod/job/cpu.max": "800000 100000"}, 2),
        ("0::/my job", {"my job/cpu.max": "200000 100000"}, 2),
        ("0::/job", {"other/cpu.max": "200000 100000"}, 64),
        ("1:cpu:/", quota("cpu", -1), 64),
        ("2:cpuset:/\n1:cpu,cpuacct:/job\n0::/", quota("cpu,cpuacct/job", 400_000), 4),
        ("1:cpuacct,cpu:/docker/abc", quota("cpu", 400_000), 4),
    ],
)
def test_the_tightest_cpu_quota_is_respected(container, membership, files, cpus):
    container(membership, files)
    assert resources.usable_cpus() == cpus


def test_a_workers_share_is_respected(container, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "5")
    assert resources.usable_cpus() == 5


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs affinity masks")
def test_the_affinity_mask_is_respected():
    mask = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(mask)})
    try:
        assert resources.usable_cpus() == 1
    finally:
        os.sched_setaffinity(0, mask)


@pytest.mark.parametrize(("n_threads", "workers"), [(None, 3), (5, 5)])
def test_the_quota_reaches_the_kernels_unless_overridden(
    container, monkeypatch, n_threads, workers
):
    container("0::/", {"cpu.max": "300000 100000"})
    monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", 64)
    monkeypatch.setattr(threads, "numba_count", lambda: 64)
    with resources.computing(n_threads):
        assert threads.split(1000, 10**9).workers == workers


@pytest.mark.parametrize(
    ("membership", "files", "megabytes"),
    [
        ("0::/", {"memory.max": "max"}, 64_000),
        ("0::/", {"memory.max": 500 * MB}, 400),
        ("0::/", {"memory.max": 50 * MB}, 0),
        ("0::/pod/job", {"pod/memory.max": 500 * MB, "pod/job/memory.max": "max"}, 400),
        ("4:memory:/", {"memory/memory.limit_in_bytes": 2**63 - 4096}, 64_000),
        ("4:memory:/docker/abc", {"memory/memory.limit_in_bytes": 500 * MB}, 400),
    ],
)
def test_the_tightest_memory_limit_is_respected(container, membership, files, megabytes):
    container(membership, files)
    assert resources.free_memory() == megabytes * MB


@pytest.mark.parametrize(
    ("membership", "limit", "stat", "keys"),
    [
        ("0::/", "memory.max", "memory.stat", "anon shmem file"),
        (
            "4:memory:/",
            "memory/memory.limit_in_bytes",
            "memory/memory.stat",
            "total_rss total_shmem total_cache",
        ),
    ],
)
def test_other_processes_count_against_the_limit_and_cached_files_do_not(
    container, membership, limit, stat, keys
):
    lines = (f"{key} {size * MB}" for key, size in zip(keys.split(), (300, 20, 150), strict=True))
    container(membership, {limit: 500 * MB, stat: "\n".join(lines)})
    assert resources.free_memory() == 180 * MB


@pytest.mark.parametrize(
    ("membership", "files", "megabytes"),
    [
        ("0::/", {"memory.max": "max"}, 16_000),
        ("0::/pod/job", {"pod/memory.max": 400 * MB, "pod/job/memory.max": 800 * MB}, 100),
        ("4:memory:/", {"memory/memory.limit_in_bytes": 2**63 - 4096}, 16_000),
        ("4:memory:/docker/abc", {"memory/memory.limit_in_bytes": 400 * MB}, 100),
    ],
)
def test_a_file_may_take_a_quarter_of_the_tightest_limit(container, membership, files, megabytes):
    container(membership, files)
    assert size_limit() == megabytes * MB


def test_a_file_that_unpacks_past_the_containers_share_is_refused(container, tmp_path):
    np.savez_compressed(tmp_path / "X.npz", X=np.zeros((1000, 1000)))
    container("0::/", {"memory.max": 20 * MB})
    with pytest.raises(ValueError, match=r"5,000,000 bytes.*container"):
        read(tmp_path / "X.npz")


def test_a_fit_beyond_the_limit_is_refused(container):
    container("0::/", {"memory.max": 110 * MB})
    with pytest.raises(MemoryError, match=r"0\.01 GB is free"):
        bssmf(np.ones((2, 200_000)), 2)
