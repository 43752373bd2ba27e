"""A positive state that returns to its level, with noise that grows with it."""

from torch import Tensor
from torch.distributions import constraints

from torchlsdem.model.dynamics.catalogue import built_in
from torchlsdem.model.dynamics.sde import Dynamics, Named, Parameter
from torchlsdem.model.dynamics.usual_priors import around, rate_prior


@built_in("cox_ingersoll_ross")
class CoxIngersollRoss(Dynamics):
    """dx = rate (level − x) dt + √(ψ x) dB, for x > 0."""

    states = 1
    domain = constraints.positive

    rate = Parameter(rate_prior)
    level = Parameter(lambda scales: around(scales.centre, 1.0))
    diffusion_var = Parameter(lambda scales: around(scales.spread**2 * scales.rate / scales.centre))

    def drift(self, x: Tensor, p: Named, inputs: Named) -> Tensor:
        return p.rate * (p.level - x)

    def diffusion(self, x: Tensor, p: Named, inputs: Named) -> Tensor:
        return (p.diffusion_var * x).sqrt()
