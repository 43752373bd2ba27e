"""A state that lingers at either of two levels, and now and then crosses to the other."""

from torch import Tensor

from torchlsdem.model.dynamics.catalogue import built_in
from torchlsdem.model.dynamics.sde import Dynamics, Named, Parameter
from torchlsdem.model.dynamics.usual_priors import around, diffusion_prior, level_prior, rate_prior


@built_in("double_well")
class DoubleWell(Dynamics):
    """dx = rate d (1 − (d / width)²) dt + √ψ dB, where d = x − centre: wells at centre ± width."""

    states = 1

    rate = Parameter(rate_prior)
    centre = Parameter(level_prior)
    width = Parameter(lambda scales: around(scales.spread, 0.75))
    diffusion_var = Parameter(diffusion_prior)

    def drift(self, x: Tensor, p: Named, inputs: Named) -> Tensor:
        distance = x - p.centre
        return p.rate * distance * (1 - (distance / p.width) ** 2)

    def diffusion(self, x: Tensor, p: Named, inputs: Named) -> Tensor:
        return p.diffusion_var.sqrt()
