"""Estimated nights on the grid. A window is [..., subject, day, 2]: its start and end, in hours."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlsdem.engine.algebra import LOG_SQRT_2PI
from torchlsdem.model.nights import MEANS, Calendar
from torchlsdem.model.space import Space


class Clock(NamedTuple):
    """When some steps are. Both are [row, lane]."""

    window: Tensor  # among the flattened subjects and days
    hour: Tensor  # in float64

    def daytime(self, nights: Tensor) -> Tensor:
        """[chain, row, lane, 1]: whether each step is outside its night."""
        start, end = (
            side.flatten(1).index_select(1, self.window.flatten()).view(-1, *self.hour.shape)
            for side in nights.unbind(-1)
        )
        return ((self.hour < start) | (self.hour >= end))[..., None]


@dataclass(frozen=True)
class Windows:
    calendar: Calendar
    space: Space
    shift: Tensor

    @classmethod
    def build(cls, calendar: Calendar, space: Space) -> "Windows":
        return cls(calendar, space, space.tensor(np.array(calendar.shift)))

    def clock(self, subject: np.ndarray, time: np.ndarray) -> Clock:
        calendar, tensor = self.calendar, self.space.tensor
        day = calendar.day(subject, time)
        return Clock(tensor(subject * calendar.days + day), tensor(calendar.hour(subject, day, time)))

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
