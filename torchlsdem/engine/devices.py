"""Which device a process samples on, and with how many threads."""

import copy
import os
import re
import threading
from collections import ChainMap
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import TypeVar

import torch

from torchlsdem.engine import forks
from torchlsdem.engine.kernels import Engine
from torchlsdem.engine.ranks import ALONE, Shard
from torchlsdem.engine.trees import leaves, mapped
from torchlsdem.errors import InputError

NODES_PER_THREAD = 100_000  # of all chains
Module = TypeVar("Module", bound=torch.nn.Module)
_setting_threads = threading.Lock()


def choose_device(name: str, shard: Shard = ALONE) -> torch.device:
    """Among several ranks, each takes the GPU that has its number on its machine."""
    device = torch.device(name)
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
    return torch.device("cuda", torch.cuda.current_device()) if device.index is None else device


def gpu_fault(error: BaseException | None) -> str | None:
    """What the GPU or its driver said, if that is this error or what led to it. A full memory is no fault."""
    if error is None:
        return None
    if isinstance(error, RuntimeError) and re.match("CUDA (driver )?error|cusolver error", str(error)):
        return str(error).partition("\n")[0]
    return gpu_fault(error.__cause__ or error.__context__)


def placed_copy(module: Module, device: torch.device, dtype: torch.dtype) -> Module:
    """With no gradients. `Module.to` alone leaves behind tensors that are plain attributes, or a class's."""
    clone = copy.deepcopy(module).to(device, dtype).requires_grad_(False)

    def place(tensor: torch.Tensor) -> torch.Tensor:
        return tensor.detach().to(device, dtype if tensor.is_floating_point() else None)

    for part in clone.modules():
        attributes = ChainMap(*(dict(vars(owner)) for owner in (part, *type(part).__mro__)))
        for name, value in attributes.items():
            if name not in ("_parameters", "_buffers") and leaves(value):
                vars(part)[name] = mapped(place, value)
    return clone


@contextmanager
def torch_threads(engine: Engine, nodes: int) -> Iterator[None]:
    """No more of torch's own threads than plain torch can use on so many nodes, and one beside vector loops.

    They wait for each other after every operation, and spin meanwhile. Where operations are short, or other
    threads want the cores, that makes a fit many times slower than one thread would.
    """
    given = torch.get_num_threads()
    is_all_loops = engine.backend.has_loops and not engine.lacks
    useful = 1 if is_all_loops or forks.has_lost_threads else max(nodes // NODES_PER_THREAD, 1)
    _set_own_threads(min(engine.threads, useful))
    try:
        with torch.autograd.set_multithreading_enabled(False):  # A GPU's gradients would change threads.
            yield
    finally:
        _set_own_threads(given)


def _set_own_threads(count: int) -> None:
    """torch sets the number for the calling thread, and also for all threads that start later.

    The latter is put back from a short-lived thread, or a fit that starts now would inherit this one's limit.
    """
    if count == torch.get_num_threads():
        return
    with _setting_threads, ThreadPoolExecutor(1) as other:
        try:
            usual = other.submit(torch.get_num_threads).result()
        except RuntimeError:  # Python is exiting, and starts no more threads.
            usual = count
        torch.set_num_threads(count)
        with suppress(RuntimeError):
            other.submit(torch.set_num_threads, usual).result()
