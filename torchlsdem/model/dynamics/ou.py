"""The Ornstein–Uhlenbeck process, which is the linear model."""

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchlsdem.engine import algebra
from torchlsdem.model.dynamics.catalogue import built_in
from torchlsdem.model.dynamics.linear import Span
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


DOUBLINGS = 20  # of a time that is short for the fastest rate. The slowest may be 10⁴ times slower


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
        return p.level, stationary_variance(p.rate, p.diffusion_var)


def stationary_variance(rate: Tensor, noise: Tensor) -> Tensor:
    """Solves rate V + V rateᵀ = noise. An unstable rate gives no covariance, and so is rejected."""
    rate, noise = torch.broadcast_tensors(rate, noise)
    if rate.shape[-1] == 1:
        return noise / (2 * rate)
    if rate.shape[-1] > algebra.MOST_UNROLLED:
        return _by_doubling(rate, noise)
    eye = algebra.identity(rate)
    system = torch.einsum("...ik,jl->...ijkl", rate, eye) + torch.einsum("ik,...jl->...ijkl", eye, rate)
    flat = torch.linalg.solve_ex(system.flatten(-4, -3).flatten(-2), noise.flatten(-2)[..., None]).result
    return flat.reshape(rate.shape)  # type: ignore[no-any-return]


def _by_doubling(rate: Tensor, noise: Tensor) -> Tensor:
    """The covariance that the noise builds up in a very long time. NaN unless the start is forgotten."""
    h = (0.1 / (rate * rate.mT).abs().sum((-2, -1)).sqrt()).detach()[..., None, None]
    span = Span.over(-rate, noise, h, rate[..., 0] * 0)
    for _ in range(DOUBLINGS):
        span = span.then(span)
    left = algebra.identity(rate) + span.growth
    return torch.where((left * left.mT).abs().sum((-2, -1), True) < 1e-6, span.covariance, torch.nan)


def is_ou(dynamics: Dynamics) -> bool:
    """By its methods and not its class, because a subclass or an instance may have others."""
    methods = (getattr(getattr(dynamics, name), "__func__", None) for name in ("drift", "diffusion"))
    return tuple(methods) == (OU.drift, OU.diffusion)
