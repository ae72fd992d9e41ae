"""Cores and memory, on a 64-core host whose /proc and /sys the tests write."""

import os
import sys
from contextlib import ExitStack
from pathlib import Path
from subprocess import PIPE, Popen
from types import SimpleNamespace
from unittest.mock import Mock

import psutil
import pytest

from rain.study.cost import Cost, totals
from rain.support import cgroups
from rain.support.cores import CoreShare, core_count, memory_available
from rain.sweeps.cluster import start_private

GB = 10**9
FREE = 500 * GB  # on the host
OWN = GB  # held by this process
UNLIMITED_V1 = 9223372036854771712
# /proc/self/mountinfo, under each version of control groups.
V2 = "30 23 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
V1 = """\
32 23 0:29 / /sys/fs/cgroup rw - tmpfs tmpfs rw,mode=755
33 32 0:30 {top} /sys/fs/cgroup/cpu,cpuacct rw master:11 - cgroup cgroup rw,cpu,cpuacct
35 32 0:32 {top} /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset
36 32 0:33 {top} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory
42 32 0:39 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw
"""


def v1_groups(path):
    return f"4:memory:{path}\n3:cpuset:/\n2:cpu,cpuacct:{path}\n0::/\n"


def v1_quota(folder, microseconds):
    base = f"cpu,cpuacct/{folder}/cpu.cfs"
    return {f"{base}_quota_us": microseconds, f"{base}_period_us": 100_000}


POD = "0::/\n", V2, {"cpu.max": "200000 100000", "memory.max": 4 * GB}
# What /proc/self/cgroup, /proc/self/mountinfo and /sys/fs/cgroup hold; then cores and bytes.
SYSTEMS = {
    "no control groups": (None, None, {}, 64, FREE + OWN),
    "v2, no limits": ("0::/\n", V2, {"cpu.max": "max 100000", "memory.max": "max"}, 64, FREE + OWN),
    "v2 pod": (*POD, 2, 4 * GB),
    "half a core": ("0::/\n", V2, {"cpu.max": "50000 100000"}, 1, FREE + OWN),
    "2.5 cores": ("0::/\n", V2, {"cpu.max": "125000 50000"}, 2, FREE + OWN),
    "quota beyond the host": ("0::/\n", V2, {"cpu.max": "9900000 100000"}, 64, FREE + OWN),
    "v2 job, limited by its ancestors and not its neighbour": (
        "0::/slurm/job_7/step_0\n",
        V2,
        {
            "slurm/job_7/step_0/cpu.max": "800000 100000",
            "slurm/job_7/step_0/memory.max": "max",
            "slurm/job_7/memory.max": 8 * GB,
            "slurm/cpu.max": "300000 100000",
            "slurm/job_8/cpu.max": "100000 100000",
            "slurm/job_8/memory.max": GB,
        },
        3,
        8 * GB,
    ),
    "v2, where other processes hold 2 GB": (
        "0::/\n",
        V2,
        {"memory.max": 8 * GB, "memory.stat": f"anon {2 * GB + OWN}\nfile {5 * GB}"},
        64,
        6 * GB,
    ),
    "v1 job": (
        v1_groups("/slurm/job_7"),
        V1.format(top="/"),
        {
            **v1_quota("slurm/job_7", -1),
            **v1_quota("slurm", 400_000),
            "memory/memory.limit_in_bytes": UNLIMITED_V1,
            "memory/slurm/job_7/memory.limit_in_bytes": 3 * GB,
            "memory/slurm/job_7/memory.stat": f"rss 0\ntotal_rss {GB + OWN}",
        },
        4,
        2 * GB,
    ),
    "v1 container, mounted from its own group, under a limit out of sight": (
        v1_groups("/docker/a b:c"),
        V1.format(top=r"/docker/a\040b:c"),
        {
            **v1_quota(".", 200_000),
            "memory/memory.limit_in_bytes": UNLIMITED_V1,
            "memory/memory.stat": f"hierarchical_memory_limit {5 * GB}",
        },
        2,
        5 * GB,
    ),
    "outside the mounted group": ("0::/../other\n", *POD[1:], 64, FREE + OWN),
}


@pytest.fixture
def host(tmp_path, monkeypatch):
    """Return a function that writes the host's files."""
    monkeypatch.setenv("RAIN_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(cgroups, "ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setattr(psutil.Process, "cpu_affinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=FREE))
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: SimpleNamespace(rss=OWN))

    def write(groups, mounts, limits):
        files = {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}
        files |= {f"sys/fs/cgroup/{name}": f"{value}\n" for name, value in limits.items()}
        for name, text in files.items():
            if text is not None:
                Path(name).parent.mkdir(parents=True, exist_ok=True)
                Path(name).write_text(text)

    return write


@pytest.mark.parametrize("system", SYSTEMS)
def test_cores_and_memory_follow_the_tightest_limit(host, system):
    *files, cores, memory = SYSTEMS[system]
    host(*files)
    assert (core_count(), CoreShare().threads(), memory_available()) == (cores, cores, memory)


def test_a_two_cpu_pod_gives_ray_two_cpus_and_plans_for_two(host, monkeypatch):
    host(*POD)
    ray = Mock()
    monkeypatch.setitem(sys.modules, "ray", ray)
    with ExitStack() as stack:
        start_private(stack)
    assert ray.init.call_args.kwargs["num_cpus"] == 2
    assert ("On this machine's 2 cores", "50 s") in totals([Cost(100.0, 0.0)], None)


@pytest.mark.parametrize(
    ("own", "rivals", "alone", "together"),
    [("/", "/", 64, 32), ("/a", "/a", 8, 4), ("/a", "/b", 8, 8)],
)
def test_runs_share_cores_and_quotas_and_a_killed_run_gives_its_share_back(
    host, own, rivals, alone, together
):
    quotas = dict.fromkeys(("a/cpu.max", "b/cpu.max"), "800000 100000")
    host(f"0::{own}\n", V2, quotas)
    share = CoreShare()
    host(f"0::{rivals}\n", V2, quotas)
    code = (
        "from rain.support import cgroups, cores; cgroups.ROOT = cgroups.Path.cwd();"
        "cores.CoreShare(); print(flush=True); input()"
    )
    with Popen([sys.executable, "-c", code], stdin=PIPE, stdout=PIPE) as rival:
        rival.stdout.readline()
        assert share.threads() == together
        rival.kill()
    assert share.threads() == alone
