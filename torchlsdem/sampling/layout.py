"""How long cells and lanes are, and which bridges fill the cells. These decide how well paths mix.

None changes the posterior. Early in warm-up, two measurements adjust them. If the drift bends the path inside
a cell, bridges get uneven weights: they are then bent too, and if that is not enough the cells are halved.
A lane is too short if the paths are so smooth that holding its ends still holds all of it.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch

from torchlsdem.model.problem import Problem
from torchlsdem.paths.bridge import BrownianBridge
from torchlsdem.paths.grid import Grid
from torchlsdem.paths.lanes import Lanes, packed_size
from torchlsdem.paths.randomness import Randomness
from torchlsdem.paths.shard import ALONE, Shard
from torchlsdem.paths.surrogate import Reference, Surrogate
from torchlsdem.paths.target import State, Target
from torchlsdem.sampling.costs import check_memory
from torchlsdem.sampling.settings import Settings

REVIEWS = (20, 30, 40, 50)  # the iterations of the first warm-up at which the layout may change
VECTOR = 16
MOST_PADDING = 2.5
LONGEST_LANE = 1024
# The mean variance of a cell's log weight at which bridges are bent, and at which cells are halved.
WORTH_BENDING, WORTH_HALVING = 0.006, 0.03
HELD_VARIANCE = 0.22  # the share of the knots' variance that the lanes' ends may take away


@dataclass(frozen=True)
class Layout:
    cell: int | None = None  # the most steps in a cell at resolution 1; None for the least work
    lane: int = 16  # knots
    bent: bool = False

    def grid(self, problem: Problem, settings: Settings, resolution: int, shard: Shard = ALONE) -> Grid:
        panel = problem.panel
        step = settings.longest_step(panel)
        grid = Grid.build(panel, step, resolution, self.cell, shard.subjects(panel, step))
        if self.packs(problem, settings, grid):
            grid = grid.padded(packed_size(grid)).padded(self.lane)
        else:  # Whole vectors of lanes leave the compiled loops no remainder to handle.
            grid = grid.padded(self.lane * (VECTOR if grid.knots > 2 * VECTOR * self.lane else 1))
        check_memory(grid, problem, settings)
        return grid

    def packs(self, problem: Problem, settings: Settings, grid: Grid) -> bool:
        """Whether to whiten subjects whole: where paths are smooth or hidden, and it wastes little."""
        is_wanted = settings.method == "auto" and (problem.structure.has_hidden or self.lane > Layout.lane)
        return is_wanted and packed_size(grid) <= MOST_PADDING * (~grid.spare).sum()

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
        if unevenness > WORTH_BENDING and isinstance(surrogate.bridge, BrownianBridge):
            return replace(self, bent=True)
        if unevenness > WORTH_HALVING and grid.positions > 1:
            return replace(self, cell=grid.positions // 2)
        variance, quarter = torch.stack(variances).mean(0), self.lane // 4
        held = 1 - variance.mean(0) / variance[
            self.lane // 2 - quarter // 2 : self.lane // 2 + quarter // 2 + 1
        ].mean(0)
        longest = np.bincount(grid.subject[~grid.spare]).max()
        if held.nan_to_num(0).max() > HELD_VARIANCE and self.lane < min(LONGEST_LANE, 2 * longest):
            return replace(self, lane=4 * self.lane)
        return self
