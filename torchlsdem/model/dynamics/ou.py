"""The Ornstein–Uhlenbeck process, which is the linear model."""

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchlsdem.engine import algebra
from torchlsdem.model.dynamics.catalogue import built_in
from torchlsdem.model.dynamics.sde import Dynamics, Named, Parameter, Scales
from torchlsdem.model.dynamics.usual_priors import (
    VAGUE,
    VAGUE_VARIANCE,
    diffusion_prior,
    level_prior,
    rate_prior,
)


def rate_matrix_prior(scales: Scales) -> Distribution:
    if scales.q == 1:
        return rate_prior(scales)
    units = scales.rate * scales.spread[:, None] / scales.spread
    # A rate is known only to within an order of magnitude, so the tails must give way to a far larger one.
    return dist.StudentT(torch.full_like(units, 2), units * torch.eye(scales.q), 2.5 * units)


@built_in("ou")
class OU(Dynamics):
    """dx = rate (level − x) dt + S dB in any dimension, with `diffusion_var` = S Sᵀ."""

    noise = "full"
    scale_free = True
    levels = ("level",)

    rate = Parameter(rate_matrix_prior, "matrix", paper=VAGUE)
    level = Parameter(level_prior, "vector", paper=VAGUE)
    diffusion_var = Parameter(diffusion_prior, "covariance", paper=VAGUE_VARIANCE)

    def drift(self, x: Tensor, p: Named, inputs: Named) -> Tensor:
        return algebra.matvec(p.rate, p.level - x)

    def smoothed(self, x: Tensor, spread: Tensor, p: Named, inputs: Named) -> tuple[Tensor, Tensor]:
        return self.drift(x, p, inputs), -p.rate

    def diffusion(self, x: Tensor, p: Named, inputs: Named) -> Tensor:
        return algebra.cholesky(p.diffusion_var, singular=True)

    def stationary(self, p: Named) -> tuple[Tensor, Tensor]:
        """Solves rate V + V rateᵀ = S Sᵀ. An unstable rate gives no covariance, and so is rejected."""
        rate, noise = torch.broadcast_tensors(p.rate, p.diffusion_var)
        if rate.shape[-1] == 1:
            return p.level, noise / (2 * rate)
        eye = algebra.identity(rate)
        system = torch.einsum("...ik,jl->...ijkl", rate, eye) + torch.einsum("ik,...jl->...ijkl", eye, rate)
        flat = torch.linalg.solve_ex(system.flatten(-4, -3).flatten(-2), noise.flatten(-2)[..., None]).result
        return p.level, flat.reshape(rate.shape)
