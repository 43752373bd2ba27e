"""Ordered categories: y counts the thresholds that mean + a standard normal error passes (ordered probit)."""

import math
from typing import Any, Self

import numpy as np
import pyro.distributions as dist
import torch
from scipy import special, stats
from torch import Tensor

from torchlsdem.engine.probit import FAR, Interval, interval
from torchlsdem.engine.randomness import Randomness
from torchlsdem.model.dynamics.sde import Named
from torchlsdem.model.families.family import Arrays, Family, Priors

MOST_CATEGORIES = 21
SPREAD = math.sqrt(2)  # a guess at the SD of mean + error: the two vary alike


class Ordinal(Family, name="ordinal"):
    continuous, link = False, "probit"
    demands = f"2 to {MOST_CATEGORIES} categories"

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        """Whole numbers make an even scale, on which a category may be unused."""
        seen = np.unique(values[np.isfinite(values)])
        if len(seen) > 1 and (seen % 1 == 0).all():
            step = np.gcd.reduce(np.diff(seen).astype(np.int64))
            if np.ptp(seen) / step < MOST_CATEGORIES:
                seen = np.arange(seen[0], seen[-1] + 1, step)
        return cls(tuple(seen.tolist()))

    def objection(self, name: str, values: np.ndarray, reading: str) -> str | None:
        known, takes = self.categories, f"but the {self.name} family takes {self.demands}"
        if len(known) == 1:
            return (
                f"{name} is {known[0]:g} in every row, {takes}. Leave it out of `indicators`, or in a plan "
                "for `simulate` let its readings span the scale."
            )
        if len(known) > MOST_CATEGORIES:
            return (
                f"{name} has {len(known)} categories, from {known[0]:g} to {known[-1]:g}, {takes}. Merge "
                'some, add any that mean "no reading" to `missing`, or choose another `family`: so fine a '
                'scale suits "normal".'
            )
        return None

    def coded(self, values: np.ndarray) -> np.ndarray:
        """The first and last category take in their neighbours, which the fitted data may have lacked."""
        if not 2 <= len(known := np.array(self.categories)) <= MOST_CATEGORIES:
            return np.full_like(values, np.nan)
        is_near = np.abs(values - (nearest := values.clip(known[0], known[-1]))) <= 2 * np.diff(known).min()
        values = np.where(is_near | np.isinf(values), nearest, values)
        return np.where(np.isin(values, known), np.searchsorted(known, values), np.nan)

    def decoded(self, y: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(y), np.nan, np.array(self.categories)[np.nan_to_num(y).astype(int)])

    def scores(self, y: np.ndarray) -> np.ndarray:
        """The middle of each category, with the first threshold at 0."""
        cuts = self._cuts(y)
        middles = stats.truncnorm.mean(np.r_[-np.inf, cuts], np.r_[cuts, np.inf])
        return np.asarray(SPREAD * (middles - cuts[0])[y.astype(int)])

    def declare(self, y: np.ndarray, shift: float, width: float) -> Priors:
        cuts = torch.tensor(self._cuts(y))
        return {"threshold": [dist.Normal(centre, width) for centre in SPREAD * (cuts - cuts[0]) - shift]}

    def _cuts(self, y: np.ndarray) -> np.ndarray:
        counts = np.bincount(y.astype(int), minlength=len(self.categories)) + 0.5
        return np.asarray(special.ndtri(counts.cumsum()[:-1] / counts.sum()))

    def thresholds(self, p: Any) -> list[Any]:
        """Each [..., indicator], from tensors or arrays."""
        count = len(self.categories) - 1
        return [p["threshold"][..., k::count] for k in range(count)]

    def _interval(self, y: Tensor, mean: Tensor, p: Named, side: Tensor | None = None) -> Interval:
        low, high = mean.new_full((), -FAR), mean.new_full((), FAR)
        for k, threshold in enumerate(self.thresholds(p)):
            low, high = torch.where(y == k + 1, threshold, low), torch.where(y == k, threshold, high)
        if side is not None:
            low, high = torch.where(side < 0, -FAR, low), torch.where(side > 0, FAR, high)
        return interval(low - mean, high - mean)

    def log_density(self, y: Tensor, mean: Tensor, p: Named) -> Tensor:
        return self._interval(y, mean, p).log_probability

    def stand_in(self, y: Tensor, mean: Tensor, p: Named) -> tuple[Tensor, Tensor]:
        found = self._interval(y, mean, p)
        return found.curvature, found.slope

    def log_tail(self, y: Tensor, side: Tensor, mean: Tensor, p: Named) -> Tensor:
        return self._interval(y, mean, p, side).log_probability

    def tail_stand_in(self, y: Tensor, side: Tensor, mean: Tensor, p: Named) -> tuple[Tensor, Tensor]:
        found = self._interval(y, mean, p, side)
        return found.curvature, found.slope

    def draw(self, mean: Tensor, p: Named, rng: Randomness) -> Tensor:
        latent = mean + rng.normal(mean)
        return sum(((latent > threshold).to(mean.dtype) for threshold in self.thresholds(p)), 0 * mean)

    def probabilities(self, mean: np.ndarray, variance: np.ndarray, p: Arrays) -> np.ndarray:
        below = [special.ndtr((threshold - mean) / np.sqrt(1 + variance)) for threshold in self.thresholds(p)]
        return np.diff(np.stack(below, -1), prepend=0, append=1)

    def moments(self, mean: np.ndarray, variance: np.ndarray, p: Arrays) -> tuple[np.ndarray, np.ndarray]:
        shares, values = self.probabilities(mean, variance, p), np.array(self.categories)
        expected = shares @ values
        return expected, (shares * (values - expected[..., None]) ** 2).sum(-1)

    def band(
        self, mean: np.ndarray, variance: np.ndarray, p: Arrays, probability: float
    ) -> tuple[np.ndarray, np.ndarray]:
        below = self.probabilities(mean, variance, p).cumsum(-1)[..., :-1]
        low, high = (self.decoded((below < 0.5 + sign * probability / 2).sum(-1)) for sign in (-1, 1))
        return low, high
