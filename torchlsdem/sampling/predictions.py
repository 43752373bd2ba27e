"""What chains can be compared on when a measurement does not fix the states' axes.

Rows are grouped by their own readings. In each group this takes the mean of some indicators' m, and of the
rate at which the drift changes it. The means hide most of the paths' noise, so that they follow θ.
"""

import numpy as np
import torch
from torch import Tensor

from torchlsdem.model.labels import THIRDS, predicted_indicators
from torchlsdem.paths.target import State, Target, take

ROWS = 512  # of each rank, evenly spread
BORDERS = 0.43  # of the middle third of a normal law, in its SDs


class Predictions:
    def __init__(self, target: Target) -> None:
        problem, evaluator, grid = target.problem, target.evaluator, target.grid
        nodes = np.flatnonzero(grid.readings[:, 0] >= 0)
        nodes = nodes[np.unique(np.linspace(0, len(nodes) - 1, ROWS).astype(int))]
        rows, observed = grid.readings[nodes, 0], list(problem.structure.observed)
        standard = (
            problem.rough_states(rows) - problem.scales.centre.numpy()
        ) / problem.scales.spread.numpy()
        thirds = np.digitize(np.nan_to_num(standard[:, observed]), [-BORDERS, BORDERS])
        members = (thirds[..., None] == np.arange(len(THIRDS))).reshape(len(rows), -1).T
        (counts,) = target.total(target.space.tensor(members.sum(1, keepdims=True).astype(float)))
        self.target, self.shares = target, target.space.tensor(members) / counts.clamp(min=1)
        self.slots, self.subject = (
            evaluator.tensor(target.slot[nodes][None]),
            evaluator.tensor(grid.subject[nodes]),
        )
        self.indicators = evaluator.tensor(predicted_indicators(problem.structure))
        frame = problem.panel.frame(rows)
        self.points = {part: evaluator.design_points([part], frame) for part in ("dynamics", "measurement")}
        self.time = problem.median_gap / 8

    @torch.no_grad()
    def __call__(self, state: State) -> Tensor:
        """[chain, label], in the order of the labels."""
        values = self.target.evaluator(state.theta, state.effects.index_select(1, self.subject)[:, None])
        dynamics, measurement = (values.equation(points, part) for part, points in self.points.items())
        x = take(state.path, self.slots)
        later = x + self.target.domain.within_reach(x, self.time * dynamics.drift(x))
        now, then = (
            measurement.call("mean", at)[0][:, 0].index_select(2, self.indicators) for at in (x, later)
        )
        means = [self.shares @ each.double() for each in (now, (then - now) / self.time)]
        return self.target.total(torch.stack(means, 1).flatten(1))[0]
