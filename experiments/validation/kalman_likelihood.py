"""The exact likelihood of a one-factor OU in continuous time, by Kalman's filter.

Over a gap h, x − level shrinks by e^(−rate h) and gains a variance of ψ (1 − e^(−2 rate h)) / (2 rate).
"""

import math

import numpy as np
import pandas as pd

from experiments.shared.cohort import INDICATORS
from experiments.validation.importance import LogDensity
from experiments.validation.one_factor import scores


def ou_likelihood(table: pd.DataFrame) -> LogDensity:
    """A function of the values in `known_priors.OU`. Each subject's first state is standard normal."""
    table = table.sort_values(["id", "time"])
    readings, gap = table[INDICATORS].to_numpy(), table.groupby("id")["time"].diff().to_numpy()
    is_first = np.isnan(gap)

    def log_likelihood(values: np.ndarray) -> float:
        rate, level, diffusion_var = values[:3]
        observed = scores(readings, values[3:6], values[6:])
        # A first state is a transition that keeps nothing, so all subjects make one series.
        kept = np.where(is_first, 0.0, np.exp(-rate * gap))
        shift = np.where(is_first, 0.0, level * (1 - kept))
        gained = np.where(is_first, 1.0, -diffusion_var * np.expm1(-2 * rate * gap) / (2 * rate))
        mean = var = deviance = 0.0
        for row_kept, row_shift, row_gained, score in np.c_[kept, shift, gained, observed.values].tolist():
            mean, var = row_kept * mean + row_shift, row_kept**2 * var + row_gained
            surprise, spread = score - mean, var + observed.var
            deviance += surprise**2 / spread + math.log(2 * math.pi * spread)
            mean, var = mean + var / spread * surprise, var * observed.var / spread
        return observed.log_remainder - deviance / 2

    return log_likelihood
