"""What a family says: the law of one reading y, given its mean = intercept + loading x.

Its tensors are [..., indicator], and each entry stands alone. `p` holds its own parameters. The methods that
take no generator are compiled with the rest of the model, so they use torch operations only.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np
import pyro.distributions as dist
from scipy import special
from torch import Tensor

from torchlsdem.engine.randomness import Randomness
from torchlsdem.errors import InputError
from torchlsdem.model.dynamics.sde import Named
from torchlsdem.model.dynamics.usual_priors import around
from torchlsdem.model.parameters.coefficients import Declaration

FAMILIES: dict[str, "Family"] = {}


class Family(ABC):
    """`class Mine(Family, name="mine")` lets a model have `noise = "mine"`."""

    def __init_subclass__(cls, name: str | None = None) -> None:
        if name is not None:
            FAMILIES[name] = cls()

    def declare(self, indicators: Sequence[str], spread: Tensor) -> list[Declaration]:
        """Its parameters, from the indicators' SDs. Every family has the squared scale `noise_var`."""
        prior, shape = around(0.25 * spread**2), (len(indicators),)
        return [
            Declaration("noise_var", "measurement", shape, indicators, prior, dist.InverseGamma(3.0, 1.0))
        ]

    def check(self, indicators: Sequence[str], y: np.ndarray) -> None:
        """Refuses readings that it cannot have given. `y` is [row, indicator], NaN if missing."""
        for name in np.array(indicators)[np.isinf(y).any(0)][:1]:
            raise InputError(f"{name} has a reading that is not finite. Correct it, or add it to `missing`.")

    @abstractmethod
    def log_density(self, y: Tensor, mean: Tensor, p: Named) -> Tensor:
        """With its constant, since models are compared by it."""

    @abstractmethod
    def stand_in(self, y: Tensor, mean: Tensor, p: Named) -> tuple[Tensor, Tensor]:
        """A Gaussian for the log density near this mean: its precision, and its slope there, both roughly.

        It only shapes proposals. A poor one costs mixing, and never the posterior.
        """

    @abstractmethod
    def draw(self, mean: Tensor, p: Named, rng: Randomness) -> Tensor: ...

    def discrepancy(self, y: Tensor, mean: Tensor, p: Named) -> Tensor:
        """A reading's term in the paper's χ² check."""
        return (y - mean).square() / p.noise_var

    def half_width(self, variance: np.ndarray, p: Mapping[str, np.ndarray], probability: float) -> np.ndarray:
        """Of the band for a new reading whose mean is normal with this variance, here for normal noise."""
        return np.asarray(special.ndtri(0.5 + probability / 2) * np.sqrt(variance + p["noise_var"]))


class ScaleMixture(Family):
    """A family that is normal once each reading's precision is multiplied by a gamma variable."""

    @abstractmethod
    def mixing_law(self, y: Tensor, mean: Tensor, p: Named) -> tuple[Tensor, Tensor]:
        """That variable's shape and rate, given the reading."""
