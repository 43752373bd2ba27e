"""Lorenz's (1996) ring of states, as a user's own class."""

import pyro.distributions as dist
from torch import Tensor

import torchlsdem as lsdem


class Lorenz96(lsdem.Dynamics):
    states = 6

    forcing = lsdem.Parameter(dist.Normal(8.0, 4.0))
    damping = lsdem.Parameter(dist.LogNormal(0.0, 1.0))
    diffusion_var = lsdem.Parameter(dist.LogNormal(0.0, 1.5))

    def drift(self, x: Tensor, p, inputs) -> Tensor:
        return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - p.damping * x + p.forcing

    def diffusion(self, x: Tensor, p, inputs) -> Tensor:
        return p.diffusion_var.sqrt()
