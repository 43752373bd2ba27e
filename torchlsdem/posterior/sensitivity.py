"""How much the estimates owe to the priors: the paper's three variants, refitted."""

import copy
import math
import warnings
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch

from torchlsdem.errors import InputError, InputWarning
from torchlsdem.model.model import Model
from torchlsdem.model.traits import examine
from torchlsdem.posterior.estimates import summary_of
from torchlsdem.runs.finished import Run
from torchlsdem.runs.job import Job
from torchlsdem.sampling.diagnostics import KEYS

# Each variant's prior means, as multiples of the fit's estimates.
VARIANTS = {"means_zero": 0.0, "means_doubled": 2.0, "means_halved": 0.5}


def prior_sensitivity(
    fit: Run, *, variance: float = 10.0, progress: bool = True, **sampler_keys: Any
) -> pd.DataFrame:
    """Fit the model three more times, and put the posterior means side by side.

    Every coefficient of the drift, the intercepts and the loadings gets a normal prior with this `variance`,
    centred at zero, at twice its estimate, and at half of it. Other priors stay. `largest_shift` is the
    furthest that a variant moves the mean, and `shift_mcse` its Monte Carlo error, both in posterior SDs.
    The sampler's settings are the fit's own, at its resolution, unless they are given.
    """
    if not (isinstance(variance, Real) and 0 < variance < math.inf):
        raise InputError(f"`variance` must be a positive number, not {variance!r}.")
    if saving := [key for key in ("out", "resume", "overwrite") if key in sampler_keys]:
        raise InputError(f"The variants are not saved, so `prior_sensitivity` takes no `{saving[0]}`.")
    monitors = sampler_keys.pop("monitors", ())
    models = {name: variant(fit, multiple, variance) for name, multiple in VARIANTS.items()}
    original = summary_of(fit).set_index(KEYS)
    summaries = {}
    for name, model in models.items():
        # The fit's own warnings would not say which variant they mean.
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            job = Job(_settings(fit, sampler_keys), monitors=monitors, progress=progress)
            job.bind(model, fit.panel)
            result = job.sample(Run)
        summaries[name] = summary_of(result).set_index(KEYS).loc[original.index]
        if not result.converged:
            warnings.warn(
                f"The variant {name} has not converged, so its shifts may be noise. Raise `draws`.",
                InputWarning,
                stacklevel=2,
            )
    means, errors = (
        pd.DataFrame({k: s[column] for k, s in summaries.items()}) for column in ("mean", "mcse")
    )
    shifts = means.sub(original["mean"], axis=0).to_numpy()
    worst = np.arange(len(shifts)), np.abs(shifts).argmax(1)
    table = pd.concat([original[["mean", "sd"]], means], axis=1)
    table["largest_shift"] = shifts[worst] / original["sd"]
    table["shift_mcse"] = np.hypot(errors.to_numpy()[worst], original["mcse"]) / original["sd"]
    return table.reset_index()


def variant(fit: Run, multiple: float, variance: float) -> Model:
    """The fit's model, with normal priors centred at a multiple of the estimates."""
    problem = fit.problem
    labels = fit.labels[KEYS].itertuples(index=False, name=None)
    estimates = dict(zip(labels, fit.draws.mean((0, 1)), strict=True))
    chosen = {*examine(problem), "intercept", "loading"} - set(problem.covariances)
    priors: dict[str, Any] = {}
    for parameter in [parameter for name, parameter in problem.parameters.items() if name in chosen]:
        for coefficient in parameter.coefficients:
            centre = torch.tensor(multiple * estimates[parameter.label(coefficient)], dtype=torch.float64)
            entry = priors.setdefault(parameter.name, {}).setdefault(
                parameter.declaration.entries[coefficient.entry], {}
            )
            entry[parameter.terms[coefficient.term]] = dist.Normal(centre, math.sqrt(variance))
    if not priors:
        raise InputError("This model has no free coefficient of the drift, intercept or loading to vary.")
    model = copy.copy(problem.model)
    model.priors = model.priors | priors
    return model


def _settings(fit: Run, given: dict[str, Any]) -> dict[str, Any]:
    device = "cpu" if fit.settings.device == "cpu" else "auto"  # The run's GPU may be on another machine.
    own = fit.settings.describe() | {"resolutions": fit.resolution, "device": device, "threads": None}
    if isinstance(own["draws"], list) and "resolutions" in given:
        own["draws"] = own["draws"][-1]
    if isinstance(given.get("draws"), list | tuple):
        own["resolutions"] = "auto"
    return own | given
