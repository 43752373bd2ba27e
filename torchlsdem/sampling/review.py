"""Whether the default method needs its optional moves. It never drops one.

A warm-up asks once, and the draws at one resolution are asked before the next begins.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlsdem.moves.path import PathTuning
from torchlsdem.sampling.sweep import BLOCK, OptionalMoves, SweepContext

WATCHED = (0.3, 0.7)  # the part of warm-up that is judged. What is added is tuned in the rest
FEWEST_TO_JUDGE = 30  # iterations
SHORT_STEP = 0.7  # a pCN step size under which a subject's path changes slowly
SLOW_SHARE = 0.1  # of the subjects
HELD_BACK = 0.45  # the autocorrelation of a parameter that counts as slow
MOST_ROUNDS = 2  # which cost about as much as the rest of an iteration


class MixingReview(NamedTuple):
    """Sums over the watched iterations, [chain, coordinate]: of θ, its square, and its squared jump."""

    seen: int = 0
    last: Tensor | None = None
    sums: tuple[Tensor | float, ...] = (0.0, 0.0, 0.0)

    def after(self, theta: Tensor, restart: bool) -> "MixingReview":
        if self.last is None or restart:
            return MixingReview(last=theta)
        terms = theta, theta.square(), (theta - self.last).square()
        return MixingReview(
            self.seen + 1, theta, tuple(old + new for old, new in zip(self.sums, terms, strict=True))
        )

    def moments(self) -> tuple[Tensor, Tensor]:
        """Each chain's mean and SD."""
        mean, square = (torch.as_tensor(total) / self.seen for total in self.sums[:2])
        return mean, (square - mean.square()).clamp(min=0).sqrt()

    def needed(self, context: SweepContext, paths: PathTuning) -> OptionalMoves:
        if self.seen < FEWEST_TO_JUDGE:
            return context.optional
        target, traits = context.target, context.target.node_model.scheme.traits
        mean, square, jumps = (torch.as_tensor(total).mean(0) / self.seen for total in self.sums)
        autocorrelation = (1 - jumps / (2 * (square - mean.square())))[target.space.index(context.drift)]
        # For a linear equation the whitened move is on the marginal posterior already.
        is_nonlinear = not (traits.linear_drift and traits.steady_noise)
        slow = is_nonlinear and bool((autocorrelation > HELD_BACK).any())
        is_long = target.lanes.data.real.sum(1, keepdim=True) > 2 * BLOCK * 2 ** (target.grid.resolution - 1)
        is_short = paths.step_sizes[0] < SHORT_STEP
        stuck = (is_long & is_short).sum() > SLOW_SHARE * len(is_short) * is_long.sum()
        optional = context.optional
        short_blocks, rounds = (
            optional.short_blocks or bool(stuck),
            min(optional.drift_rounds + slow, MOST_ROUNDS),
        )
        guided = is_nonlinear and (short_blocks or rounds > 0)
        return optional._replace(short_blocks=short_blocks, drift_rounds=rounds, guided=guided)
