"""A forecast of the memory that sampling needs, from sizes alone."""

import torch

from torchlsdem.engine.capacity import available_memory
from torchlsdem.errors import InputError
from torchlsdem.model.problem import Problem
from torchlsdem.paths.grid import Gaps
from torchlsdem.sampling.settings import Settings

# Numbers that are alive at once for each node: of each chain and entry of a covariance, and of the data that
# all chains share. These and the rest are fitted to measured peaks.
PER_CHAIN = {"surrogate": 30, "filter": 8, "torch": 240}
SHARED = {"auto": 80, "paper": 200}
# Bytes for each row of the data, to record the paths' bands: for its times, and for each state and indicator.
BANDS, BANDS_EACH = 200, 120
# A CUDA graph has a pool of its own, and copies of its arguments and results. This one is not measured.
WITH_GRAPHS = 3
MATRICES = 6  # in the random effects, of each subject and chain


def memory_needed(
    steps: int, problem: Problem, settings: Settings, filters: bool, on_gpu: bool = False
) -> int:
    """In bytes, beyond those of the program itself and its compiled code."""
    q, subjects, (rows, indicators) = len(problem.factors), len(problem.panel.ids), problem.y.shape
    kind = "torch" if settings.compile is False else "filter" if filters else "surrogate"
    per_chain = PER_CHAIN[kind] * (WITH_GRAPHS if on_gpu and kind != "torch" else 1)
    each = settings.chains * per_chain * q * (q + 1) // 2 + SHARED[settings.method]
    paths = (steps + subjects) * each * (8 if settings.dtype == "float64" else 4)
    effects = subjects * settings.chains * MATRICES * 8 * len(problem.effects) ** 2
    return int(paths + effects + rows * (BANDS + BANDS_EACH * (q + indicators)))


def check_memory(
    gaps: Gaps, resolution: int, problem: Problem, settings: Settings, filters: bool, device: torch.device
) -> None:
    steps, on_gpu = int(gaps.count(resolution).sum()), device.type == "cuda"
    needed = memory_needed(steps, problem, settings, filters, on_gpu)
    needs = f"Resolution {resolution} has {steps:,} steps, and with {settings.chains} chains needs about"
    needs, changes = (
        f"{needs} {needed / 2**30:.3g} GiB.",
        "a longer `step`, fewer `resolutions` or fewer `chains`",
    )
    if on_gpu and needed > (free := available_memory(device)):
        raise InputError(
            f"{needs} The GPU has {free / 2**30:.3g} GiB free. Use {changes}, spread the subjects over "
            'several GPUs with torchrun, or set device = "cpu".'
        )
    limit = available_memory(device) if settings.max_memory is None else settings.max_memory * 2**30
    if needed > limit:
        raise InputError(
            f"{needs} The limit is {limit / 2**30:.3g} GiB. Use {changes}, or raise `max_memory`."
        )
