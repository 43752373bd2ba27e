"""How well a fit predicts subjects that it has not seen."""

import math

import numpy as np
import pandas as pd
import torch
from scipy import special
from torch import Tensor

from torchlsdem.data import Panel
from torchlsdem.engine.randomness import Randomness
from torchlsdem.errors import InputError
from torchlsdem.posterior.fitted import FittedModel, randomness, whole_number
from torchlsdem.posterior.marginal import Guide, counted, marginal_likelihoods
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
    whole, dtype = FittedModel(fit), getattr(torch, fit.settings.dtype)
    theta = whole.theta(whole.spaced(whole_number("draws", draws, 2)))
    whole_number("particles", particles, 4)
    new = FittedModel(given_data(fit, data, seed, continues=False), dtype)
    return scores(new, theta, min(len(theta), len(whole.draws)), particles, randomness(seed))


def scores(
    new: FittedModel,
    theta: Tensor,
    distinct: int,
    particles: int,
    rng: Randomness,
    guide: Guide | None = None,
) -> pd.DataFrame:
    """The table, from draws of θ of which so many are `distinct`."""
    logs = marginal_likelihoods(new, theta, whole_number("particles", particles, 4), rng, guide)[0]
    logs = np.nan_to_num(logs, nan=-np.inf, neginf=-np.inf)
    elpd, panel = special.logsumexp(logs, 0) - math.log(len(theta)), new.problem.panel
    with np.errstate(invalid="ignore"):
        mcse = np.exp(logs - elpd).std(0, ddof=1) / math.sqrt(distinct)
    readings = np.bincount(panel.subject, counted(new.problem).any(1)).astype(int)
    return pd.DataFrame({"id": panel.ids, "elpd": elpd, "mcse": mcse, "readings": readings})
