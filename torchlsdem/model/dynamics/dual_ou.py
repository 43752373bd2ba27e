"""The dual nonlinear Ornstein–Uhlenbeck model of day and night (Lu and others 2015, section 3.2)."""

from typing import Any

import torch
from torch import Tensor

from torchlsdem.model.dynamics.catalogue import built_in
from torchlsdem.model.dynamics.sde import Dynamics, Named, Parameter
from torchlsdem.model.dynamics.usual_priors import (
    VAGUE,
    VAGUE_VARIANCE,
    around,
    diffusion_prior,
    level_prior,
    rate_prior,
)


@built_in("dual_ou")
class DualOU(Dynamics):
    """The paper's model: dx = rate sign(d) |d|^power dt + √ψ dB, where d = level − x, by day and by night."""

    states = 1
    scale_free = True
    levels = ("day_level", "night_level")

    day_rate = Parameter(rate_prior, paper=VAGUE)
    day_level = Parameter(level_prior, paper=VAGUE)
    day_power = Parameter(around(1.0, 0.5), paper=VAGUE)
    night_rate = Parameter(rate_prior, paper=VAGUE)
    night_level = Parameter(level_prior, paper=VAGUE)
    night_power = Parameter(around(1.0, 0.5), paper=VAGUE)
    diffusion_var = Parameter(diffusion_prior, paper=VAGUE_VARIANCE)

    def __init__(self, daytime: Any) -> None:
        super().__init__()
        self.daytime = daytime

    def drift(self, x: Tensor, p: Named, inputs: Named) -> Tensor:
        rate, level, power = self._by_period(p, inputs)
        distance = level - x
        # The tiny term keeps the logarithm, and so the gradient, finite at the level itself.
        return rate * distance.sign() * (power * (distance.abs() + 1e-30).log()).exp()

    def smoothed(self, x: Tensor, spread: Tensor, p: Named, inputs: Named) -> tuple[Tensor, Tensor]:
        """rate d (d² + c spread²)^((power − 1) / 2), and its slope. c fits the normal mean near d = 0."""
        rate, level, power = self._by_period(p, inputs)
        distance = level - x
        size = distance.square() + spread.square() * (1.58 + 0.48 * power)
        pull = rate * (0.5 * (power - 1) * size.log()).exp()
        return pull * distance, -pull * (1 + (power - 1) * distance.square() * size.reciprocal())

    @staticmethod
    def _by_period(p: Named, inputs: Named) -> list[Tensor]:
        day = inputs.daytime > 0.5
        return [torch.where(day, p[f"day_{name}"], p[f"night_{name}"]) for name in ("rate", "level", "power")]

    def diffusion(self, x: Tensor, p: Named, inputs: Named) -> Tensor:
        return p.diffusion_var.sqrt()
