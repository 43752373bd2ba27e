"""Limits on memory and cores.

Files, variables and patches stand in for containers, Slurm, Windows and CUDA.
"""

import os
from types import SimpleNamespace

import psutil
import pytest
import torch

import torchlsdem as lsdem
from tests.support.small import small_fit
from torchlsdem.engine import capacity

CPU, MIB = torch.device("cpu"), 2**20


@pytest.fixture(autouse=True)
def system(tmp_path, monkeypatch):
    """A host with no limits. The fixture's value writes the files of its cgroups."""
    for name in [name for name in os.environ if name.startswith(("SLURM_", "OMP_", "LOCAL_WORLD"))]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(capacity, "MEMBERSHIP", tmp_path / "own")
    monkeypatch.setattr(capacity, "CGROUPS", tmp_path)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


@pytest.mark.parametrize(
    "files",
    [
        {"own": "0::/", "memory.max": 64 * MIB, "cpu.max": "250000 100000"},
        {"own": "0::/job/step", "job/step/memory.max": "max", "job/memory.max": 64 * MIB}
        | {"job/step/cpu.max": "max 100000", "job/cpu.max": "300000 100000"},
        {"own": "4:memory:/docker/1\n2:cpu,cpuacct:/docker/1\n0::/", "memory/memory.limit_in_bytes": 64 * MIB}
        | {"cpu/cpu.cfs_quota_us": 300000, "cpu/cpu.cfs_period_us": 100000}
        | {"cpu/docker/cpu.cfs_quota_us": -1, "cpu/docker/cpu.cfs_period_us": 100000},
    ],
    ids=["a container", "a step of a job", "version 1"],
)
def test_a_cgroup_limits_memory_and_cores(system, files, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    system(files)
    assert (capacity.available_memory(CPU), capacity.available_threads()) == (64 * MIB, 3)


@pytest.mark.parametrize(
    "variables",
    [
        {"SLURM_MEM_PER_NODE": "8"},
        {"SLURM_MEM_PER_CPU": "2", "SLURM_CPUS_ON_NODE": "4", "SLURM_MEM_PER_NODE": "0"},
        {"SLURM_MEM_PER_NODE": "16", "LOCAL_WORLD_SIZE": "2"},
    ],
)
def test_a_fit_is_refused_beyond_its_share_of_a_slurm_job(variables, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(lsdem.InputError, match="The limit is 0.00781 GiB"):
        small_fit(step=0.002)


def test_there_is_a_limit_without_sysconf_or_cgroups(monkeypatch):
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=8 * MIB))
    with pytest.raises(lsdem.InputError, match="The limit is 0.00781 GiB"):
        small_fit(step=0.002)


def test_a_gpu_has_its_own_limit(monkeypatch):
    """What is free on it, and what torch has set aside there already."""
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: {1: (5 * MIB, 16 * MIB)}[device.index])
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: {1: 3 * MIB}[device.index])
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "2")
    assert capacity.available_memory(torch.device("cuda:1")) == 8 * MIB
