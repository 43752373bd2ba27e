"""Counts that are Poisson, with the expected value e^mean."""

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from torchlsdem.engine.incomplete_beta import log_incomplete_beta
from torchlsdem.engine.randomness import Randomness
from torchlsdem.model.dynamics.sde import Named
from torchlsdem.model.families.family import Arrays, Family, Priors, normal_tail

NONE = 1e-7  # an overdispersion at which the negative binomial's tails are the Poisson's
LONGEST_STEP = 2.0  # from the mean to the peak of a stand-in, which far below a count would overshoot
MOST_EXPECTED = 1e15


class Poisson(Family, name="poisson"):
    continuous, link, demands = False, "log", "whole numbers from 0 up"
    highest_limit = 1000

    def coded(self, values: np.ndarray) -> np.ndarray:
        return np.where((values >= 0) & (np.floor(values) == values), values, np.nan)

    def scores(self, y: np.ndarray) -> np.ndarray:
        return np.asarray(np.log(y + min(max(y.mean(), 0.01), 1) / 2))

    def declare(self, y: np.ndarray, shift: float, width: float) -> Priors:
        return {}

    def overdispersion(self, p: Named | Arrays) -> Tensor | np.ndarray | float:
        return NONE

    def log_density(self, y: Tensor, mean: Tensor, p: Named) -> Tensor:
        """About the peak, since for large counts the plain terms nearly cancel."""
        size = y.double().clamp(min=1)
        at_peak, miss = (
            (y * size.log() - size - (y.double() + 1).lgamma()).to(y.dtype),
            mean - size.log().to(y.dtype),
        )
        return at_peak + y * miss - size.to(y.dtype) * miss.expm1()

    def stand_in(self, y: Tensor, mean: Tensor, p: Named) -> tuple[Tensor, Tensor]:
        return cautious(mean.exp(), y - mean.exp())

    def log_tail(self, y: Tensor, side: Tensor, mean: Tensor, p: Named) -> Tensor:
        """P(y or more) = I_x(y, 1 / overdispersion), where the odds of x are e^mean overdispersion."""
        size, least = (
            1 / (mean.new_zeros((), dtype=torch.float64) + self.overdispersion(p)),
            y.double() + (side < 0),
        )
        above, below = log_incomplete_beta(least.clamp(min=1), size, mean.double() - size.log())
        return torch.where(side < 0, below, torch.where(least > 0, above, 0)).to(mean.dtype)

    def tail_stand_in(self, y: Tensor, side: Tensor, mean: Tensor, p: Named) -> tuple[Tensor, Tensor]:
        edge = (y - 0.5 * side).clamp(min=0.5)
        variance = edge.reciprocal() + self.overdispersion(p)
        tail = normal_tail(edge.log(), side, mean, variance)
        return tail.curvature / variance, tail.slope

    def draw(self, mean: Tensor, p: Named, rng: Randomness) -> Tensor:
        return rng.poisson(mean.nan_to_num(0).exp().clamp(max=MOST_EXPECTED)) + 0 * mean

    def moments(self, mean: np.ndarray, variance: np.ndarray, p: Arrays) -> tuple[np.ndarray, np.ndarray]:
        expected = np.exp(mean + variance / 2)
        return expected, expected + expected**2 * ((1 + self.overdispersion(p)) * np.exp(variance) - 1)

    def band(
        self, mean: np.ndarray, variance: np.ndarray, p: Arrays, probability: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """By bisection on the distribution function, averaged over a grid of means."""
        scores = np.linspace(-4, 4, 41)
        weights = stats.norm.pdf(scores) / stats.norm.pdf(scores).sum()
        expected = np.exp(mean[..., None] + np.sqrt(variance)[..., None] * scores).clip(max=MOST_EXPECTED)
        size = 1 / np.asarray(self.overdispersion(p))[..., None]
        law, ends = stats.nbinom(size, size / (size + expected)), []
        for share in (0.5 - probability / 2, 0.5 + probability / 2):
            low, high = (
                np.full(mean.shape, -1.0),
                np.ceil(law.mean() + law.std() / np.sqrt(1 - share)).max(-1),
            )
            while (high - low > 1).any():
                middle = np.ceil((low + high) / 2)
                is_short = law.cdf(middle[..., None]) @ weights < share
                low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
            ends.append(high)
        return ends[0], ends[1]


def cautious(precision: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
    return torch.maximum(precision, slope.abs() * (1 / LONGEST_STEP)), slope
