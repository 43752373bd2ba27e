"""What all moves share."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import torch
from torch import Tensor

from torchlsdem.paths.randomness import Randomness
from torchlsdem.paths.target import State

Tuning = Mapping[str, Any]  # tensors and plain values; a move reads it, and only warm-up changes it


@dataclass(frozen=True)
class Info:
    acceptance: Tensor  # the mean probability, a scalar
    details: Mapping[str, Tensor] = field(default_factory=dict)  # what the move's tuner learns from


class Move(Protocol):
    """Leaves the posterior invariant. It reads no value back to the host, and loops over no data."""

    def __call__(self, state: State, tuning: Tuning, rng: Randomness) -> tuple[State, Info]: ...


def metropolis(log_ratio: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
    """Which proposals are accepted, and with what probability. NaN is rejected."""
    probability = torch.where(log_ratio.isnan(), 0, log_ratio.clamp(max=0).exp())
    return uniform < probability, probability


def choose(accepted: Tensor, proposed: Tensor, current: Tensor) -> Tensor:
    """`accepted` has the leading axes of the other two."""
    return torch.where(accepted[(..., *[None] * (proposed.ndim - accepted.ndim))], proposed, current)


def mean_over(mask: Tensor, probability: Tensor) -> Tensor:
    """The mean of the probabilities that belong to real proposals, and 1 if there are none."""
    mask = mask.expand(probability.shape)
    return 1 - torch.where(mask, 1 - probability, 0).sum() / mask.sum().clamp(min=1)
