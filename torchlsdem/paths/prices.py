"""What a night adds to the log density of a path: its price.

Given a path, each step's density by night over that by day is a fixed number. So one cumulative sum of the
logs prices any window with two look-ups.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchlsdem.paths.target import State, Target

SPACING = 1000.0  # hours between windows on the one axis along which all steps are sorted


class Prices:
    def __init__(self, target: Target) -> None:
        tensor, grid, windows, calendar = (
            target.space.tensor,
            target.grid,
            target.windows,
            target.problem.calendar,
        )
        assert windows is not None and calendar is not None
        position, knot = (tensor(index) for index in grid.nodes())
        self.target, self.steps = target, position * grid.knots + knot
        self.keys = (windows.which * SPACING + windows.hour).flatten()[self.steps]
        self.bases = tensor(
            SPACING * np.arange(target.subjects * calendar.days).reshape(-1, calendar.days, 1)
        )

    def running(self, state: State) -> Tensor:
        """[chain, step + 1]: cumulative sums of what each step's log density gains by night."""
        cells, equation, path = self.target.cells, self.target.given_parameters(state).equation, state.path
        by_night, by_day = (
            cells.log_step(
                replace(equation, inputs=equation.inputs | {"daytime": flag}), path[:, :-1], path[:, 1:]
            )
            for flag in torch.arange(2, dtype=path.dtype, device=path.device).view(2, 1, 1, 1, 1)
        )
        gains = torch.where(cells.left[:-1, :, 0] > 0, by_night - by_day, 0)
        gains = gains.flatten(1).index_select(1, self.steps)
        # A step that is impossible one way must still leave the sums after it finite.
        return torch.nn.functional.pad(gains.double().nan_to_num(0).clamp(-1e6, 1e6).cumsum(1), (1, 0))

    def __call__(self, running: Tensor, hours: Tensor, nights: Tensor, side: int) -> Tensor:
        """Of `nights` with their starts (side 0) or ends (1) at `hours`, [chain, subject, day, any]."""

        def until(hours: Tensor) -> Tensor:
            keys = self.bases + hours.clamp(-SPACING / 4, SPACING / 2)
            return running.gather(1, torch.searchsorted(self.keys, keys.flatten(1))).view(keys.shape)

        other = nights[..., 1 - side, None]
        start, end = (other, hours) if side else (hours, other)
        return torch.where(start < end, until(end) - until(start), 0)
