"""The default memory limit follows the machine and the control groups, here made up."""

import os
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from cases import INTEGRATOR
from ilq import InputError, ilq_fit
from ilq._parse import memory

V1 = "36 32 0:33 {} /sys/fs/cgroup/memory rw,relatime shared:9 - cgroup cgroup rw,memory\n"
V2 = "42 32 0:39 {} /sys/fs/cgroup rw - cgroup2 cgroup2 rw,nsdelegate\n"
CPU = "33 32 0:30 / /sys/fs/cgroup/cpu rw - cgroup cgroup rw,cpu,cpuacct\n"
UNLIMITED = 2**63 - 4096
# The process's groups, the mounts, and the files under /sys/fs/cgroup. The limit that counts is 400 bytes.
MACHINES = {
    "v1 container": (
        "4:memory:/docker/a\n1:cpu,cpuacct:/\n",
        CPU + V1.format("/docker/a"),
        {"memory/memory.limit_in_bytes": 400},
    ),
    "v1 job": (
        "4:memory:/slurm/job/step\n0::/\n",
        V1.format("/") + V2.format("/"),
        {
            "memory/memory.limit_in_bytes": UNLIMITED,
            "memory/slurm/job/memory.limit_in_bytes": 400,
            "memory/slurm/job/step/memory.limit_in_bytes": UNLIMITED,
            "memory/slurm/other/memory.limit_in_bytes": 4,
        },
    ),
    "v2 container": ("0::/\n", V2.format("/"), {"memory.max": 400}),
    "v2 nested": (
        "0::/users/me/shell\n",
        V2.format("/"),
        {"users/memory.max": 800, "users/me/memory.max": 400, "users/me/shell/memory.max": "max"},
    ),
    "v2 outside the mount": ("0::/elsewhere\n", V2.format("/pod"), {"memory.max": 400}),
}


@pytest.fixture
def machine(monkeypatch):
    """Give the contents of /proc and /sys, and the physical memory."""

    def install(files, physical=10**12):
        def read_text(path, *args, **keywords):
            if not path.as_posix().startswith(("/proc/", "/sys/")):
                return real(path, *args, **keywords)
            if path.as_posix() not in files:
                raise FileNotFoundError(path)
            return str(files[path.as_posix()])

        monkeypatch.setattr(Path, "read_text", read_text)
        monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=physical))
        memory._installed.cache_clear()

    real = Path.read_text
    monkeypatch.delenv("ILQ_MAX_MEMORY", raising=False)
    yield install
    memory._installed.cache_clear()


@pytest.mark.parametrize("name", MACHINES)
def test_the_tightest_control_group_counts(machine, name):
    groups, mounts, limits = MACHINES[name]
    tables = {"/proc/self/cgroup": groups, "/proc/self/mountinfo": mounts}
    machine(tables | {f"/sys/fs/cgroup/{file}": limit for file, limit in limits.items()})
    with pytest.raises(InputError, match="the limit is 3e-07 GB"):
        ilq_fit(*INTEGRATOR, [1, 2])


def test_a_machine_without_sysconf_or_proc_as_windows_is(machine, monkeypatch):
    monkeypatch.delattr(os, "sysconf", raising=False)
    machine({}, physical=400)
    with pytest.raises(InputError, match="the limit is 3e-07 GB"):
        ilq_fit(*INTEGRATOR, [1, 2])


def test_tables_that_make_no_sense_set_no_limit(machine):
    machine({"/proc/self/cgroup": "what\n", "/proc/self/mountinfo": "1 2\n\n" + V2.format("/")})
    assert ilq_fit(*INTEGRATOR, [1, 2]).converged
