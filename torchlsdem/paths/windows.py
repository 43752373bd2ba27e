"""Estimated nights on the grid. A window is [..., subject, day, 2]: its start and end, in hours."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchlsdem.model.algebra import LOG_SQRT_2PI
from torchlsdem.model.nights import MEANS, Calendar
from torchlsdem.model.space import Space
from torchlsdem.paths.grid import Grid


@dataclass(frozen=True)
class Windows:
    space: Space
    shift: Tensor
    which: Tensor  # [cell]: its window, among the flattened subjects and days
    hour: Tensor  # [position, cell], in float64: when each step starts

    @classmethod
    def build(cls, calendar: Calendar, grid: Grid, space: Space) -> "Windows":
        tensor: Callable[[np.ndarray], Tensor] = space.tensor
        day = calendar.day(grid.subject, grid.time)
        which = (grid.subject - grid.subject[0]) * calendar.days + day
        hour = calendar.hour(grid.subject, day, grid.times())
        return cls(space, tensor(np.array(calendar.shift)), tensor(which), tensor(hour))

    def daytime(self, nights: Tensor) -> Tensor:
        """[chain, position, cell, 1]: whether each step starts outside its night."""
        start, end = nights.flatten(1, 2).index_select(1, self.which)[:, None].unbind(-1)
        return ((self.hour < start) | (self.hour >= end))[..., None]

    def population(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and SD of the windows' ends, [chain, 1, 1, 2]."""
        tables = self.space.tables(self.space.natural(theta))
        mean, spread = (
            torch.cat([tables[name + suffix] for name in MEANS], 2)[:, None] for suffix in ("", "_sd")
        )
        return mean + self.shift, spread

    def log_prior(self, theta: Tensor, nights: Tensor) -> Tensor:
        mean, spread = self.population(theta)
        return (-0.5 * ((nights - mean) / spread).square() - spread.log() - LOG_SQRT_2PI).sum((1, 2, 3))
