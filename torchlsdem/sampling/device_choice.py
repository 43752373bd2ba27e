"""What `device = "auto"` takes: a GPU only where the work should fill it, and fits in its memory.

A GPU's thread is far slower than a CPU's core, so a GPU pays only when many run at once. The default method
has one for each subject of each chain. The paper's has one for each block, and plain torch for each node.
"""

from typing import NamedTuple

import torch

from torchlsdem.engine.capacity import available_memory, ranks_here, threads_to_fill
from torchlsdem.engine.devices import choose_device
from torchlsdem.engine.ranks import ALONE, Shard
from torchlsdem.paths.filtered import should_filter
from torchlsdem.paths.schemes import Scheme
from torchlsdem.sampling.memory import compiles_loops, memory_needed
from torchlsdem.sampling.settings import Settings

COLOURS = 2  # of the paper's blocks, which move in turn


class DeviceChoice(NamedTuple):
    name: str  # as the setting would give it
    reason: str
    is_open: bool = False  # whether there was a GPU to choose

    @property
    def notice(self) -> str:
        return f"Sampling on the {'CPU' if self.name == 'cpu' else 'GPU'}: {self.reason}" * self.is_open


def device_choice(scheme: Scheme, settings: Settings, shard: Shard = ALONE) -> DeviceChoice:
    """`scheme` has all ranks' subjects."""
    if settings.device != "auto":
        return DeviceChoice(settings.device, f'the setting is device = "{settings.device}".')
    if not torch.cuda.is_available():
        return DeviceChoice("cpu", "torch sees no GPU.")
    if torch.cuda._is_in_bad_fork():
        return DeviceChoice("cpu", 'a forked process cannot use the GPU. Start workers with "spawn".', True)
    if shard.ranks > 1 and ranks_here() > torch.cuda.device_count():
        return DeviceChoice("cpu", "this machine has more processes than GPUs.", True)
    with_threads, gpu = _threads_of_a_chain(scheme, settings) / shard.ranks, choose_device("cuda", shard)
    threads, enough = round(settings.chains * with_threads), threads_to_fill(gpu)
    name = torch.cuda.get_device_name(gpu)
    if threads < enough:
        return DeviceChoice(
            "cpu",
            f"the study has work for {threads:,} threads, and it takes {enough:,} to fill the "
            f'{name}. More `chains` would fill it, and device = "cuda" takes it anyway.',
            True,
        )
    resolution = (1 if scheme.exact else 2) if settings.resolutions == "auto" else settings.resolutions
    steps, filters = (
        int(scheme.gaps().count(resolution).sum()),
        settings.method == "auto" and should_filter(scheme),
    )
    needed = memory_needed(steps, scheme.problem, settings, filters, on_gpu=True) / shard.ranks
    if needed > (free := available_memory(gpu)):
        sizes = f"about {needed / 2**30:.3g} GiB, and the GPU has {free / 2**30:.3g} free."
        return DeviceChoice("cpu", f"the study would need {sizes}", True)
    return DeviceChoice(
        "cuda", f"the study has work for {threads:,} threads, which should fill the {name}.", True
    )


def _threads_of_a_chain(scheme: Scheme, settings: Settings) -> float:
    if not compiles_loops(scheme.problem, settings, on_gpu=True):
        return float(scheme.gaps().count(1).sum())
    return len(scheme.problem.y) / COLOURS if settings.method == "paper" else len(scheme.problem.panel.ids)
