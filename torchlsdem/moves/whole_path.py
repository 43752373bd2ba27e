"""Whole stretches of path from the Gaussian surrogate, with a decision for each lane.

The proposal mixes the path's own noise with fresh noise, √(1 − s²) u + s ξ, which leaves the surrogate
invariant (Cotter, Roberts, Stuart and White 2013). So only the weights decide. A stride s of 1 is an
independent draw. Warm-up shortens it wherever the surrogate is poor, which makes the move a local one.
"""

import torch
from torch import Tensor

from torchlsdem.moves.base import Info, Tuning, choose, metropolis
from torchlsdem.moves.compiler import Compiler
from torchlsdem.paths.lanes import Lanes
from torchlsdem.paths.randomness import Randomness
from torchlsdem.paths.surrogate import Noise, Reference, Surrogate
from torchlsdem.paths.target import State, Target

SHORT_STRIDES = 0.05  # the share of lanes that take a quarter of their stride, so that none can freeze


class WholePathMove:
    def __init__(self, target: Target, lane_length: int, compiler: Compiler) -> None:
        self.target, self.lane_length, self.update = target, lane_length, compiler(self._update)

    def __call__(self, state: State, tuning: Tuning, rng: Randomness) -> tuple[State, Info]:
        reference, offset = Reference(tuning["mean"], tuning["spread"]), rng.integer(self.lane_length)
        uniform = rng.uniform(2, len(state.path), 1, self.target.grid.knots // self.lane_length)
        path, probability = self.update(
            state, reference, tuning["stride"], offset, rng.normal(state.path[:, :-1]), uniform
        )
        return state._replace(path=path), Info(probability.mean(), {"probability": probability})

    def _update(
        self,
        state: State,
        reference: Reference,
        stride: Tensor,
        offset: Tensor,
        normal: Tensor,
        uniform: Tensor,
    ) -> tuple[Tensor, Tensor]:
        lanes = Lanes.build(self.target.grid.knots, self.lane_length, offset)
        surrogate = Surrogate.build(self.target.given_parameters(state), reference, lanes, state.knots)
        current = surrogate.whiten(state.path)
        fresh = surrogate.fresh(normal[:, 0].reshape(current.knots.shape), normal[:, 1:])
        stride = lanes.fold(stride).amin(1, keepdim=True)
        stride = torch.where(uniform[0] < SHORT_STRIDES, stride / 4, stride)
        noise = Noise(
            _mix(current.knots, fresh.knots, stride), _mix(current.cells, fresh.cells, lanes.spread(stride))
        )
        path = surrogate.colour(noise)

        gain = lanes.fold(surrogate.log_weight(path) - surrogate.log_weight(state.path))
        gain = gain + 0.5 * (noise.knots.square() - current.knots.square()).sum(-1)
        accepted, probability = metropolis(gain.sum(1, keepdim=True), uniform[1])
        return choose(lanes.spread(accepted), path, state.path), lanes.spread(probability)


def _mix(current: Tensor, fresh: Tensor, stride: Tensor) -> Tensor:
    return (1 - stride * stride).sqrt()[..., None] * current + stride[..., None] * fresh
