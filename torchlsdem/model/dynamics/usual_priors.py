"""The priors that several built-in parameters share. The default ones follow the units of the data."""

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchlsdem.model.dynamics.sde import Scales

VAGUE = dist.Normal(0.0, 1000.0)
VAGUE_VARIANCE = dist.InverseGamma(torch.tensor(0.01, dtype=torch.float64), 0.01)


def around(value: Tensor | float, spread: float = 1.5) -> Distribution:
    """A positive quantity that is known to within an order of magnitude or so."""
    return dist.LogNormal(torch.as_tensor(value, dtype=torch.float64).log(), spread)


def rate_prior(scales: Scales) -> Distribution:
    return around(scales.rate)


def level_prior(scales: Scales) -> Distribution:
    return dist.Normal(scales.centre, 2.5 * scales.spread)


def diffusion_prior(scales: Scales) -> Distribution:
    return around(scales.spread**2 * scales.rate)
