"""A user's own class, as in docs/extending.md. A study file names it as "logistic:Logistic"."""

from typing import Any

import pyro.distributions as dist
from torch import Tensor
from torch.distributions import constraints

import torchlsdem as lsdem


class Logistic(lsdem.Dynamics):
    domain = constraints.positive

    rate = lsdem.Parameter(dist.LogNormal(0.0, 1.0))
    capacity = lsdem.Parameter(dist.LogNormal(2.0, 1.0))
    volatility = lsdem.Parameter(dist.HalfNormal(1.0))

    def drift(self, x: Tensor, p: Any, inputs: Any) -> Tensor:
        return p.rate * x * (1 - x / p.capacity)

    def diffusion(self, x: Tensor, p: Any, inputs: Any) -> Tensor:
        return p.volatility * x
