"""Whole subjects or blocks of their paths from the Gaussian surrogate, with a decision for each.

The proposal mixes the path's own noise u with fresh noise, √(1 − s²) u + s ξ, which leaves the surrogate
invariant (preconditioned Crank–Nicolson, or pCN: Cotter, Roberts, Stuart and White 2013). So it is accepted
with probability min(1, w* / w), where w is the surrogate's weight. A step size s of 1 is an independent draw.
Warm-up shortens it wherever the surrogate is poor.

A scale mixture such as Student-t noise has tails that no Gaussian would propose, and two modes where
indicators disagree. So the move first draws each reading's precision given the path, and then moves the path
as if the noise were normal.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlsdem.engine.padding import lanes_adjacent
from torchlsdem.engine.randomness import Randomness
from torchlsdem.moves.move import Approximation, Move, Progress, metropolis, shortening
from torchlsdem.paths.lanes import cut, longest_lane
from torchlsdem.paths.node_model import NodeInputs
from torchlsdem.paths.surrogate import BlindSurrogate, Surrogate
from torchlsdem.paths.target import Lanes, State, Target

BLOCK = 12  # nodes at resolution 1, where subjects are too long to propose whole
BLIND_BLOCK = 3
ACCEPTANCE = 0.4


class PathTuning(NamedTuple):
    step_sizes: tuple[Tensor, ...]  # [chain, 1, lane], for each way of cutting


class PathReport(NamedTuple):
    acceptance: Tensor
    probabilities: tuple[Tensor, ...]


class PathMove(Move[PathTuning, PathReport]):
    """`longest` is the most nodes in a block. Where subjects are cut, it runs on two sets of cuts."""

    def __init__(self, target: Target, longest: int | None = None, kind: type[Surrogate] = Surrogate) -> None:
        grid, self.kind, self.longest = target.grid, kind, longest
        runs = [cut(grid, longest or longest_lane(grid), shifted) for shifted in (False, True)]
        self.cuts = [Lanes(target, target.placed(*runs[0])) if longest else target.lanes]
        if len(runs[0][0]) > target.subjects:
            self.cuts.append(Lanes(target, target.placed(*runs[1])))
        self.blocks = len(runs[0][0])  # in the first set of cuts, before its padding
        self._mix = target.engine.map(_mixed)

    def __call__(
        self, state: State, tuning: PathTuning, approximation: Approximation, rng: Randomness
    ) -> tuple[State, PathReport]:
        probabilities = []
        for lanes, step_size in zip(self.cuts, tuning.step_sizes, strict=True):
            path, (short, uniform) = lanes.take(state.path), rng.uniform(2, *step_size.shape)
            given = lanes.given(state)
            if lanes.mixtures is not None:
                given = _with_mixing(lanes, given, path, rng)
            surrogate = self.kind(lanes, given, approximation.reference.within(lanes, path))
            noise = surrogate.whiten(path)
            step_size = step_size * shortening(short).to(step_size.dtype)
            mixed = self._mix(noise, rng.normal_by_node(noise), step_size, lanes.pinned[:, 1:])
            proposed, log_weight = surrogate.unwhiten(mixed)
            accepted, probability = metropolis(log_weight - surrogate.unwhiten(noise)[1], uniform)
            state = state._replace(
                path=lanes.put(state.path, lanes.target.choose(accepted[..., None], proposed, path))
            )
            probabilities.append(probability)
        return state, PathReport(probabilities[0][..., : self.blocks].mean(), tuple(probabilities))

    def start(self, state: State) -> PathTuning:
        return PathTuning(
            tuple(state.path.new_ones(len(state.path), 1, len(lanes.subject)) for lanes in self.cuts)
        )

    def refined(self, tuning: PathTuning) -> None:
        """Its blocks change with the resolution."""

    def adapt(self, tuning: PathTuning, report: PathReport, progress: Progress) -> PathTuning:
        changes = (progress.gain * (probability - ACCEPTANCE) for probability in report.probabilities)
        sizes = (
            size * change.to(size.dtype).exp()
            for size, change in zip(tuning.step_sizes, changes, strict=True)
        )
        return PathTuning(tuple(size.clamp(0.01, 1.0) for size in sizes))


class BlindPathMove(PathMove):
    """Short blocks from the equation alone. Two states may give the same readings, as ±x do for x², and a
    proposal that follows those would never go from one to the other."""

    def __init__(self, target: Target) -> None:
        super().__init__(target, BLIND_BLOCK * 2 ** (target.grid.resolution - 1), BlindSurrogate)

    def adapt(self, tuning: PathTuning, report: PathReport, progress: Progress) -> PathTuning:
        """A shorter step would not get across."""
        return tuning


def _with_mixing(lanes: Lanes, given: NodeInputs, path: Tensor, rng: Randomness) -> NodeInputs:
    """Gamma draws are dear, so they are made only where there is a reading."""
    target, readings = lanes.target, given.data.readings
    assert readings is not None and lanes.mixtures is not None
    gamma = target.engine.map(target.node_model.mixing_law)(given, path[:, 1:])
    shape, rate = (part.flatten(1).index_select(1, lanes.mixtures) for part in gamma)
    mixing = shape.new_zeros(gamma[0].shape)
    mixing.flatten(1).index_copy_(1, lanes.mixtures, rng.gamma(shape) / rate)
    readings = readings._replace(mixing=lanes_adjacent(mixing))
    return given._replace(data=given.data._replace(readings=readings))


def _mixed(noise: Tensor, fresh: Tensor, step_size: Tensor, pinned: Tensor) -> Tensor:
    step_size = step_size[..., None]
    return torch.where(pinned, 0, (1 - step_size * step_size).sqrt() * noise + step_size * fresh)
