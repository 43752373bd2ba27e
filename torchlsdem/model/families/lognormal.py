"""log y ~ N(mean, noise_var). It is the logarithms that are standardized."""

import numpy as np

from torchlsdem.model.families.family import Arrays
from torchlsdem.model.families.normal import NormalNoise


class LogNormal(NormalNoise, name="lognormal"):
    link, demands = "log", "positive numbers, or a limit below which they are censored"

    def coded(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(np.log(values))

    def decoded(self, y: np.ndarray) -> np.ndarray:
        return np.asarray(np.exp(y))

    def moments(self, mean: np.ndarray, variance: np.ndarray, p: Arrays) -> tuple[np.ndarray, np.ndarray]:
        total = variance + p["noise_var"]
        expected = np.exp(mean + total / 2)
        return expected, expected**2 * np.expm1(total)
