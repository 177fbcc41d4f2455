"""A container's CPU quota, from control groups as Docker, Kubernetes and systemd lay them out."""

import math
import sys

import pytest

from phimat_backends._native import threads

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="these paths are Linux's")

V1 = "30 23 0:27 {root} {top}/cpu,cpuacct rw shared:9 - cgroup cgroup rw,cpu,cpuacct"
V2 = "31 23 0:28 {root} {top} rw - cgroup2 cgroup2 rw,nsdelegate"
OTHERS = [
    "22 1 8:1 / / rw - ext4 /dev/sda1 rw",
    "29 23 0:26 / {top}/cpuset rw - cgroup cgroup rw,cpuset",
]


def v1(folder, quota):
    return {
        f"cpu,cpuacct/{folder}/cpu.cfs_quota_us": quota,
        f"cpu,cpuacct/{folder}/cpu.cfs_period_us": 100000,
    }


@pytest.mark.parametrize(
    ("groups", "mounts", "root", "files", "cores"),
    [
        ("0::/", [V2], "/", {"cpu.max": "150000 100000"}, 1.5),
        ("0::/", [V2], "/", {"cpu.max": "max 100000"}, math.inf),
        ("0::/pod/a:b", [V2], "/", {"pod/cpu.max": "2 1", "pod/a:b/cpu.max": "max 1"}, 2),
        ("0::/pod/app", [V2], "/", {"pod/cpu.max": "4 1", "pod/app/cpu.max": "3 1"}, 3),
        ("0::/pod/app", [V2], "/", {"other/cpu.max": "1 1"}, math.inf),
        ("4:cpu,cpuacct:/docker/1f\n3:cpuset:/", [V1], "/docker/1f", v1("", 50000), 0.5),
        ("4:cpu,cpuacct:/docker/1f/job", [V1], "/docker/1f", v1("job", 300000), 3),
        ("4:cpu,cpuacct:/", [V1], "/docker/1f", v1("", 200000), 2),
        ("4:cpu,cpuacct:/job\n0::/", [V1, V2], "/", v1("", -1) | v1("job", 400000), 4),
        ("4:cpu,cpuacct:/", [V1], "/", v1("", -1), math.inf),
        ("0::/", [V2], "/", {"cpu.max": ""}, math.inf),
        ("nonsense", ["more of it"], "/", {}, math.inf),
    ],
)
def test_layouts(groups, mounts, root, files, cores, tmp_path):
    top = tmp_path / "control groups"
    for name, text in files.items():
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).write_text(f"{text}\n")
    table = "\n".join(OTHERS + mounts).format(root=root, top=str(top).replace(" ", r"\040"))
    (tmp_path / "mountinfo").write_text(table + "\n")
    (tmp_path / "cgroup").write_text(groups + "\n")
    assert threads.cpu_quota(tmp_path) == cores


def test_no_control_groups(tmp_path):
    assert threads.cpu_quota(tmp_path) == math.inf


@pytest.mark.parametrize(("cores", "allowed"), [(0.5, 1), (2.5, 3), (math.inf, 8)])
def test_part_of_a_core_gets_a_thread(cores, allowed, monkeypatch):
    monkeypatch.setattr(threads, "_recent_quota", lambda second: cores)
    assert threads.within_quota(8) == allowed
    assert max(threads.thread_limit(), threads.for_xla()[0]) <= allowed
