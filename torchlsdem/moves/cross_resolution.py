"""The cross-resolution move of Kou, Olding, Lysy and Liu (2012).

It proposes parameters and paths drawn at the resolution below, with a bridge's midpoint c in each of their
steps a → b, and accepts with probability min(1, W* / W), where

    W = ∏ p_h(c | a) p_h(b | c) / [p_2h(b | a) q(c | a, b)].

The priors and the readings cancel. It is exact only if the coarse draws are.
"""

import torch
from torch import Tensor

from torchlsdem.model import algebra
from torchlsdem.moves.base import Info, choose, metropolis
from torchlsdem.paths.bridge import bridge_step
from torchlsdem.paths.cells import Cells
from torchlsdem.paths.randomness import Randomness
from torchlsdem.paths.target import State, Target

EVEN, ODD = slice(0, None, 2), slice(1, None, 2)


class CrossResolutionMove:
    def __init__(self, target: Target, alpha: float = 0.0) -> None:
        self.target, self.alpha, fine = target, float(alpha), target.cells
        self.coarse = Cells(fine.count // 2, fine.step * 2, fine.left[EVEN] / 2)

    def __call__(self, state: State, coarse: State, rng: Randomness) -> tuple[State, Info]:
        proposed = self.refine(coarse, rng)
        shard = self.target.shard
        (log_ratio,) = shard.total(self.log_weight(proposed) - self.log_weight(state))
        accepted, probability = shard.decide(*metropolis(log_ratio, rng.uniform(len(log_ratio))))
        chosen = State(*(choose(accepted, new, old) for new, old in zip(proposed, state, strict=True)))
        return chosen, Info(probability.mean(), {"accepted": accepted})

    def refine(self, coarse: State, rng: Randomness) -> State:
        """The coarse state with a midpoint in every step."""
        equation = self.target.given_parameters(coarse).equation.at(EVEN)
        a, b = coarse.path[:, :-1], coarse.path[:, 1:]
        mean, root = bridge_step(equation, a, b, 2.0, self.target.cells.step, self.alpha)
        middle = torch.where(self.coarse.left[:-1] > 0, mean + algebra.matvec(root, rng.normal(a)), b)
        return coarse._replace(path=torch.cat([torch.stack([a, middle], 2).flatten(1, 2), b[:, -1:]], 1))

    def log_weight(self, state: State) -> Tensor:
        fine, equation = self.target.cells, self.target.given_parameters(state).equation
        a, c, b, first = state.path[:, :-1:2], state.path[:, ODD], state.path[:, 2::2], equation.at(EVEN)
        mean, root = bridge_step(first, a, b, 2.0, fine.step, self.alpha)
        halves = fine.log_step(first, a, c) + fine.log_step(equation.at(ODD), c, b)
        terms = halves - self.coarse.log_step(first, a, b) - algebra.normal_log_density(c - mean, root)
        return torch.where(self.coarse.left[:-1, :, 0] > 0, terms, 0).sum((1, 2), dtype=torch.float64)
