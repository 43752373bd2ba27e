"""y = mean + √noise_var t, where t is Student's with `noise_df` degrees of freedom."""

import math

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from torchlsdem.engine.incomplete_beta import log_incomplete_beta
from torchlsdem.engine.randomness import Randomness
from torchlsdem.model.dynamics.sde import Named
from torchlsdem.model.dynamics.usual_priors import around
from torchlsdem.model.families.family import Arrays, Priors, ScaleMixture


class StudentNoise(ScaleMixture, name="student_t"):
    def declare(self, y: np.ndarray, shift: float, width: float) -> Priors:
        return super().declare(y, shift, width) | {"noise_df": [around(8.0, 0.8)]}

    def log_density(self, y: Tensor, mean: Tensor, p: Named) -> Tensor:
        df, half = p.noise_df, p.noise_df.double() / 2  # The log-gammas nearly cancel.
        constant = ((half + 0.5).lgamma() - half.lgamma() - 0.5 * (2 * math.pi * half).log()).to(df.dtype)
        squared = (y - mean).square() * (df * p.noise_var).reciprocal()
        return constant - 0.5 * p.noise_var.log() - (df + 1) / 2 * squared.log1p()

    def stand_in(self, y: Tensor, mean: Tensor, p: Named) -> tuple[Tensor, Tensor]:
        """With the weight of reweighted least squares, lowered a little since the state is uncertain."""
        precision = (p.noise_df + 1) / ((p.noise_df + 0.5) * p.noise_var + (y - mean).square())
        return precision, precision * (y - mean)

    def log_tail(self, y: Tensor, side: Tensor, mean: Tensor, p: Named) -> Tensor:
        df, squared = p.noise_df.double(), ((y - mean).square() / p.noise_var).double() + 1e-30
        log_far = log_incomplete_beta(df / 2, df.new_full((), 0.5), (df / squared).log())[0] - math.log(2)
        return torch.where(side * (y - mean) > 0, log_far, (-log_far.exp()).log1p()).to(mean.dtype)

    def mixing_law(self, y: Tensor, mean: Tensor, p: Named) -> tuple[Tensor, Tensor]:
        rate = 0.5 * (p.noise_df + (y - mean).square() / p.noise_var)
        return (0.5 * (p.noise_df + 1)).expand_as(rate), rate

    def draw(self, mean: Tensor, p: Named, rng: Randomness) -> Tensor:
        half = (p.noise_df / 2).expand(mean.shape)
        return mean + rng.normal(mean) * p.noise_var.sqrt() * (half / rng.gamma(half)).sqrt()

    def moments(self, mean: np.ndarray, variance: np.ndarray, p: Arrays) -> tuple[np.ndarray, np.ndarray]:
        """Toward 2 degrees of freedom the variance has no bound, so fewer than 3 count as 3."""
        return mean, variance + p["noise_var"] / (1 - 2 / np.maximum(p["noise_df"], 3))

    def half_width(self, variance: np.ndarray, p: Arrays, probability: float) -> np.ndarray:
        share = p["noise_var"] / (variance + p["noise_var"] + 1e-300)
        return np.asarray(
            super().half_width(variance, p, probability) * _widening(share, p["noise_df"], probability)
        )


def _widening(share: np.ndarray, df: np.ndarray, probability: float) -> np.ndarray:
    """The quantile of √(1 − share) normal + √share Student-t, over the normal's own.

    A Student-t is a normal whose precision is χ²(df) / df, so the sum is a mixture of normals too.
    """
    cases, which = np.unique(np.c_[share.round(2).ravel(), df.round(1).ravel()], axis=0, return_inverse=True)
    shape, scores = share.shape, np.linspace(-6, 6, 121)
    weights = stats.norm.pdf(scores) / stats.norm.pdf(scores).sum()
    share, df = cases[:, :1], cases[:, 1:].clip(0.1)
    spread = np.sqrt(1 - share + share * df / stats.chi2.ppf(special.ndtr(scores), df))
    low, high = (special.ndtri(0.5 + probability / 2) * end for end in (spread.min(1), spread.max(1)))
    for _ in range(40):
        middle = np.sqrt(low * high)
        is_short = special.ndtr(middle[:, None] / spread) @ weights < 0.5 + probability / 2
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return np.asarray(low[which.reshape(shape)] / special.ndtri(0.5 + probability / 2))
