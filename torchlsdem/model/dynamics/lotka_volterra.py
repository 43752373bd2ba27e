"""The Lotka–Volterra cycle of two populations."""

import torch
from torch import Tensor
from torch.distributions import constraints

from torchlsdem.model.dynamics.catalogue import built_in
from torchlsdem.model.dynamics.sde import Dynamics, Named, Parameter
from torchlsdem.model.dynamics.usual_priors import around, rate_prior


@built_in("lotka_volterra")
class LotkaVolterra(Dynamics):
    """Prey u and predator v, in that order:

        du = u (growth − predation v) dt + √ψ₁ u dB₁
        dv = v (conversion u − death) dt + √ψ₂ v dB₂

    Where only the prey is observed the predator has no unit of its own: fix `predation` to give it one.
    """

    states = 2
    domain = constraints.positive

    growth = Parameter(rate_prior)
    predation = Parameter(lambda scales: around(scales.rate / scales.centre[1]))
    conversion = Parameter(lambda scales: around(scales.rate / scales.centre[0]))
    death = Parameter(rate_prior)
    diffusion_var = Parameter(lambda scales: around(0.03 * scales.rate), "vector")

    def drift(self, x: Tensor, p: Named, inputs: Named) -> Tensor:
        prey, predator = x.split(1, dim=-1)
        return x * torch.cat([p.growth - p.predation * predator, p.conversion * prey - p.death], dim=-1)

    def diffusion(self, x: Tensor, p: Named, inputs: Named) -> Tensor:
        return p.diffusion_var.sqrt() * x
