"""Several indicators of one state, reduced to one noisy reading of it: the Bartlett score.

With y = loading x + noise, the density of a row is N(score | x, score_var) times a factor that is free of x.
"""

from typing import NamedTuple

import numpy as np


class Scores(NamedTuple):
    values: np.ndarray  # [row]
    var: float
    log_remainder: float  # the log of the factors that are free of the state, over all rows


def scores(readings: np.ndarray, noise_var: np.ndarray, free_loading: np.ndarray) -> Scores:
    """`readings` is [row, indicator], with none missing. The first loading is 1, and the intercepts are 0."""
    loading = np.append(1.0, free_loading)
    var = 1 / np.sum(loading**2 / noise_var)
    values = var * readings @ (loading / noise_var)
    misfit = np.sum((readings - np.outer(values, loading)) ** 2 / noise_var)
    log_scale = np.log(2 * np.pi * noise_var).sum() - np.log(2 * np.pi * var)
    return Scores(values, float(var), -(misfit + len(readings) * log_scale) / 2)
