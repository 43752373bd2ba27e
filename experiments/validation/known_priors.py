"""The benchmark's priors, stated once for its study files, its exact posteriors and its peers."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from experiments.shared.cohort import INDICATORS


class Prior(NamedTuple):
    """Normal on a parameter, or on its log. It holds for each of the parameter's free `indices`."""

    parameter: str
    location: float
    scale: float
    logged: bool = True
    indices: tuple[str, ...] = ("",)


@dataclass(frozen=True)
class Priors:
    """The arrays have an entry for each scalar, in the order of `labels`."""

    priors: tuple[Prior, ...]

    def labels(self) -> pd.DataFrame:
        rows = [(prior.parameter, index) for prior in self.priors for index in prior.indices]
        return pd.DataFrame(rows, columns=["parameter", "index"])

    @property
    def location(self) -> np.ndarray:
        return np.array([prior.location for prior in self.priors for _ in prior.indices])

    @property
    def scale(self) -> np.ndarray:
        return np.array([prior.scale for prior in self.priors for _ in prior.indices])

    @property
    def logged(self) -> np.ndarray:
        return np.array([prior.logged for prior in self.priors for _ in prior.indices])

    def unconstrained(self, values: np.ndarray) -> np.ndarray:
        """The point at which these values lie, on the scale where the priors are normal."""
        return np.log(values, out=np.array(values, dtype=float), where=self.logged)

    def natural(self, point: np.ndarray) -> np.ndarray:
        return np.exp(point, out=np.array(point, dtype=float), where=self.logged)

    def log_density(self, point: np.ndarray) -> float:
        """Of an unconstrained point, up to a constant."""
        return -np.sum(((point - self.location) / self.scale) ** 2) / 2

    def study_text(self) -> str:
        families = {True: "LogNormal", False: "Normal"}
        lines = [
            f'{prior.parameter} = "{families[prior.logged]}({prior.location}, {prior.scale})"'
            for prior in self.priors
        ]
        return "\n".join(["[model.priors]", *lines, ""])


_VARIANCES_AND_LOADINGS = (
    Prior("diffusion_var", 1, 1.5),
    Prior("noise_var", -1, 1.5, indices=tuple(INDICATORS)),
    Prior("loading", 0, 2, logged=False, indices=tuple(INDICATORS[1:])),
)
DUAL_OU = Priors(
    (
        Prior("day_rate", 1, 1.5),
        Prior("day_level", 0, 2.5, logged=False),
        Prior("day_power", 0, 0.5),
        Prior("night_rate", 1, 1.5),
        Prior("night_level", 0, 2.5, logged=False),
        Prior("night_power", 0, 0.5),
        *_VARIANCES_AND_LOADINGS,
    )
)
OU = Priors((Prior("rate", 1, 1.5), Prior("level", 0, 2.5, logged=False), *_VARIANCES_AND_LOADINGS))
LOGISTIC = Priors(
    (
        Prior("rate", 0, 1),
        Prior("capacity", 2, 1),
        Prior("volatility", -1, 1),
        Prior("noise_var", -1, 1.5, indices=("count",)),
    )
)
