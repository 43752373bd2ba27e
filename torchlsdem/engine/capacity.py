"""The cores and the memory that this process may use: a container or a batch job has less than its host."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil
import torch

MEMBERSHIP, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
THREADS_PER_MULTIPROCESSOR = 128  # one for each of its float32 units, on most GPUs since 2020


def available_threads() -> int:
    """The cores that this process may use, within OMP_NUM_THREADS. Ranks on one machine share them."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        for quota, period in _cgroup_limits("cpu", names):
            cores = min(cores, math.ceil(quota / period))
    with suppress(KeyError, ValueError):
        return max(min(cores, int(os.environ["OMP_NUM_THREADS"])), 1)
    return max(cores // ranks_here(), 1)


def available_memory(device: torch.device) -> int:
    """In bytes. Of a GPU, what other programs have left. The ranks on a machine share the CPU's."""
    if device.type == "cuda":
        return int(torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device))
    limits = [psutil.virtual_memory().total]
    for names in (["memory.max"], ["memory.limit_in_bytes"]):
        limits += [limit for (limit,) in _cgroup_limits("memory", names)]
    # Slurm may enforce these by watching the job, with no cgroup. They are in MiB, and 0 is no limit.
    limits.append(_number("SLURM_MEM_PER_NODE") * 2**20)
    limits.append(_number("SLURM_MEM_PER_CPU") * _number("SLURM_CPUS_ON_NODE") * 2**20)
    return int(min(filter(None, limits))) // ranks_here()


def threads_to_fill(gpu: torch.device) -> int:
    return int(THREADS_PER_MULTIPROCESSOR * torch.cuda.get_device_properties(gpu).multi_processor_count)


def ranks_here() -> int:
    return _number("LOCAL_WORLD_SIZE") or 1


def _number(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0


def _cgroup_limits(controller: str, names: list[str]) -> Iterator[list[int]]:
    """The numbers in these files, for each group that holds this process and sets that limit."""
    for folder in _cgroup_folders(controller):
        with suppress(OSError, ValueError):  # No limit is no file, "max" or -1.
            numbers = [int(word) for name in names for word in (folder / name).read_text().split()]
            if min(numbers) > 0:
                yield numbers


def _cgroup_folders(controller: str) -> list[Path]:
    """Its own group and all above it. Version 1 has a tree for each controller, and version 2 has one."""
    folders = []
    with suppress(OSError, ValueError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                root, own = CGROUPS / controller if controllers else CGROUPS, PurePosixPath(path.lstrip("/"))
                folders += [root / group for group in (own, *own.parents)]
    return folders
