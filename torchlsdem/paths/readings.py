"""The density of the readings given the states.

Tensors are [chain, row, lane, repeat, indicator]. `repeat` counts readings that share a time.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchlsdem.engine import algebra
from torchlsdem.engine.randomness import Randomness
from torchlsdem.model.sites import Sites, Values
from torchlsdem.paths.gaussian import Information


class Readings(NamedTuple):
    sites: Sites
    y: Tensor  # 0 where there is none. The chain axis has length 1, or gives each chain its own data
    seen: Tensor  # 1 or 0
    # Student-t noise is normal given these gamma-distributed factors of its precision.
    mixing: Tensor | None = None


@dataclass(frozen=True)
class Measurement:
    intercept: Tensor
    loading: Tensor  # with a last axis for the factor
    noise_var: Tensor
    noise_df: Tensor | None

    @classmethod
    def build(cls, values: Values, sites: Sites) -> "Measurement":
        intercept, loading, noise = (
            values.at(sites, name, 3) for name in ("intercept", "loading", "noise_var")
        )
        return cls(
            intercept,
            loading,
            noise,
            values.at(sites, "noise_df", 3) if "noise_df" in values.tables else None,
        )

    @property
    def variance(self) -> Tensor:
        """An indicator without noise gives known states, and is never `seen`. Any variance will do for it."""
        return torch.where(self.noise_var == 0, 1, self.noise_var)

    def mean(self, x: Tensor) -> Tensor:
        return self.intercept + algebra.total(self.loading * x[..., None, None, :])

    def log_density(self, readings: Readings, x: Tensor) -> Tensor:
        """[chain, row, lane]. Given `mixing`, it is right only as a function of x."""
        variance = self.variance
        squared = (readings.y - self.mean(x)).square() * (0.5 * variance.reciprocal())
        if readings.mixing is not None:
            terms = -readings.mixing * squared
        elif (df := self.noise_df) is None:
            terms = -(0.5 * variance.log() + algebra.LOG_SQRT_2PI) - squared
        else:
            half = df.double() / 2  # The log-gammas nearly cancel.
            constant = ((half + 0.5).lgamma() - half.lgamma() - 0.5 * (2 * math.pi * half).log()).to(df.dtype)
            terms = constant - 0.5 * variance.log() - (df + 1) / 2 * (squared * (2 / df)).log1p()
        return (readings.seen * terms).sum((-2, -1))

    def stand_in(self, readings: Readings, x: Tensor) -> Information:
        """The log density as a Gaussian about x.

        Student-t noise is taken as normal with the weight that reweighted least squares would give it.
        """
        residual, weight, precision = readings.y - self.mean(x), readings.seen, self.variance.reciprocal()
        if readings.mixing is not None:
            weight = weight * readings.mixing
        elif self.noise_df is not None:
            weight = weight * (self.noise_df + 1) / (self.noise_df + 0.5 + residual.square() * precision)
        pull = precision[..., None] * self.loading
        curvature = weight[..., None, None] * (pull[..., None] * self.loading[..., None, :])
        return Information(curvature.sum((-4, -3)), ((weight * residual)[..., None] * pull).sum((-3, -2)))

    def mixing_law(self, readings: Readings, x: Tensor) -> tuple[Tensor, Tensor]:
        """The shape and rate of the gamma law of `mixing` given x."""
        assert self.noise_df is not None
        rate = 0.5 * (self.noise_df + (readings.y - self.mean(x)).square() / self.variance)
        return (0.5 * (self.noise_df + 1)).expand_as(rate), rate

    def draw(self, x: Tensor, rng: Randomness) -> Tensor:
        mean = self.mean(x)
        return mean + self.noise(mean, rng)

    def noise(self, mean: Tensor, rng: Randomness) -> Tensor:
        noise = rng.normal(mean) * self.noise_var.sqrt()
        if self.noise_df is not None:
            half = (self.noise_df / 2).expand(mean.shape)
            noise = noise * (half / rng.gamma(half)).sqrt()
        return noise
