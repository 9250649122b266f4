"""CPU quotas, in copies of /proc and /sys as Linux lays them out."""

from pathlib import Path

import pytest

from sweep.engine import cores

V1 = "31 23 0:27 {} /sys/fs/cgroup/cpu,cpuacct rw,nosuid shared:9 - cgroup cgroup rw,cpu,cpuacct\n"
V2 = "30 23 0:26 {} /sys/fs/cgroup rw,nosuid - cgroup2 cgroup2 rw,nsdelegate\n"


def version_1(group, quota, period=100_000):
    return {f"{group}/cpu.cfs_quota_us": f"{quota}\n", f"{group}/cpu.cfs_period_us": f"{period}\n"}


LAYOUTS = {
    "no cgroups": ("", "", {}, None),
    "v2 container": ("0::/\n", V2.format("/"), {"cpu.max": "250000 100000\n"}, 2),
    "v2 without a quota": ("0::/a\n", V2.format("/"), {"a/cpu.max": "max 100000\n"}, None),
    "v2 with a stricter parent and a stricter sibling": (
        "0::/user.slice/a:b/job\n",
        V2.format("/"),
        {
            "user.slice/a:b/job/cpu.max": "800000 100000\n",
            "user.slice/a:b/cpu.max": "max 100000\n",
            "user.slice/cpu.max": "150000 50000\n",
            "user.slice/other/cpu.max": "100000 100000\n",
        },
        3,
    ),
    "v1 container": ("4:cpu,cpuacct:/docker/1f\n", V1.format("/docker/1f"), version_1("cpu,cpuacct", 400_000), 4),
    "v1 without a quota": ("4:cpu,cpuacct:/\n", V1.format("/"), version_1("cpu,cpuacct", -1), None),
    "v1 nested in a container": (
        "4:cpu,cpuacct:/my pod/job\n3:cpuset:/other\n0::/\n",
        V1.format(r"/my\040pod"),
        version_1("cpu,cpuacct", 900_000) | version_1("cpu,cpuacct/job", 50_000, 10_000),
        5,
    ),
    "v1 mounted elsewhere": (
        "2:cpu:/slurm/job_7/step_0\n",
        "40 23 0:31 / /sys/fs/cgroup/site rw - cgroup none rw,cpu\n",
        version_1("site/slurm/job_7", 600_000) | version_1("site/slurm/job_7/step_0", -1),
        6,
    ),
    "v1 that /proc does not list": ("", "", version_1("cpu", 700_000), 7),
    "outside the mounted part": ("4:cpu:/b\n", V1.format("/a"), version_1("cpu,cpuacct", 100_000), None),
    "unreadable": ("nonsense", "nonsense", {"cpu.max": "1"} | version_1("cpu", "", ""), None),
}


@pytest.mark.parametrize(("groups", "mounts", "files", "expected"), LAYOUTS.values(), ids=LAYOUTS)
def test_the_strictest_quota_is_found(groups, mounts, files, expected):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}).items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    assert min(cores.cgroup_quotas(Path()), default=None) == expected


@pytest.mark.parametrize(("quotas", "slurm", "expected"), [([], "", 16), ([9, 4], "6", 4), ([9], "6", 6), ([0], "", 1)])
def test_the_least_limit_counts(monkeypatch, quotas, slurm, expected):
    monkeypatch.setattr(cores.os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setattr(cores, "cgroup_quotas", lambda _: quotas)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", slurm)
    monkeypatch.delenv("SLURM_CPUS_ON_NODE", raising=False)
    assert cores.allowed_cores() == expected
