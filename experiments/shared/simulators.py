"""Simulated readings for the benchmark's cases other than the paper's cohort. They use NumPy alone."""

import numpy as np
import pandas as pd

from experiments.shared import cohort

# The true values, in the order of `known_priors.OU` and `known_priors.LOGISTIC`.
OU_TRUTH = np.array([3.0, 0.2, cohort.DIFFUSION_VAR, *cohort.NOISE_VAR, *cohort.LOADING[1:]])
LOGISTIC_TRUTH = np.array([1.0, 8.0, 0.2, 0.1])

OU_MEAN_GAP = 0.1
LOGISTIC_GAP, LOGISTIC_INITIAL_MEAN, LOGISTIC_INITIAL_VAR = 0.5, 2.0, 0.1
_SUBSTEPS = 1000  # in a gap of the logistic model


def ou(subjects: int, readings: int, seed: int) -> pd.DataFrame:
    """Three indicators of one OU, from its exact transitions, at gamma-distributed gaps."""
    rng = np.random.default_rng(seed)
    rate, level, diffusion_var = OU_TRUTH[:3]
    gaps = rng.gamma(3.0, OU_MEAN_GAP / 3, (readings - 1, subjects))
    states = [rng.standard_normal(subjects)]
    for kept in np.exp(-rate * gaps):
        spread = np.sqrt(diffusion_var * (1 - kept**2) / (2 * rate))
        states.append(rng.normal(level + kept * (states[-1] - level), spread))
    table = _schedule(gaps)
    table[cohort.INDICATORS] = rng.normal(
        np.outer(np.transpose(states), cohort.LOADING), np.sqrt(cohort.NOISE_VAR)
    ).round(4)
    return table


def logistic(subjects: int, readings: int, seed: int) -> pd.DataFrame:
    """Noisy counts of dx = rate x (1 − x / capacity) dt + volatility x dB, by fine Euler steps."""
    rng = np.random.default_rng(seed)
    rate, capacity, volatility, noise_var = LOGISTIC_TRUTH
    step = LOGISTIC_GAP / _SUBSTEPS
    states = [rng.normal(LOGISTIC_INITIAL_MEAN, np.sqrt(LOGISTIC_INITIAL_VAR), subjects)]
    for _ in range(readings - 1):
        x = states[-1]
        for shock in rng.normal(0.0, np.sqrt(step), (_SUBSTEPS, subjects)):
            x = x + rate * x * (1 - x / capacity) * step + volatility * x * shock
        states.append(x)
    counts = rng.normal(np.transpose(states).ravel(), np.sqrt(noise_var)).round(4)
    return _schedule(np.full((readings - 1, subjects), LOGISTIC_GAP)).assign(count=counts)


def _schedule(gaps: np.ndarray) -> pd.DataFrame:
    """`id` and `time`, subject by subject, from gaps that are [gap, subject]."""
    times = np.pad(gaps.cumsum(0), ((1, 0), (0, 0)))
    return pd.DataFrame({"id": np.repeat(np.arange(times.shape[1]) + 1, len(times)), "time": times.T.ravel()})
