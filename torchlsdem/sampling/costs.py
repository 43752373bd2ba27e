"""Forecasts of memory and time, from sizes alone. A clock would let the draws vary between runs."""

from collections.abc import Mapping, Sequence

from torchlsdem.errors import InputError
from torchlsdem.model.problem import Problem
from torchlsdem.moves.base import Tuning
from torchlsdem.paths.grid import KNOT_COST, Grid, memory_estimate, physical_memory
from torchlsdem.paths.target import Target
from torchlsdem.sampling.settings import Settings
from torchlsdem.sampling.stages import Stage

# Rough seconds on one core, for a model with one state. More states raise all three alike.
COMPILING = 110
SAVED_PER_GRADIENT = 0.016  # of the whitened density, whatever the data's size
SAVED_PER_STEP = 8e-8
GRADIENTS = {"whitened_all": 1.0, "whitened": 1.0, "effects": 1.0, "drift": 0.25, "scales": 0.4}  # per leap


def repays_compiling(
    target: Target, chains: int, stages: Sequence[Stage], tunings: Mapping[str, Tuning], iterations: int
) -> bool:
    size = chains * target.grid.knots * (target.grid.positions + KNOT_COST)
    gradients = 1 + sum(
        GRADIENTS[stage.name] * (tunings[stage.name]["leaps"] + 1) / stage.every
        for stage in stages
        if stage.name in GRADIENTS
    )
    return bool(iterations * gradients * (SAVED_PER_GRADIENT + SAVED_PER_STEP * size) > COMPILING)


def memory_needed(grid: Grid, problem: Problem, settings: Settings) -> int:
    """In bytes."""
    return memory_estimate(grid, settings.chains, len(problem.factors)) * (1 + (settings.dtype == "float64"))


def check_memory(grid: Grid, problem: Problem, settings: Settings) -> None:
    needed = memory_needed(grid, problem, settings)
    limit = physical_memory() if settings.max_memory is None else settings.max_memory * 2**30
    if limit is not None and needed > limit:
        raise InputError(
            f"Resolution {grid.resolution} has {grid.steps:,} Euler steps, and with {settings.chains} "
            f"chains needs about {needed / 2**30:.3g} GiB. The limit is {limit / 2**30:.3g} GiB. Use a "
            "longer `step`, fewer `resolutions` or fewer `chains`, or raise `max_memory`."
        )
