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
        knots, length = self.target.grid.knots, self.lane_length
        reference, lanes = Reference.of(tuning), Lanes.build(knots, length, rng.integer(length))
        normal, uniform = rng.normal(state.path[:, :-1]), rng.uniform(2, len(state.path), 1, knots // length)
        path, probability = self.update(state, reference, tuning["stride"], lanes, normal, uniform)
        return state._replace(path=path), Info(probability.mean(), {"probability": probability})

    def _update(
        self,
        state: State,
        reference: Reference,
        stride: Tensor,
        lanes: Lanes,
        normal: Tensor,
        uniform: Tensor,
    ) -> tuple[Tensor, Tensor]:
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
        moved = lanes.spread(accepted.to(path.dtype)) > 0  # Floats gather faster than flags.
        return choose(moved, path, state.path), lanes.spread(probability)


def _mix(current: Tensor, fresh: Tensor, stride: Tensor) -> Tensor:
    return (1 - stride * stride).sqrt()[..., None] * current + stride[..., None] * fresh
