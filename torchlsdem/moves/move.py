"""What all moves share."""

from abc import ABC, abstractmethod
from typing import Generic, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from torchlsdem.engine.randomness import Randomness
from torchlsdem.paths.population import EffectsLikelihood
from torchlsdem.paths.surrogate import Reference
from torchlsdem.paths.target import State

SETTLING = 0.85  # the share of warm-up after which a move's tuning changes only in its step size
SHORTENED_SHARE = 0.08  # the share of proposals that take a shorter step


class Approximation(NamedTuple):
    """What warm-up has learned of the posterior. It shapes proposals and coordinates, never the target."""

    reference: Reference
    effects: EffectsLikelihood
    theta: Tensor  # warm-up's latest, at which a network's last layer is regressed


class Progress(NamedTuple):
    runs: int  # the times that this tuning has been adapted, this one included
    share: float  # of warm-up that is done

    @property
    def gain(self) -> float:
        return float(2 / (self.runs + 3) ** 0.5)

    @property
    def memory(self) -> float:
        """How many runs an average remembers. It grows, so that the chain's approach is forgotten."""
        return 2 + 0.25 * self.runs


class Reports(Protocol):
    @property
    def acceptance(self) -> Tensor:
        """The mean probability, a scalar."""


class Acceptance(NamedTuple):
    acceptance: Tensor


Tuning = TypeVar("Tuning")
Report = TypeVar("Report", bound=Reports)


class Move(ABC, Generic[Tuning, Report]):
    """Leaves the posterior invariant, whatever its tuning. It loops over no data, and waits for no GPU.

    A tuning is a named tuple, or None. Only warm-up changes it, from the reports and never from the clock.
    """

    runs = 1  # in a row, in each iteration

    @abstractmethod
    def __call__(
        self, state: State, tuning: Tuning, approximation: Approximation, rng: Randomness
    ) -> tuple[State, Report]: ...

    def start(self, state: State) -> Tuning:
        return None  # type: ignore[return-value]

    def adapt(self, tuning: Tuning, report: Report, progress: Progress) -> Tuning:
        return tuning

    def brief(self, report: Report) -> Reports:
        """The part of a report that is of use once nothing adapts."""
        return Acceptance(report.acceptance)

    def refined(self, tuning: Tuning) -> Tuning | None:
        """The tuning to go on with when each step is halved, or None to start afresh."""
        return tuning


def metropolis(log_ratio: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
    """Which proposals are accepted, and with what probability. NaN is rejected."""
    probability = torch.where(log_ratio.isnan(), 0, log_ratio.clamp(max=0).exp())
    return uniform < probability, probability


def shortening(uniform: Tensor) -> Tensor:
    """A factor for each step size: mostly 1, but now and then 1/2 to 1/20, to leave a tight corner."""
    return torch.where(uniform < SHORTENED_SHARE, 0.5 * 0.1 ** (uniform / SHORTENED_SHARE), 1.0)


def choose(accepted: Tensor, proposed: Tensor, current: Tensor) -> Tensor:
    """`accepted` has the leading axes of the other two."""
    return torch.where(accepted[(..., *[None] * (proposed.ndim - accepted.ndim))], proposed, current)
