"""The log-likelihood ratio of night to day, for any window of a given path.

Each step's density by night over that by day is a fixed number. So one cumulative sum of their logs gives the
ratio of any window with two look-ups.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchlsdem.model.daytime.estimated import EstimatedNights
from torchlsdem.model.daytime.known import DAYTIME
from torchlsdem.paths.node_model import NodeInputs, NodeModel
from torchlsdem.paths.target import State, Target

SPACING = 1000.0  # hours between windows on the one axis along which all steps are sorted


def _by_step(node_model: NodeModel) -> Callable[..., Tensor]:
    def log_ratio(given: NodeInputs, before: Tensor, x: Tensor) -> Tensor:
        nodes = (
            node_model.at(given._replace(latent={DAYTIME: torch.full_like(x[..., :1], flag)}))
            for flag in (0, 1)
        )
        by_night, by_day = (node.log_arrival(node.step(before), x) for node in nodes)
        # A step that is impossible one way must still leave the sums after it finite.
        return torch.where(given.data.first, 0, by_night - by_day).nan_to_num(0).clamp(-1e6, 1e6)

    return node_model.engine.map(log_ratio)


class NightRatio:
    def __init__(self, target: Target, nights: EstimatedNights) -> None:
        tensor, lanes = target.space.tensor, target.lanes
        night, hour = nights.locate(target.subject[lanes.placement.node], lanes.time)
        self.target, self.steps = target, tensor(target.slot - target.layout.node.shape[1])
        self.keys = tensor(night * SPACING + hour).flatten()[self.steps]
        self.bases = tensor(SPACING * np.arange(target.subjects * nights.days).reshape(-1, nights.days, 1))
        self._kernel = target.node_model.kernels(_by_step)

    def running(self, state: State) -> Tensor:
        """[chain, node + 1]: the cumulative sums."""
        ratios = self._kernel(self.target.lanes.given(state), state.path[:, :-1], state.path[:, 1:])
        return torch.nn.functional.pad(
            ratios.flatten(1).index_select(1, self.steps).double().cumsum(1), (1, 0)
        )

    def __call__(self, running: Tensor, hours: Tensor, nights: Tensor, side: int) -> Tensor:
        """Of `nights` with their starts (side 0) or ends (1) at `hours`, [chain, subject, day, any]."""

        def until(hours: Tensor) -> Tensor:
            keys = self.bases + hours.clamp(-SPACING / 4, SPACING / 2)
            return running.gather(1, torch.searchsorted(self.keys, keys.flatten(1))).view(keys.shape)

        other = nights[..., 1 - side, None]
        start, end = (other, hours) if side else (hours, other)
        return torch.where(start < end, until(end) - until(start), 0)
