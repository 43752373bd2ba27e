"""A forecast of the memory that sampling needs, from sizes alone."""

from torchlsdem.engine.capacity import available_memory
from torchlsdem.engine.devices import choose_device
from torchlsdem.errors import InputError
from torchlsdem.model.problem import Problem
from torchlsdem.paths.grid import Gaps
from torchlsdem.sampling.settings import Settings

# Numbers that are alive at once for each node: of each chain, and of the data that all chains share.
PER_CHAIN = {"vector": 24, "torch": 240}
SHARED = {"auto": 80, "paper": 200}


def memory_needed(steps: int, problem: Problem, settings: Settings, on_gpu: bool = False) -> int:
    """In bytes, beyond those of the program itself."""
    q, nodes = len(problem.factors), steps + len(problem.panel.ids)
    each = PER_CHAIN["torch" if settings.compile is False or on_gpu else "vector"] * q * (q + 1) // 2
    return (
        nodes * (settings.chains * each + SHARED[settings.method]) * (8 if settings.dtype == "float64" else 4)
    )


def check_memory(gaps: Gaps, resolution: int, problem: Problem, settings: Settings) -> None:
    steps, device = int(gaps.count(resolution).sum()), choose_device(settings.device)
    needed = memory_needed(steps, problem, settings, device.type == "cuda")
    limit = available_memory(device) if settings.max_memory is None else settings.max_memory * 2**30
    if needed > limit:
        raise InputError(
            f"Resolution {resolution} has {steps:,} steps, and with {settings.chains} chains needs about "
            f"{needed / 2**30:.3g} GiB. The limit is {limit / 2**30:.3g} GiB. Use a longer `step`, fewer "
            "`resolutions` or fewer `chains`, or raise `max_memory`."
        )
