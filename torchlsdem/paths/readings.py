"""The density of the readings given the knots.

Tensors here are [chain, repeat, indicator, knot]: the long axis comes last, where it vectorizes. `repeat`
counts readings that share a time.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchlsdem.model import algebra
from torchlsdem.model.sites import Sites, Values


class Readings(NamedTuple):
    y: Tensor  # 0 where there is none. The chain axis has length 1, or gives each chain its own data
    seen: Tensor  # 1 or 0


@dataclass(frozen=True)
class Measurement:
    readings: Readings
    intercept: Tensor
    loading: Tensor  # with a last axis for the factor
    noise_var: Tensor
    noise_df: Tensor | None

    @classmethod
    def build(cls, values: Values, sites: Sites, readings: Readings) -> "Measurement":
        intercept, loading, noise = (
            values.at(sites, name).transpose(2, 3) for name in ("intercept", "loading", "noise_var")
        )
        if values.evaluator.problem.exact:  # Such readings are known states, and are not `seen` here.
            noise = torch.where(noise == 0, 1, noise)
        df = values.at(sites, "noise_df").transpose(2, 3) if "noise_df" in values.tables else None
        return cls(readings, intercept, loading, noise, df)

    def take(self, knots: Tensor) -> "Measurement":
        def taken(tensor: Tensor) -> Tensor:
            return tensor.index_select(3, knots) if tensor.shape[3] > 1 else tensor

        parameters = map(taken, (self.intercept, self.loading, self.noise_var))
        df = None if self.noise_df is None else taken(self.noise_df)
        return Measurement(Readings(*map(taken, self.readings)), *parameters, noise_df=df)  # type: ignore[misc]

    def mean(self, knots: Tensor) -> Tensor:
        return self.intercept + algebra.total(self.loading * knots[:, :, None])

    def log_density(self, knots: Tensor) -> Tensor:
        """[chain, 1, knot]."""
        squared = (self.readings.y - self.mean(knots)).square() * self.noise_var.reciprocal()
        if (df := self.noise_df) is None:
            terms = -0.5 * squared - (0.5 * self.noise_var.log() + algebra.LOG_SQRT_2PI)
        else:
            half = df.double() / 2  # The log-gammas nearly cancel.
            constant = ((half + 0.5).lgamma() - half.lgamma() - 0.5 * (2 * math.pi * half).log()).to(df.dtype)
            terms = constant - 0.5 * self.noise_var.log() - (df + 1) / 2 * (squared / df).log1p()
        return (self.readings.seen * terms).sum((1, 2))[:, None]

    def expand(self, knots: Tensor) -> tuple[Tensor, Tensor]:
        """The precision and the gradient of the log density at the knots, for Gaussian proposals.

        Student-t noise is taken as normal with the weight that reweighted least squares would give it.
        """
        residual = self.readings.y - self.mean(knots)
        weight = self.readings.seen * self.noise_var.reciprocal()
        if self.noise_df is not None:
            weight = weight * (self.noise_df + 1) / (self.noise_df + 0.5 + residual.square() / self.noise_var)
        weighted = weight[..., None] * self.loading
        precision = (weighted[..., None] * self.loading[..., None, :]).sum((1, 2))
        return precision[:, None], (weighted * residual[..., None]).sum((1, 2))[:, None]
