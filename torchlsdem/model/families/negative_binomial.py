"""Counts with the expected value μ = e^mean, and the variance μ + overdispersion μ²."""

import numpy as np
from torch import Tensor
from torch.nn.functional import softplus

from torchlsdem.engine.randomness import Randomness
from torchlsdem.model.dynamics.sde import Named
from torchlsdem.model.dynamics.usual_priors import around
from torchlsdem.model.families.family import Arrays, Priors
from torchlsdem.model.families.poisson import Poisson, cautious


class NegativeBinomial(Poisson, name="negative_binomial"):
    def declare(self, y: np.ndarray, shift: float, width: float) -> Priors:
        return {"overdispersion": [around(0.2)]}

    def overdispersion(self, p: Named | Arrays) -> Tensor | np.ndarray:
        return p["overdispersion"]

    def log_density(self, y: Tensor, mean: Tensor, p: Named) -> Tensor:
        count, size = y.double(), p.overdispersion.double().reciprocal()  # The terms nearly cancel.
        odds = mean.double() - size.log()
        ways = (count + size).lgamma() - size.lgamma() - (count + 1).lgamma()
        return (ways + count * odds - (count + size) * softplus(odds, threshold=40)).to(mean.dtype)

    def stand_in(self, y: Tensor, mean: Tensor, p: Named) -> tuple[Tensor, Tensor]:
        expected = mean.exp()
        damping = (1 + p.overdispersion * expected).reciprocal()
        return cautious(expected * (1 + p.overdispersion * y) * damping.square(), (y - expected) * damping)

    def draw(self, mean: Tensor, p: Named, rng: Randomness) -> Tensor:
        size = p.overdispersion.reciprocal().expand(mean.shape)
        return super().draw(mean + (rng.gamma(size) / size).log(), p, rng)
