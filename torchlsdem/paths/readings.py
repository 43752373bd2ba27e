"""The density of the readings given the states.

Tensors are [chain, row, lane, repeat, indicator]. `repeat` counts readings that share a time.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchlsdem.engine import algebra
from torchlsdem.engine.randomness import Randomness
from torchlsdem.model.dynamics.sde import Named
from torchlsdem.model.evaluation import DesignPoints, Values
from torchlsdem.model.families.family import FAMILIES, Family, ScaleMixture
from torchlsdem.paths.gaussian import Information


class Readings(NamedTuple):
    design_points: DesignPoints
    y: Tensor  # 0 where there is none. The chain axis has length 1, or gives each chain its own data
    seen: Tensor  # 1 or 0
    # A `ScaleMixture` is normal given these factors of its precision. They are 0 where there is no reading.
    mixing: Tensor | None = None


@dataclass(frozen=True)
class Measurement:
    """The factor model at some readings."""

    family: Family
    intercept: Tensor
    loading: Tensor  # with a last axis for the factor
    own: dict[str, Tensor]  # the family's parameters

    @classmethod
    def build(cls, values: Values, design_points: DesignPoints) -> "Measurement":
        own = {name: values.at(design_points, name, 3) for name in values.evaluator.names("measurement")}
        return cls(values.evaluator.problem.model.family, own.pop("intercept"), own.pop("loading"), own)

    @property
    def p(self) -> Named:
        """An indicator without noise gives known states, and is never `seen`. Any variance will do for it."""
        variance = self.own["noise_var"]
        return Named(self.own | {"noise_var": torch.where(variance == 0, 1, variance)})

    def mean(self, x: Tensor) -> Tensor:
        return self.intercept + algebra.total(self.loading * x[..., None, None, :])

    def log_density(self, readings: Readings, x: Tensor) -> Tensor:
        """[chain, row, lane]. Given `mixing`, it is right only as a function of x."""
        family, weight = self._weighted(readings)
        return (weight * family.log_density(readings.y, self.mean(x), self.p)).sum((-2, -1))

    def stand_in(self, readings: Readings, x: Tensor) -> Information:
        """The log density as a Gaussian about x."""
        family, weight = self._weighted(readings)
        precision, slope = family.stand_in(readings.y, self.mean(x), self.p)
        curvature = precision[..., None, None] * (self.loading[..., None] * self.loading[..., None, :])
        score = (weight * slope)[..., None] * self.loading
        return Information((weight[..., None, None] * curvature).sum((-4, -3)), score.sum((-3, -2)))

    def mixing_law(self, readings: Readings, x: Tensor) -> tuple[Tensor, Tensor]:
        assert isinstance(self.family, ScaleMixture)
        return self.family.mixing_law(readings.y, self.mean(x), self.p)

    def draw(self, x: Tensor, rng: Randomness) -> Tensor:
        return self.family.draw(self.mean(x), Named(self.own), rng)

    def discrepancy(self, readings: Readings, x: Tensor) -> Tensor:
        """[chain]: the paper's χ²."""
        return (readings.seen * self.family.discrepancy(readings.y, self.mean(x), self.p)).sum((1, 2, 3, 4))

    def _weighted(self, readings: Readings) -> tuple[Family, Tensor]:
        return (
            (self.family, readings.seen) if readings.mixing is None else (FAMILIES["normal"], readings.mixing)
        )
