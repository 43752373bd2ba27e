"""How well a fit predicts subjects that it has not seen."""

import math

import numpy as np
import pandas as pd
import torch
from scipy import special

from torchlsdem.data import Panel
from torchlsdem.errors import InputError
from torchlsdem.posterior.fitted import FittedModel, randomness, whole_number
from torchlsdem.posterior.marginal import counted, marginal_likelihoods
from torchlsdem.posterior.unseen import given_data
from torchlsdem.runs.finished import Run


def log_predictive(
    fit: Run, data: Panel, *, draws: int = 400, particles: int = 16, seed: int = 0
) -> pd.DataFrame:
    """A row for each subject of `data`, in its order: `elpd` and its Monte Carlo error, `mcse`.

    `elpd` is the log density of the subject's `readings` in their own units, with θ, the path, the effects
    and the nights integrated out. Each subject is taken as new, whatever its `id`. More `draws` of θ and more
    `particles` lower the error.
    """
    if data is None:
        raise InputError("`data` must have the subjects to score. For the fitted ones, use `leave_one_out`.")
    count, particles = whole_number("draws", draws, 2), whole_number("particles", particles, 4)
    whole, dtype = FittedModel(fit), getattr(torch, fit.settings.dtype)
    new = FittedModel(given_data(fit, data, seed, continues=False), dtype)
    theta = whole.theta(whole.spaced(count))
    logs = np.nan_to_num(
        marginal_likelihoods(new, theta, particles, randomness(seed))[0], nan=-np.inf, neginf=-np.inf
    )
    elpd, panel = special.logsumexp(logs, 0) - math.log(count), new.problem.panel
    with np.errstate(invalid="ignore"):
        mcse = np.exp(logs - elpd).std(0, ddof=1) / math.sqrt(min(count, len(whole.draws)))
    readings = np.bincount(panel.subject, counted(new.problem).any(1)).astype(int)
    return pd.DataFrame({"id": panel.ids, "elpd": elpd, "mcse": mcse, "readings": readings})
