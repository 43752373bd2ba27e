"""Which device a process samples on, and with how many threads."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from torchlsdem.errors import InputError
from torchlsdem.paths.shard import ALONE, Shard

STEPS_PER_THREAD = 100_000  # Euler steps of all chains


def choose_device(name: str, shard: Shard = ALONE) -> torch.device:
    """Among several ranks, each takes the GPU that has its number on its machine."""
    device = torch.device(("cuda" if torch.cuda.is_available() else "cpu") if name == "auto" else name)
    if device.type != "cuda":
        return device
    gpus = torch.cuda.device_count()
    if (device.index or 0) >= gpus:
        raise InputError(
            f'device = "{name}", but torch sees {gpus} GPU(s). Use device = "cpu", or '
            "install a CUDA build of torch."
        )
    if shard.ranks > 1:
        neighbours = int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
        if neighbours > (gpus if device.index is None else 1):
            raise InputError(
                f'{neighbours} processes on this machine would share GPUs with device = "{name}", and each '
                f'needs its own. Start at most {gpus} with device = "cuda", or use device = "cpu".'
            )
        if device.index is None:
            device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
        torch.cuda.set_device(device)
    return device


@contextmanager
def threads_for(steps: int) -> Iterator[None]:
    """No more of torch's threads than the work can use.

    Threads wait for each other after every operation. Where operations are short and another program holds
    one of the cores, that waiting makes a fit tens of times slower than one thread would.
    """
    given = torch.get_num_threads()
    torch.set_num_threads(min(given, max(steps // STEPS_PER_THREAD, 1)))
    try:
        yield
    finally:
        torch.set_num_threads(given)
