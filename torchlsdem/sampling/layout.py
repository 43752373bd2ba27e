"""How long cells and lanes are. Neither changes the posterior, but both decide how well paths mix.

Early in warm-up, two measurements adjust them. A cell is too long if the drift bends the path inside it, so
that bridges get uneven weights. A lane is too short if the paths are so smooth that holding its ends still
holds all of it.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch

from torchlsdem.errors import InputError
from torchlsdem.model.problem import Problem
from torchlsdem.paths.grid import Grid, memory_estimate, physical_memory
from torchlsdem.paths.lanes import Lanes
from torchlsdem.paths.randomness import Randomness
from torchlsdem.paths.surrogate import Reference, Surrogate, linearize
from torchlsdem.paths.target import State, Target
from torchlsdem.sampling.settings import Settings

REVIEWS = (20, 35, 50)  # the iterations of the first warm-up at which the layout may change
LONGEST_LANE = 1024
UNEVEN_WEIGHTS = 0.03  # the mean variance of a cell's log weight at which cells are halved
HELD_VARIANCE = 0.22  # the share of the knots' variance that the lanes' ends may take away
UNSTABLE = 0.75  # step × the drift's slope; at 1 a step overshoots, and at 2 it diverges


@dataclass(frozen=True)
class Layout:
    cell: int | None = None  # the most steps in a cell at resolution 1; None for the least work
    lane: int = 16  # knots

    def grid(self, problem: Problem, settings: Settings, resolution: int) -> Grid:
        panel = problem.panel
        step = panel.median_gap / 4 if settings.step is None else panel.duration(settings.step)
        grid = Grid.build(panel, step, resolution, self.cell).padded(self.lane)
        check_memory(grid, problem, settings)
        return grid

    def reviewed(self, target: Target, state: State, reference: Reference, rng: Randomness) -> "Layout":
        law, grid = target.given_parameters(state), target.grid
        variances, weights = [], []
        for _ in range(8):
            lanes = Lanes.build(grid.knots, self.lane, rng.integer(self.lane))
            surrogate = Surrogate.build(law, reference, lanes, state.knots)
            like = lanes.fold(state.knots), state.path[:, 1:-1]
            one, other = (surrogate.fresh(*map(rng.normal, like)) for _ in range(2))
            difference = surrogate.chain.colour(one.knots) - surrogate.chain.colour(other.knots)
            difference = difference / lanes.fold(reference.spread)
            variances.append(difference.square().clamp(max=20).nan_to_num(0).mean((0, 2)))
            filled = surrogate.bridge.fill(state.knots, state.path[:, -1:], one.cells)
            weights.append(surrogate.bridge.log_weight(filled))
        unevenness = torch.stack(weights).var(0).nan_to_num(0).clamp(max=1).mean()
        if unevenness > UNEVEN_WEIGHTS and grid.positions > 1:
            return replace(self, cell=grid.positions // 2)
        variance, quarter = torch.stack(variances).mean(0), self.lane // 4
        held = 1 - variance.mean(0) / variance[
            self.lane // 2 - quarter // 2 : self.lane // 2 + quarter // 2 + 1
        ].mean(0)
        longest = np.bincount(grid.subject[~grid.spare]).max()
        if held.nan_to_num(0).max() > HELD_VARIANCE and self.lane < min(LONGEST_LANE, 2 * longest):
            return replace(self, lane=4 * self.lane)
        return self


def check_memory(grid: Grid, problem: Problem, settings: Settings) -> None:
    needed = memory_estimate(grid, settings.chains, len(problem.factors)) * (
        1 + (settings.dtype == "float64")
    )
    limit = physical_memory() if settings.max_memory is None else settings.max_memory * 2**30
    if limit is not None and needed > limit:
        raise InputError(
            f"Resolution {grid.resolution} has {grid.steps:,} Euler steps, and with {settings.chains} chains needs "
            f"about {needed / 2**30:.3g} GiB. The limit is {limit / 2**30:.3g} GiB. Use a longer `step`, fewer "
            "`resolutions` or fewer `chains`, or raise `max_memory`."
        )


def step_advice(target: Target, state: State, reference: Reference) -> list[str]:
    """Says so if the Euler step is too long for the drift where the paths go."""
    cells, panel = target.cells, target.problem.panel
    if not target.grid.steps:
        return []
    equation = target.given_parameters(state).equation.at(slice(1))
    slope = linearize(equation, state.knots, reference.spread)[1].nan_to_num(0, 0, 0)
    live = target.grid.count > 0
    rates = np.abs(np.linalg.eigvals(slope.expand(-1, -1, len(live), -1, -1).cpu().numpy())).max(-1)[
        :, 0, live
    ]
    steps = cells.step.cpu().numpy()[live, 0]
    worst = float(np.median(np.quantile(rates * steps, 0.99, axis=1)))
    if worst < UNSTABLE:
        return []
    enough = 0.25 * float(steps.max()) / worst
    amount = float(f"{enough * (panel.time_unit or 1):.2g}")
    setting = f"{amount:g}" if panel.time_unit is None else f'"{amount:g}s"'
    return [
        f"The Euler step, {panel.duration_text(float(steps.max()))} at resolution {target.grid.resolution}, is too "
        f"long to be stable: where the drift is steep, one step covers {worst:.0%} of the way to equilibrium. "
        f"The estimates are biased. Set step = {setting}, or less."
    ]
