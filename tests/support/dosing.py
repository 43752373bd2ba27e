"""A linear model with a random impulse and a random trend in its level, and its exact normal law.

dx = rate (slope t − x) dt + dB from N(0, 0.5), with jumps. Conditioning that law is Kalman's smoother.
"""

from functools import cache

import numpy as np
import pandas as pd

import torchlsdem as lsdem
from tests.support.fits import quick_fit

NOISE_VAR = 0.2
TRUTH = {"rate": 0.8, "level": 0.2, "impulse": 1.5, "level_sd": 0.3, "impulse_sd": 0.5}


def law(rows, v):
    """The states' mean and covariance, for a batch of values. Also their responses to slope and impulse."""
    t, dose = rows["time"].to_numpy() - rows["time"].min(), rows["dose"].fillna(0).to_numpy()
    rate, level, impulse, level_sd, impulse_sd = (np.reshape(v[name], (-1, 1, 1)) for name in TRUTH)
    apart, fading = t[:, None] - t, np.exp(-rate * (t[:, None] + t))
    trend = t[:, None] + np.expm1(-rate * t[:, None]) / rate
    jumps = (np.exp(-rate * np.abs(apart)) * (apart > 0)) @ dose[:, None]
    covariance = 0.5 * fading + (np.exp(-rate * np.abs(apart)) - fading) / (2 * rate)
    covariance = covariance + level_sd**2 * trend @ trend.mT + impulse_sd**2 * jumps @ jumps.mT
    return (level * trend + impulse * jumps)[..., 0], covariance, jumps[..., 0]


def cohort(subjects, seed=0, prefix="s"):
    """Simulated. Each starts with a dose and no reading, and has a dose at a reading and at its last row."""
    rng, tables = np.random.default_rng(seed), []
    for subject in range(subjects):
        rows = pd.DataFrame({"time": rng.uniform(0.3, 0.9, 7).cumsum(), "dose": [1, 0, 0, 2, 0.5, 0, 1]})
        (mean,), (covariance,), _ = law(rows, TRUTH)
        y = rng.multivariate_normal(mean, covariance + NOISE_VAR * np.eye(len(rows)))
        tables.append(rows.assign(id=f"{prefix}{subject}", y=np.where([0, 1, 1, 1, 0, 1, 1], y, np.nan)))
    return pd.concat(tables, ignore_index=True)


def read(table):
    return lsdem.read(table, id="id", time="time", indicators=["y"], standardize=False)


def model(priors):
    fixed = {"diffusion_var": 1, "noise_var": NOISE_VAR, "initial_mean": 0, "initial_var": 0.5}
    return lsdem.Model(
        "ou",
        impulses=["dose"],
        formulas={"level": "t"},
        random=["level:t", "impulse"],
        fixed=fixed | {"level": {"Intercept": 0}},
        priors=priors | {"level": {"t": priors["level"]}},
    )


@cache
def pinned_fit():
    """Its priors hold the parameters at the truth."""
    pinned = model({name: f"Normal({value}, 1e-4)" for name, value in TRUTH.items()})
    return quick_fit(pinned, read(cohort(3)), step=0.15, chains=100, warmup=40, draws=10, compile=True)


def given_readings(rows, seen):
    """The states' means and variances given the `seen` readings, and the subject's own impulse's."""
    (mean,), (covariance,), (jumps,) = law(rows, TRUTH)
    weight = np.linalg.inv(covariance[np.ix_(seen, seen)] + NOISE_VAR * np.eye(seen.sum()))
    cross = np.vstack([covariance, TRUTH["impulse_sd"] ** 2 * jumps])[:, seen]
    means = np.r_[mean, TRUTH["impulse"]] + cross @ weight @ (rows["y"].to_numpy() - mean)[seen]
    return means, np.r_[np.diag(covariance), TRUTH["impulse_sd"] ** 2] - (cross @ weight * cross).sum(1)
