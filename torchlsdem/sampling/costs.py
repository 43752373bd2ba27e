"""Forecasts of memory and time, from sizes alone. A clock would let the draws vary between runs."""

from torchlsdem.errors import InputError
from torchlsdem.model.problem import Problem
from torchlsdem.paths.grid import KNOT_COST, Grid, memory_estimate, physical_memory
from torchlsdem.paths.target import Target
from torchlsdem.sampling.settings import Settings

# Rough seconds on one core, for a model with one state. More states raise all three alike.
COMPILING = 100
SAVED_PER_ITERATION = 0.04
SAVED_PER_STEP = 2e-7


def repays_compiling(target: Target, settings: Settings, iterations: int) -> bool:
    size = settings.chains * target.grid.knots * (target.grid.positions + KNOT_COST)
    return iterations * (SAVED_PER_ITERATION + SAVED_PER_STEP * size) > COMPILING


def check_memory(grid: Grid, problem: Problem, settings: Settings) -> None:
    needed = memory_estimate(grid, settings.chains, len(problem.factors)) * (
        1 + (settings.dtype == "float64")
    )
    limit = physical_memory() if settings.max_memory is None else settings.max_memory * 2**30
    if limit is not None and needed > limit:
        raise InputError(
            f"Resolution {grid.resolution} has {grid.steps:,} Euler steps, and with {settings.chains} "
            f"chains needs about {needed / 2**30:.3g} GiB. The limit is {limit / 2**30:.3g} GiB. Use a "
            "longer `step`, fewer `resolutions` or fewer `chains`, or raise `max_memory`."
        )
