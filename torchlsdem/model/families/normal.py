"""y ~ N(mean, noise_var)."""

from torch import Tensor

from torchlsdem.engine import algebra
from torchlsdem.engine.randomness import Randomness
from torchlsdem.model.dynamics.sde import Named
from torchlsdem.model.families.family import Family, normal_tail


class NormalNoise(Family, name="normal"):
    def log_density(self, y: Tensor, mean: Tensor, p: Named) -> Tensor:
        squared = (y - mean).square() * (0.5 * p.noise_var.reciprocal())
        return -(0.5 * p.noise_var.log() + algebra.LOG_SQRT_2PI) - squared

    def stand_in(self, y: Tensor, mean: Tensor, p: Named) -> tuple[Tensor, Tensor]:
        precision = p.noise_var.reciprocal()
        return precision, precision * (y - mean)

    def draw(self, mean: Tensor, p: Named, rng: Randomness) -> Tensor:
        return mean + rng.normal(mean) * p.noise_var.sqrt()

    def log_tail(self, y: Tensor, side: Tensor, mean: Tensor, p: Named) -> Tensor:
        return normal_tail(y, side, mean, p.noise_var).log_probability
